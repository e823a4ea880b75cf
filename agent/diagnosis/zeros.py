"""A CT that reads zero. It is dead, or PV cancels the load, or the current is under the meter's cut-off.

A dead CT predicts the zero exactly. So the evidence for it is how surprising the zero would be otherwise: how far the
predicted current lies outside the circle within which the meter shows nothing. One reading that is not zero ends it.
"""

import math
from collections.abc import Sequence

import numpy as np

from agent.arrays import Reals
from agent.diagnosis import odds

READS_ZERO = 0.1  # amperes
READS_ZERO_SHARE = 0.01  # of the usual load: an open input picks up a little from the others
USUAL_CUT_OFF = 3.0  # amperes: 0.5% of a 600 A CT, which is the highest starting current that IEC 62053 allows
LARGEST_CUT_OFF = 20.0  # amperes
AT_THE_EDGE = 1.25  # a current that vanishes from under this many times the least ever shown has met a cut-off
LEAST_LOAD = 2.0  # amperes. A phase that usually draws less may well draw nothing.
#: A dead CT is as rare as a cut-off that has never shown. So a zero starts at even odds, unless it has such an excuse.
EXCUSED_ODDS = -3.0
USUAL_SURPRISE = 0.5  # what a look has on average where the zero is true


class Zeros:
    """For the inputs of one meter."""

    def __init__(self, inputs: int) -> None:
        self.odds: dict[int, float] = {}  # that its CT is dead, for each input that reads zero
        self.least_shown = LARGEST_CUT_OFF
        self.has_cut_off = False
        self._sizes = [math.nan] * inputs

    @property
    def cut_off(self) -> float:
        return self.least_shown if self.has_cut_off else min(self.least_shown, USUAL_CUT_OFF)

    @property
    def dead(self) -> list[int]:
        return [k for k, each in self.odds.items() if each >= odds.SURE]

    @property
    def doubtful(self) -> list[int]:
        return [k for k, each in self.odds.items() if each >= odds.POSSIBLE]

    def note(self, sizes: Sequence[float], load: Sequence[float]) -> list[int]:
        """Take in one reading. Returns the inputs that have just fallen to zero."""
        fallen = []
        for k, size in enumerate(sizes):
            if size < READS_ZERO + READS_ZERO_SHARE * load[k]:
                if k not in self.odds:
                    self.has_cut_off |= self._sizes[k] < AT_THE_EDGE * self.least_shown < AT_THE_EDGE * LARGEST_CUT_OFF
                    self.odds[k] = EXCUSED_ODDS if self.has_cut_off or load[k] < LEAST_LOAD else 0.0
                    fallen.append(k)
            elif not math.isnan(size):
                self.odds.pop(k, None)
                self.least_shown = min(self.least_shown, size)
                self._sizes[k] = size
        return fallen

    def weigh(self, k: int, predicted: Reals, covariance: Reals, weight: float) -> None:
        """`predicted` has the known parts of the current that input k should show."""
        size = float(np.linalg.norm(predicted))
        outside = predicted * max(1 - self.cut_off / max(size, 1e-9), 0)
        squares = outside @ np.linalg.solve(covariance, outside)
        surprise = -float(odds.log_likelihood(squares, np.zeros(()), len(predicted)))
        least = max(floor for floor in (odds.SURE, 0.0, EXCUSED_ODDS) if self.odds[k] >= floor)
        self.odds[k] = max(self.odds[k] + weight * (surprise - USUAL_SURPRISE), least)
