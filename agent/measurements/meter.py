"""The transformer's meter: from its readings to the busbar's voltages and the currents, for a stretch of steps."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isnan, nan

import numpy as np

from agent.arrays import Phasors, Reals
from agent.measurements.cts import spoiled_by_cts
from agent.measurements.currents import UNKNOWN, Current, meter_error
from agent.measurements.elements import Elements
from agent.measurements.inputs import LOST, NORMAL
from agent.measurements.reading import CHANNELS, NOTHING, PHASES, ByPhase, Reading
from agent.measurements.screen import Checked, Screen, phasors
from agent.measurements.stillness import Stillness
from agent.network.supply import Supply

DIFFERENCE_LASTS = 3 * 3600.0  # seconds


@dataclass(frozen=True)
class Metered:
    """Arrays are (steps, phases)."""

    busbar: Reals  # volts, measured or carried forward
    busbar_sd: Reals
    currents: Phasors  # a part that is unknown is NaN
    real_sd: Reals
    imaginary_sd: Reals
    harmless: Reals  # as in `Current`
    accepted: Reals  # (steps, channels): the readings without their rejected channels
    flags: Sequence[tuple[str, ...]]
    rejected: Sequence[Mapping[str, str]]
    #: Each voltage's part at right angles to its frame, where that matters: see `angles.py`.
    quadrature: Reals | None = None
    quadrature_variance: Reals | None = None

    @property
    def voltage(self) -> Phasors:
        return self.busbar if self.quadrature is None else self.busbar + 1j * self.quadrature

    def without(self, faults: Sequence[Mapping[int, str]]) -> "Metered":
        """With each step's faulty CTs left out. They are given by the phase's place, with the reason."""
        if not any(faults):
            return self
        currents, accepted, rejected = self.currents.copy(), self.accepted.copy(), list(self.rejected)
        for step, phases in enumerate(faults):
            currents[step, list(phases)] = UNKNOWN.value
            channels = spoiled_by_cts(phases, accepted[step].tolist())
            accepted[step, list(channels)] = nan
            rejected[step] = {**rejected[step], **{CHANNELS[k]: reason for k, reason in channels.items()}}
        return replace(self, currents=currents, accepted=accepted, rejected=rejected)

    def at(self, step: int) -> list[Current]:
        fields = self.currents[step], self.real_sd[step], self.imaginary_sd[step], self.harmless[step]
        return [Current(*each) for each in zip(*(field.tolist() for field in fields), strict=True)]


class _Busbar:
    """A phase that is not measured keeps its last voltage, moved as the others moved, with a growing error.

    Its difference from them came mostly from the loads of that moment, so that fades.
    """

    def __init__(self, supply: Supply, meter_sd: float) -> None:
        self._nominal, self._meter_sd = supply.voltage, meter_sd
        self.volts: Sequence[float] = [supply.voltage] * len(supply.phases)
        self._heard, self._clock = [-math.inf] * len(supply.phases), 0.0

    def revive(self, phases: Collection[int]) -> None:
        """Current flows on these phases, so they are live, whatever they last read."""
        self.volts = [
            self._nominal if phase in phases and volts < NORMAL * self._nominal else volts
            for phase, volts in zip(PHASES, self.volts, strict=False)
        ]

    def follow(self, clock: float, measured: Sequence[float], extra_sd: float = 0.0) -> list[float]:
        """Move on to a new step, and return the voltages' standard deviations."""
        pairs = list(zip(measured, self.volts, strict=True))
        moves = [new - old for new, old in pairs if abs(new - old) < 20]
        move, daily_swing = (sum(moves) / len(moves), 0.01) if moves else (0.0, 0.04)
        carried = [max(old + move, 0.0) for old in self.volts]
        if live := [new for new in measured if new > NORMAL * self._nominal]:
            others, kept = sum(live) / len(live), math.exp((self._clock - clock) / DIFFERENCE_LASTS)
            carried = [others + kept * (old - others) if old > NORMAL * self._nominal else old for old in carried]
        self.volts = [old if isnan(new) else new for new, old in zip(measured, carried, strict=True)]
        self._clock = clock
        self._heard = [then if isnan(new) else clock for new, then in zip(measured, self._heard, strict=True)]
        drifts = [0.001 + daily_swing * math.sqrt(1 - math.exp((then - clock) / 86_400)) for then in self._heard]
        return [
            math.hypot(self._meter_sd, extra_sd, self._nominal * drift * isnan(new))
            for new, drift in zip(measured, drifts, strict=True)
        ]


class TransformerMeter:
    def __init__(self, supply: Supply, voltage_sd: float) -> None:
        self._elements, self._channels = Elements(supply, at_transformer=True), ByPhase.of(supply.phases)
        self._screen, self._stillness = Screen(supply, at_transformer=True), Stillness()
        self._busbar = _Busbar(supply, voltage_sd)
        self._silent = Checked(NOTHING, [nan] * len(supply.phases), 0.0, [UNKNOWN] * len(supply.phases), True, {})

    def observe(
        self,
        clocks: Sequence[float],
        readings: Sequence[Reading | None],
        usual: Sequence[complex],
        elsewhere: Sequence[Sequence[float]],
    ) -> Metered:
        """`clocks` only have to rise. The `usual` currents give the angle where a reading has none.

        `elsewhere` has, for each step and phase, the highest voltage that a sensor has just read.
        """
        readings = [None if reading is None else self._elements.sorted(reading) for reading in readings]
        frozen = [
            [] if reading is None else self._stillness.frozen(clock, reading)
            for clock, reading in zip(clocks, readings, strict=True)
        ]
        values = np.array([NOTHING if reading is None else reading for reading in readings], float)
        if len(values) > 1 and not any(frozen) and self._screen.takes_whole(values):
            return self._as_they_are(clocks, values)
        return self._one_by_one(clocks, readings, frozen, usual, elsewhere)

    def _as_they_are(self, clocks: Sequence[float], values: Reals) -> Metered:
        busbar, currents = values[:, self._channels.volts], phasors(values, self._channels)
        busbar_sd = np.tile(self._busbar.follow(clocks[-1], busbar[-1].tolist()), (len(values), 1))
        sd, harmless = meter_error(np.abs(currents)), np.full(currents.shape, np.inf)
        return Metered(busbar, busbar_sd, currents, sd, sd, harmless, values, [()] * len(values), [{}] * len(values))

    def _one_by_one(
        self,
        clocks: Sequence[float],
        readings: Sequence[Reading | None],
        frozen: Sequence[list[int]],
        usual: Sequence[complex],
        elsewhere: Sequence[Sequence[float]],
    ) -> Metered:
        steps, busbar, busbar_sd = [], [], []
        for clock, reading, still, sensed in zip(clocks, readings, frozen, elsewhere, strict=True):
            checked = (
                self._silent
                if reading is None
                else self._screen.check(reading, still, self._busbar.volts, usual, sensed)
            )
            if checked.rejected:
                self._busbar.revive([phase for phase in PHASES if checked.rejected.get(f"v{phase}") == LOST])
            busbar_sd.append(self._busbar.follow(clock, checked.voltage, checked.voltage_sd))
            busbar.append(self._busbar.volts)
            steps.append(checked)
        return Metered(
            busbar=np.array(busbar),
            busbar_sd=np.array(busbar_sd),
            currents=np.array([[current.value for current in step.currents] for step in steps]),
            real_sd=np.array([[current.real_sd for current in step.currents] for step in steps]),
            imaginary_sd=np.array([[current.imaginary_sd for current in step.currents] for step in steps]),
            harmless=np.array([[current.harmless for current in step.currents] for step in steps]),
            accepted=np.array([step.values for step in steps]),
            flags=[_flags(step) for step in steps],
            rejected=[step.rejected for step in steps],
        )


def _flags(checked: Checked) -> tuple[str, ...]:
    """What a meter leaves out. Where channels were rejected, the rejections say it."""
    if LOST in checked.rejected.values() and all(map(isnan, checked.voltage)):
        return ("meter-no-voltage",)
    if checked.rejected or not (checked.partial or isnan(sum(checked.voltage))):
        return ()
    if not all(map(isnan, checked.voltage)):
        return ("meter-partial",)
    if all(current.unknown for current in checked.currents):
        return ("meter-silent",)
    return ("meter-partial", "meter-no-voltage")
