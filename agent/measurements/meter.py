"""The transformer's meter: from one reading to the busbar's voltages and the currents."""

import math
from collections.abc import Mapping, Sequence
from math import isnan
from typing import NamedTuple

from agent.measurements.bad_data import FrozenWatch
from agent.measurements.elements import Elements
from agent.measurements.reading import Reading
from agent.measurements.screen import Checked, Screen
from agent.measurements.voltage_inputs import NORMAL
from agent.network.supply import Supply
from agent.quality import Flag, Reason

DIFFERENCE_LASTS = 3 * 3600.0  # seconds
LARGEST_COMMON_MOVE = 20.0  # volts; a larger step is one phase's own
#: How far a voltage that is not measured drifts, as a share of nominal: at once, and over a day.
SUDDEN_DRIFT = 0.001
DAILY_DRIFT_BESIDE_OTHERS = 0.01
DAILY_DRIFT_ALONE = 0.04


class Busbar(NamedTuple):
    """Its voltages at one step, by phase, whether measured or carried forward."""

    volts: Sequence[float]
    sd: Sequence[float]
    #: Each voltage's part at right angles to its frame. It is zero unless that matters: see `angles.py`.
    quadrature: Sequence[float]
    quadrature_sd: Sequence[float]

    @classmethod
    def at_nominal_angles(cls, volts: Sequence[float], sd: Sequence[float]) -> "Busbar":
        zeros = [0.0] * len(volts)
        return cls(volts, sd, zeros, zeros)

    @classmethod
    def unknown(cls, supply: Supply) -> "Busbar":
        """Before the first reading."""
        phases = len(supply.phases)
        return cls.at_nominal_angles([supply.voltage] * phases, [DAILY_DRIFT_ALONE * supply.voltage] * phases)


class TransformerMeter:
    def __init__(self, supply: Supply, voltage_sd: float) -> None:
        phases = len(supply.phases)
        self._nominal = supply.voltage
        self._meter_sd = voltage_sd
        self._elements = Elements(supply, at_transformer=True)
        self._frozen = FrozenWatch()
        self._screen = Screen(supply, at_transformer=True)
        self._silent = Checked.silent(phases)
        self._volts: Sequence[float] = [supply.voltage] * phases
        self._measured_at = [-math.inf] * phases
        self._clock = 0.0

    def observe(
        self, clock: float, reading: Reading | None, usual: Sequence[complex], elsewhere: Sequence[float]
    ) -> tuple[Checked, Busbar]:
        """`clock` only has to rise. The `usual` currents give the angle where a reading has none.

        `elsewhere` has, for each phase, the highest voltage that a sensor has just read.
        """
        checked = self._silent
        if reading is not None:
            reading = self._elements.sorted(reading)
            frozen = self._frozen.frozen(clock, reading)
            checked = self._screen.check(reading, frozen, self._volts, usual, elsewhere=elsewhere)

        measured_sd = math.hypot(self._meter_sd, checked.voltage_sd)
        if isnan(sum(checked.voltage)):
            self._revive(checked.rejected)
            sd = self._carry_forward(clock, checked.voltage, measured_sd)
        else:
            self._volts = checked.voltage
            self._measured_at = [clock] * len(self._volts)
            sd = [measured_sd] * len(self._volts)
        self._clock = clock
        return checked, Busbar.at_nominal_angles(self._volts, sd)

    def _revive(self, rejected: Mapping[str, Reason]) -> None:
        """Current flows on a phase whose voltage input is lost. So it is live, whatever it last read."""
        self._volts = list(self._volts)
        for k, volts in enumerate(self._volts):
            if rejected.get(f"v{k + 1}") == Reason.VOLTAGE_LOST and volts < NORMAL * self._nominal:
                self._volts[k] = self._nominal

    def _carry_forward(self, clock: float, measured: Sequence[float], measured_sd: float) -> list[float]:
        """A phase that is not measured keeps its last voltage, moved as the others moved, with a growing error.

        Its difference from them came mostly from the loads of that moment, so that fades.
        Returns each voltage's standard deviation.
        """
        moves = [new - old for new, old in zip(measured, self._volts, strict=True)]
        moves = [move for move in moves if abs(move) < LARGEST_COMMON_MOVE]
        common_move = sum(moves) / len(moves) if moves else 0.0
        daily_drift = DAILY_DRIFT_BESIDE_OTHERS if moves else DAILY_DRIFT_ALONE
        live = [volts for volts in measured if volts > NORMAL * self._nominal]
        kept = math.exp((self._clock - clock) / DIFFERENCE_LASTS)

        volts = list(measured)
        sd = [measured_sd] * len(measured)
        for k, old in enumerate(self._volts):
            if not isnan(measured[k]):
                self._measured_at[k] = clock
                continue
            volts[k] = max(old + common_move, 0.0)
            if live and volts[k] > NORMAL * self._nominal:
                others = sum(live) / len(live)
                volts[k] = others + kept * (volts[k] - others)
            days = (clock - self._measured_at[k]) / 86_400
            drift = SUDDEN_DRIFT + daily_drift * math.sqrt(1 - math.exp(-days))
            sd[k] = math.hypot(measured_sd, self._nominal * drift)
        self._volts = volts
        return sd


def meter_flags(checked: Checked) -> list[Flag]:
    """What a meter leaves out. Where channels were rejected, the rejections say it."""
    if not checked.is_partial and not isnan(sum(checked.voltage)):
        return []
    has_voltage = not all(map(isnan, checked.voltage))
    if not has_voltage and Reason.VOLTAGE_LOST in checked.rejected.values():
        return [Flag.METER_NO_VOLTAGE]
    if checked.rejected:
        return []
    if has_voltage:
        return [Flag.METER_PARTIAL]
    if all(current.unknown for current in checked.currents):
        return [Flag.METER_SILENT]
    return [Flag.METER_PARTIAL, Flag.METER_NO_VOLTAGE]
