"""Notice when the loads run an hour ahead of or behind their history.

Timed loads keep their own clock when the civil one changes, and exports are often stamped in the wrong one. The edges
where many loads switch together show this in the transformer's power.
"""

import math
from dataclasses import dataclass

from agent.arrays import Reals
from agent.loads.history import DAY
from agent.loads.prior import Prior

HOURS = (0, 1, -1)
CONVINCING = 6.0  # log-likelihood


@dataclass(frozen=True)
class Shift:
    hours: int = 0  # to add to the local time before the prior is looked up
    misfit: tuple[float, ...] = (0.0,) * len(HOURS)  # of each of HOURS, as a negative log-likelihood


class Alignment:
    def __init__(self, prior: Prior) -> None:
        self._slots = slots = prior.slots_a_day
        self._consumption = prior.active[:slots].sum(axis=1, dtype=float).tolist()
        self._generation = (prior.roof.sum() * prior.sun).tolist()
        variance = prior.active_variance[:slots].sum(axis=1, dtype=float).mean()
        self._variance = (variance + (prior.roof.sum() * prior.sun_sd) ** 2).tolist()
        self.shift = Shift()
        self._slot, self._sum, self._count = -1, 0.0, 0  # the slot being averaged, counted from 1970
        self._before = math.nan  # the mean consumption in the slot before it

    def begin(self, local_time: float) -> None:
        """At the start of a slot, weigh the one that has ended."""
        slot = int(local_time * self._slots // DAY)
        if slot != self._slot:
            ended = self._slot % self._slots
            mean = self._sum / self._count + self._generation[ended] if self._count else math.nan
            if not math.isnan(mean - self._before):
                self.shift = self._scored(ended, mean - self._before)
            self._before = mean if slot == self._slot + 1 else math.nan
            self._slot, self._sum, self._count = slot, 0.0, 0

    def add(self, watts: Reals) -> None:
        """The transformer's power at some steps of this slot."""
        self._sum += float(watts.sum())
        self._count += len(watts)

    def _scored(self, slot: int, change: float) -> Shift:
        """Hold a change of consumption against each shift: Student's t with five degrees, forgotten over two days."""
        misfit = []
        for hours, earlier in zip(HOURS, self.shift.misfit, strict=True):
            at = (slot + hours * self._slots // 24) % self._slots
            error = change - (self._consumption[at] - self._consumption[at - 1])
            misfit.append(earlier * (1 - 0.5 / self._slots) + 3 * math.log1p(error**2 / self._variance[slot] / 4))
        convinced = misfit[HOURS.index(self.shift.hours)] - min(misfit) > CONVINCING
        return Shift(HOURS[misfit.index(min(misfit))] if convinced else self.shift.hours, tuple(misfit))
