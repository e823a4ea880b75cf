"""Notice when the loads run an hour ahead of or behind their history.

Timed loads keep their own clock when the civil one changes, and exports are often stamped in the wrong one. The edges
where many loads switch together show this in the transformer's power.
"""

import math

from agent.loads.profiles import Profiles

HOURS = (0, 1, -1)
CONVINCING = 6.0  # log-likelihood


class Alignment:
    def __init__(self, profiles: Profiles) -> None:
        self._slots = profiles.slots
        self._total = profiles.gross[: self._slots].sum(axis=1, dtype=float).tolist()
        variance = profiles.variance[: self._slots].sum(axis=1, dtype=float).mean()
        self._variance = (variance + (profiles.roof.sum() * profiles.sun_sd) ** 2).tolist()
        self._generation = (profiles.roof.sum() * profiles.sun).tolist()
        self.hours, self.misfit = 0, [0.0] * len(HOURS)
        self._slot, self._sum, self._count, self._before = -1, 0.0, 0, math.nan

    def add(self, local_time: float, watts: float) -> None:
        slot = int(local_time * self._slots // 86_400)
        if slot != self._slot:
            at = self._slot % self._slots
            mean = self._sum / self._count + self._generation[at] if self._count else math.nan
            if (change := mean - self._before) == change:
                self._score(at, change)
            self._before = mean if slot == self._slot + 1 else math.nan
            self._slot, self._sum, self._count = slot, 0.0, 0
        if watts == watts:
            self._sum += watts
            self._count += 1

    def _score(self, slot: int, change: float) -> None:
        """Student's t with five degrees of freedom, forgotten over two days."""
        for k, hours in enumerate(HOURS):
            at = (slot + hours * self._slots // 24) % self._slots
            error = change - (self._total[at] - self._total[at - 1])
            self.misfit[k] *= 1 - 0.5 / self._slots
            self.misfit[k] += 3 * math.log1p(error**2 / self._variance[slot] / 4)
        best = min(self.misfit)
        if self.misfit[HOURS.index(self.hours)] - best > CONVINCING:
            self.hours = HOURS[self.misfit.index(best)]
