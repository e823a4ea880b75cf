"""Notice when the loads run an hour ahead of or behind their history.

Timed loads keep their own clock when the civil one changes, and exports are often stamped in the wrong one. The edges
where many loads switch together show this in the transformer's currents.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals

SHIFTS = (0, 1, -1)  # hours
CONVINCING_SHIFT = 10.0  # log-likelihood
DEGREES = 5  # of freedom, of Student's t
LEAST_VARIANCE = 0.2  # A², for a phase without customers


@dataclass(frozen=True)
class Shift:
    hours: int = 0  # to add to the local time before the prior is looked up
    misfit: tuple[float, ...] = (0.0,) * len(SHIFTS)  # of each of SHIFTS, as a negative log-likelihood


class Alignment(NamedTuple):
    """What is known of the shift, and the active currents of the slot that is being averaged."""

    shift: Shift = Shift()
    slot: int = -1  # counted from 1970
    before: tuple[Reals, ...] = ()  # the mean consumption in the two slots before it, by phase
    sums: Sequence[float] = ()  # over its steps, by phase; NaN for a phase that was left out
    steps: int = 0

    def plus(self, amperes: Sequence[float]) -> "Alignment":
        """With one more step, if any phase of it is known."""
        if all(map(math.isnan, amperes)):
            return self
        if self.steps:
            amperes = [total + each for total, each in zip(self.sums, amperes, strict=True)]
        return Alignment(self.shift, self.slot, self.before, amperes, self.steps + 1)


class ShiftTest:
    def __init__(self, consumption: Reals, generation: Reals, covariance: Reals) -> None:
        """The usual active currents (slots of a weekday, phases), and the covariance of the phases' sums."""
        self._slots = len(consumption)
        self._generation = generation
        self._covariance = covariance + LEAST_VARIANCE * np.eye(consumption.shape[1])
        usual_change = consumption - np.roll(consumption, 2, axis=0)
        self._changes = np.stack([np.roll(usual_change, -hours * self._slots // 24, axis=0) for hours in SHIFTS], -1)

    def in_slot(self, alignment: Alignment, slot: int) -> Alignment:
        """At the start of a slot, weigh the one that has ended."""
        if slot == alignment.slot:
            return alignment
        if not alignment.steps:
            return Alignment(alignment.shift, slot)
        ended = alignment.slot % self._slots
        consumption = np.array(alignment.sums) / alignment.steps + self._generation[ended]
        shift = alignment.shift
        if len(alignment.before) == 2:
            shift = self._scored(shift, ended, consumption - alignment.before[0])
        if slot != alignment.slot + 1:
            return Alignment(shift, slot)
        return Alignment(shift, slot, (*alignment.before[-1:], consumption))

    def _scored(self, shift: Shift, slot: int, change: Reals) -> Shift:
        """Hold the change of consumption over two slots against each shift. Old evidence fades over two days."""
        known = np.isfinite(change)
        changes = self._changes[slot]
        # With few days of history, its edges are partly chance, and any other shift fits them about as well. A blend of
        # two shifts fits such edges better than either. So a shift has to beat its blend with the present one.
        blends = (changes + changes[:, [SHIFTS.index(shift.hours)]]) / 2
        error = (change[:, None] - np.hstack([changes, blends]))[known]
        # misfit = (degrees + phases) / 2 · log(1 + errorᵀ covariance⁻¹ error / degrees)
        squares = (error * np.linalg.solve(self._covariance[slot][known][:, known], error)).sum(axis=0)
        of_shifts, of_blends = np.split((DEGREES + len(error)) / 2 * np.log1p(squares / DEGREES), 2)
        # The clocks may change at any time, so nothing is held against another shift for the past (Page's CUSUM).
        misfit = np.minimum((1 - 0.5 / self._slots) * np.array(shift.misfit) + of_shifts - of_blends, 0)
        if misfit.min() < -CONVINCING_SHIFT:
            return Shift(SHIFTS[misfit.argmin()])
        return Shift(shift.hours, tuple(misfit.tolist()))
