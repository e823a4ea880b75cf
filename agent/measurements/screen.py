"""Check one meter's readings against physics and against its own past, a channel at a time.

A real event moves voltage, current and power together, so that they still agree; a corrupt channel does not. What
cannot be confirmed that way is held back, and believed on the third reading.
"""

import math
from collections.abc import Collection, Sequence
from math import isnan, nan
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.measurements import currents, threewire
from agent.measurements.cts import spoiled_by_cts
from agent.measurements.currents import Current, Flow
from agent.measurements.gate import Patience, Size
from agent.measurements.inputs import FLOATING, LOST, NORMAL, Inputs, spoiled_channels
from agent.measurements.reading import (
    CHANNELS,
    LINE_VOLTS,
    NOTHING,
    PHASES,
    TOTAL_VARS,
    TOTAL_WATTS,
    VOLTS,
    ByPhase,
    Reading,
)
from agent.network.supply import DEAD_BELOW, Supply

HIGHEST_VOLTAGE = 1.5  # of nominal
VOLTAGE_STEP = 0.06  # of nominal: a larger one needs confirming
LARGEST_VALUE = 1e12
Rejections = dict[int, str]  # the reason for each channel


class _Phase(NamedTuple):
    """The channels of one phase."""

    volts: int
    amperes: int
    watts: int
    vars: int

    def flow(self, values: Reading, volts: float) -> Flow:
        return Flow(abs(values[self.amperes]), values[self.watts] / volts, -values[self.vars] / volts)


_PHASES = [_Phase(*(CHANNELS.index(f"{kind}{phase}") for kind in "vipq")) for phase in PHASES]
_PHASE_OF_VOLTAGE = {phase.volts: phase for phase in _PHASES}
_VOLTAGES = [k for k, name in enumerate(CHANNELS) if name.startswith("v")]
_FLOWS = [k for k in range(len(CHANNELS)) if k not in _VOLTAGES]


class Checked(NamedTuple):
    """A reading after the checks. NaN marks what is unknown."""

    values: Reading  # without the rejected channels
    voltage: Sequence[float]  # by phase
    voltage_sd: float  # beyond the meter's own noise
    currents: Sequence[Current]
    partial: bool  # a phase lacks its own P or Q, or the line voltages are a guess
    rejected: dict[str, str]


class Screen:
    """The transformer's voltage has no other to be compared with, so its steps are watched here."""

    def __init__(self, supply: Supply, at_transformer: bool) -> None:
        self._supply, self._nominal, self._at_transformer = supply, supply.voltage, at_transformer
        self._channels = ByPhase.of(supply.phases)
        self._nominals = {k: supply.voltage if k in _PHASE_OF_VOLTAGE else supply.line_voltage for k in _VOLTAGES}
        self._accepted = list(NOTHING)  # the last accepted value of each channel
        self._patience, self._size = Patience(), Size()
        self._inputs = Inputs(supply)

    def takes_whole(self, values: Reals) -> bool:
        """Accept readings (steps, channels) all at once, if they leave nothing to decide. Most do.

        They do if every phase is live, no voltage steps, and I, P and Q are there and agree. Otherwise each needs
        its own `check`, which would give the same for these.
        """
        known, amperes = ~np.isnan(values), values[:, self._channels.amperes]
        volts = np.vstack([self._accepted, values])[:, _VOLTAGES] / list(self._nominals.values())
        with np.errstate(all="ignore"):
            implied = np.abs(phasors(values, self._channels))
            plain = (
                (known == ~np.isnan(self._accepted)).all()
                and (np.abs(values[known]) < LARGEST_VALUE).all()
                and not ((volts < NORMAL) | (volts >= HIGHEST_VOLTAGE)).any()
                and not (np.abs(np.diff(volts, axis=0)) > VOLTAGE_STEP).any()
                and amperes.any(axis=1).all()
                and currents.agree(np.abs(amperes), implied, 0.0).all()
            )
        if plain:
            self._accepted, self._patience = values[-1].tolist(), Patience()
            self._inputs.forget()
            for largest in implied.max(axis=1).tolist():
                self._size.note(largest)
        return bool(plain)

    def check(
        self,
        reading: Reading,
        frozen: list[int],
        usual_voltage: Sequence[float],
        usual_currents: Sequence[complex],
        elsewhere: Sequence[float] = NOTHING[VOLTS],
    ) -> Checked:
        """The usual values stand in where the reading has no voltage, or no angle. `elsewhere` is from sensors."""
        given = [value if -LARGEST_VALUE < value < LARGEST_VALUE else nan for value in reading]
        off_centre = 0.0
        if not self._supply.neutral:
            off_centre, given[VOLTS] = threewire.off_centre(given[VOLTS], self._supply), NOTHING[VOLTS]
        rejected = self._sudden_zeros(given)
        rejected |= self._lost_voltages(given, elsewhere)
        rejected |= self._bad_voltages(_without(given, rejected))
        values, voltage_sd = _without(given, rejected), 0.0
        if frozen := [channel for channel in frozen if channel not in rejected]:
            rejected |= dict.fromkeys(frozen, "frozen")
            # The busbar's old voltage is still the best guess, with a wide band.
            kept = set(frozen).intersection(_VOLTAGES if self._at_transformer else ())
            values, voltage_sd = _without(values, set(frozen) - kept), 0.015 * self._nominal * bool(kept)

        voltage = values[self._channels.volts]
        if all(map(isnan, voltage)) and (sides := [side for side in values[LINE_VOLTS] if not isnan(side)]):
            voltage, doubt = _from_line_voltages(sides, self._supply)
            voltage_sd = max(voltage_sd, doubt * self._nominal, off_centre)
        volts = [usual if isnan(value) else value for value, usual in zip(voltage, usual_voltage, strict=True)]
        if not self._supply.neutral:
            values, faulty_cts = self._with_star_point(values, voltage, volts)
            rejected |= faulty_cts

        if all(isnan(values[channel]) for channel in _FLOWS):  # as from most sensors
            found = [currents.DEAD if each < DEAD_BELOW * self._nominal else currents.UNKNOWN for each in volts]
            partial = any(current is currents.UNKNOWN for current in found)
        else:
            found, disagreeing, partial = self._currents(values, volts)
            if partial:
                found, impossible = self._with_totals(found, _without(values, disagreeing), volts, usual_currents)
                disagreeing |= impossible
            rejected |= disagreeing
            values = _without(values, disagreeing)
            self._size.note(max([abs(current.value) for current in found if current.whole], default=0.0))
        partial |= off_centre > threewire.MOST_UNBALANCE * self._nominal
        self._accepted = [old if isnan(new) else new for new, old in zip(values, self._accepted, strict=True)]
        return Checked(values, voltage, voltage_sd, found, partial, {CHANNELS[k]: why for k, why in rejected.items()})

    def _with_star_point(
        self, values: Reading, measured: Sequence[float], volts: Sequence[float]
    ) -> tuple[Reading, Rejections]:
        """A channel that is corrupt also keeps the currents from adding up, so that is looked for first."""
        restated, faults = threewire.with_star_point(values, volts, self._supply)
        restated = [*measured, *restated[VOLTS.stop :]]
        rejected = spoiled_by_cts(faults, restated) if faults and not self._currents(restated, volts)[1] else {}
        return _without(restated, rejected), rejected

    def _sudden_zeros(self, values: Reading) -> Rejections:
        """A meter or converter that restarts answers with zeros. So does a real outage, but it goes on."""
        zeros: list[int] = []
        if 0 in values:
            present = [k for k, value in enumerate(values) if not isnan(value)]
            flows = [k for k in present if k not in _VOLTAGES]
            suspects = flows if any(values[k] for k in present) else present
            was_live = len(suspects) > len(flows) or any(abs(self._accepted[k]) > 5 for k in suspects)
            if len(suspects) > 2 and was_live and not any(values[k] for k in suspects):
                zeros = suspects
        if self._patience.refuses("zeros", bool(zeros)):
            return dict.fromkeys(zeros, "zero")
        for channel in zeros:  # once believed, they are no step any more
            self._accepted[channel] = 0.0
        return {}

    def _lost_voltages(self, values: Reading, elsewhere: Sequence[float]) -> Rejections:
        """One such reading may be a mere glitch, and then its power is still right."""
        lost = self._inputs.look(values, elsewhere)
        if self._patience.refuses("input", bool(lost)):
            lost = {phase for phase in lost if not self._power_is_whole(values, _PHASES[PHASES.index(phase)])}
        self._inputs.lost = lost
        return dict.fromkeys(spoiled_channels(lost, values), LOST) if lost else {}

    def _power_is_whole(self, values: Reading, phase: _Phase) -> bool:
        return math.hypot(values[phase.watts], values[phase.vars]) > FLOATING * self._nominal * values[phase.amperes]

    def _bad_voltages(self, values: Reading) -> Rejections:
        rejected = {}
        for channel, nominal in self._nominals.items():
            value, before = values[channel], self._accepted[channel]
            if isnan(value):
                continue
            if not 0 <= value < HIGHEST_VOLTAGE * nominal:
                rejected[channel] = "spike"
            elif self._at_transformer:
                step = value < 0.5 * nominal if isnan(before) else abs(value - before) > VOLTAGE_STEP * nominal
                if self._patience.refuses(channel, step and not self._power_confirms(values, channel)):
                    rejected[channel] = _reason(value)
        return rejected

    def _power_confirms(self, values: Reading, channel: int) -> bool:
        """Whether |P + jQ| / I is the new voltage, and not the old one."""
        phase = _PHASE_OF_VOLTAGE.get(channel)
        if phase is None or not values[phase.amperes] > 2:
            return False
        implied = math.hypot(values[phase.watts], values[phase.vars]) / values[phase.amperes]
        return abs(implied - values[channel]) < min(0.04 * self._nominal, abs(implied - self._accepted[channel]))

    def _currents(self, values: Reading, voltage: Sequence[float]) -> tuple[list[Current], Rejections, bool]:
        """Each phase's current, the channels that disagree with it, and whether any current is incomplete."""
        found, rejected, partial, size = [], Rejections(), False, self._size.amperes
        for phase, volts in zip(_PHASES, voltage, strict=False):
            if volts < DEAD_BELOW * self._nominal:
                found.append(currents.DEAD)
                continue
            now = phase.flow(values, volts)
            if currents.agree(now.size, implied := math.hypot(now.real, now.imaginary), size):
                sd = currents.meter_error(implied)
                current = Current(complex(now.real, now.imaginary), sd, sd)
            else:
                current, fields = currents.mended_current(now, phase.flow(self._accepted, volts), size)
                channels = {"size": phase.amperes, "real": phase.watts, "imaginary": phase.vars}
                rejected |= {channels[field]: _reason(values[channels[field]]) for field in fields}
                partial |= not current.whole
            found.append(current)
        return found, rejected, partial

    def _with_totals(
        self, found: Sequence[Current], values: Reading, voltage: Sequence[float], usual: Sequence[complex]
    ) -> tuple[list[Current], Rejections]:
        amperes, volts = [abs(value) for value in values[self._channels.amperes]], [max(each, 1.0) for each in voltage]
        total, rejected = complex(values[TOTAL_WATTS], values[TOTAL_VARS]), {}
        if currents.impossible_total(total, amperes, volts):
            rejected[TOTAL_VARS if abs(total.imag) > abs(total.real) else TOTAL_WATTS] = "spike"
            total = complex(nan, nan)
        return currents.filled_in(found, total, amperes, volts, usual), rejected


def phasors(values: Reals, channels: ByPhase) -> Phasors:
    """I = (P - jQ) / V, for readings (steps, channels)."""
    return np.asarray((values[:, channels.watts] - 1j * values[:, channels.vars]) / values[:, channels.volts])


def _reason(value: float) -> str:
    return "spike" if value else "zero"


def _without(values: Reading, channels: Collection[int]) -> Reading:
    return [nan if k in channels else value for k, value in enumerate(values)] if channels else values


def _from_line_voltages(sides: Sequence[float], supply: Supply) -> tuple[list[float], float]:
    """Each live conductor's voltage, and what stays unknown of it, as a share of nominal."""
    if len(sides) < len(PHASES):
        return [sides[0] * supply.voltage / supply.line_voltage] * len(supply.phases), 0.01
    if not supply.neutral:
        return threewire.to_fermat_point(*sides), 0.0
    # These are the distances from the centre of the triangle. The neutral's own shift stays unknown.
    v12, v23, v31 = (side * side for side in sides)
    return [math.sqrt(abs(2 * (v12 + v23 + v31) - 3 * opposite)) / 3 for opposite in (v23, v31, v12)], 0.003
