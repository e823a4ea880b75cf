"""Notice when the loads run an hour ahead of or behind their history.

Timed loads keep their own clock when the civil one changes, and exports are often stamped in the wrong one. The edges
where many loads switch together show this in the transformer's power.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from agent.loads.prior import Prior

SHIFTS = (0, 1, -1)  # hours
CONVINCING_SHIFT = 6.0  # log-likelihood


@dataclass(frozen=True)
class Shift:
    hours: int = 0  # to add to the local time before the prior is looked up
    misfit: tuple[float, ...] = (0.0,) * len(SHIFTS)  # of each of SHIFTS, as a negative log-likelihood


class Alignment(NamedTuple):
    """What is known of the shift, and the transformer's power in the slot that is being averaged."""

    shift: Shift = Shift()
    slot: int = -1  # counted from 1970
    before: float = math.nan  # the mean consumption in the slot before it
    watts: float = 0.0  # the sum over its steps
    steps: int = 0

    def plus(self, watts: float) -> "Alignment":
        """With the transformer's power at one more step, if that is known."""
        if math.isnan(watts):
            return self
        return Alignment(self.shift, self.slot, self.before, self.watts + watts, self.steps + 1)


class ShiftTest:
    def __init__(self, prior: Prior) -> None:
        slots = prior.slots_a_day
        roofs = prior.roof.sum()
        load_variance = prior.active_variance[:slots].sum(axis=1, dtype=float).mean()
        self._slots = slots
        self._consumption = prior.active[:slots].sum(axis=1, dtype=float).tolist()
        self._generation = (roofs * prior.sun).tolist()
        self._variance = (load_variance + (roofs * prior.sun_sd) ** 2).tolist()

    def in_slot(self, alignment: Alignment, slot: int) -> Alignment:
        """At the start of a slot, weigh the one that has ended."""
        if slot == alignment.slot:
            return alignment
        if not alignment.steps:
            return Alignment(alignment.shift, slot)
        ended = alignment.slot % self._slots
        consumption = alignment.watts / alignment.steps + self._generation[ended]
        shift = alignment.shift
        if not math.isnan(alignment.before):
            shift = self._scored(shift, ended, consumption - alignment.before)
        return Alignment(shift, slot, consumption if slot == alignment.slot + 1 else math.nan)

    def _scored(self, shift: Shift, slot: int, change: float) -> Shift:
        """Hold a change of consumption against each shift: Student's t with five degrees, forgotten over two days."""
        kept = 1 - 0.5 / self._slots
        misfit = []
        for hours, earlier in zip(SHIFTS, shift.misfit, strict=True):
            at = (slot + hours * self._slots // 24) % self._slots
            error = change - (self._consumption[at] - self._consumption[at - 1])
            misfit.append(kept * earlier + 3 * math.log1p(error**2 / self._variance[slot] / 4))
        best = min(misfit)
        if misfit[SHIFTS.index(shift.hours)] - best > CONVINCING_SHIFT:
            return Shift(SHIFTS[misfit.index(best)], tuple(misfit))
        return Shift(shift.hours, tuple(misfit))
