"""Notice a meter that reads a phase, or all of them, several times too high or too low.

Each slot gives two witnesses of the load: Q, which PV does not move, and P while it is dark. Each is taken as

    x = log(measured / usual) - its own long-term mean

For a phase, the median of the phases is taken off first, since weather and holidays move them all. That median is the
level. What x has beyond a tolerance is summed over time (Page's CUSUM), and enough of it is a fault.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from agent.arrays import Mask, Reals
from agent.measurements.usual import Usual

ACTIVE, REACTIVE = 0, 1  # the witnesses
PHASES, LEVEL = slice(-1), -1  # the subjects
#: Evidence is in hours times the log of a ratio. Among few customers, one car that charges looks like a fault.
DOUBTFUL, CONVINCING, CONVINCING_BY_ONE_CUSTOMER = 0.3, 0.5, 2.0
LONG_TERM, PRIOR_WEIGHT = 72.0, 24.0  # hours
SMALLEST_LOAD = 2.0  # amperes
LEAST_REACTIVE = 0.1  # of the load; less Q than this is no witness
#: Tolerances, as the log of a ratio: in the long term, and what is added at first, while the records are unproven.
PHASE_TOLERANCE, BY_ONE_CUSTOMER, BY_ONE_CUSTOMER_AT_FIRST = 0.25, 1.1, 0.8
LEVEL_TOLERANCE, LEVEL_AT_FIRST = 0.55, 0.2


@dataclass(frozen=True)
class Ratios:
    """What is known so far. The last axis has each phase, and then the level."""

    mean: Reals  # (witnesses, subjects)
    variance: Reals
    hours: Reals  # that those rest on
    evidence: Reals  # (subjects,): above zero for too high, below for too low
    fault: Reals  # (subjects,): the log of the ratio of one that is named; otherwise zero
    night_ratio: float = 0.0  # Q over P in the dark, which no CT's ratio changes; zero until it is known

    @classmethod
    def unknown(cls, phases: int) -> "Ratios":
        return cls(*np.zeros((3, 2, phases + 1)), *np.zeros((2, phases + 1)))

    @property
    def flags(self) -> tuple[str, ...]:
        """If all phases are off alike, no one of them can be blamed, so none is left out."""
        doubtful = ((np.abs(self.evidence) >= DOUBTFUL) & (self.fault == 0)).any()
        return ("load-unlike-history",) if self.fault[LEVEL] else ("load-unusual",) if doubtful else ()

    def after(self, hours: float, active: Reals, reactive: Reals, reactive_ratio: Reals, usual: Usual) -> "Ratios":
        """From a slot's mean currents, which are NaN where a phase cannot be judged."""
        has_q = np.abs(reactive_ratio) >= LEAST_REACTIVE
        has_q |= (self.fault[PHASES] + self.fault[LEVEL] < 0) & (self.hours[REACTIVE, PHASES] > 0)
        loads = np.array([np.where(usual.dark, active, np.nan), np.where(has_q, np.abs(reactive), np.nan)])
        logs = np.log(np.maximum(loads, 1e-3) / np.where(usual.load >= SMALLEST_LOAD, usual.load, np.nan))
        level = np.array([self._level(row) for row in logs])
        by_phase = logs - level[:, None]
        level[REACTIVE] -= math.log(self.night_ratio) if self.night_ratio >= LEAST_REACTIVE else math.nan
        x = np.column_stack([by_phase, level if usual.from_history else level * np.nan]) - self.mean

        # Where both witnesses speak, the milder one counts. By day, P can still speak against Q.
        few = 1 / np.sqrt(np.maximum(usual.customers, 0.5))  # what one customer does counts this much
        tolerance, convincing = (
            self._tolerance(few),
            CONVINCING + CONVINCING_BY_ONE_CUSTOMER * np.append(few, few.min()),
        )
        milder = np.nan_to_num(np.abs(x) - tolerance, nan=np.inf).argmin(axis=0), np.arange(len(self.fault))
        seen = np.where(x[ACTIVE] * x[REACTIVE] < 0, 0, x[milder])
        if not usual.dark:
            seen = np.where(self._contradicted(active, seen, np.exp(self.mean[ACTIVE, LEVEL]), usual), np.nan, seen)
        weighed = self._weighed(hours, seen, tolerance[milder], convincing)._learned(hours, x)
        return replace(
            weighed, night_ratio=self._night_ratio(hours, active, reactive) if usual.dark else self.night_ratio
        )

    def _night_ratio(self, hours: float, active: Reals, reactive: Reals) -> float:
        both = (active > 0) & np.isfinite(reactive)
        if not both.any():
            return self.night_ratio
        now = float(np.abs(reactive[both]).sum() / active[both].sum())
        return self.night_ratio + (now - self.night_ratio) * (hours / PRIOR_WEIGHT if self.night_ratio else 1)

    def _level(self, logs: Reals) -> float:
        """The median of the phases that are trusted. Of two that differ, the one nearer the usual is believed."""
        trusted = sorted(logs[np.isfinite(logs) & (self.fault[PHASES] == 0)].tolist(), key=abs)
        return float(sorted(trusted)[1] if len(trusted) > 2 else trusted[0] if trusted else np.nan)

    def _tolerance(self, few: Reals) -> Reals:
        settled = np.append(PHASE_TOLERANCE + BY_ONE_CUSTOMER * few, max(LEVEL_TOLERANCE, few.min()))
        at_first = np.append(BY_ONE_CUSTOMER_AT_FIRST * few, LEVEL_AT_FIRST)
        return np.asarray(np.maximum(settled, 2 * np.sqrt(self.variance)) + at_first / (1 + self.hours / PRIOR_WEIGHT))

    @staticmethod
    def _contradicted(active: Reals, seen: Reals, level: float, usual: Usual) -> Mask:
        """Whether P fits better as it is than with the ratio undone."""
        as_it_is = usual.misfit(active, level) + 0.2 * usual.load
        undone = usual.misfit(active / np.exp(seen[PHASES]), level)
        all_undone = usual.misfit(active / np.exp(seen[LEVEL]), level)
        wrong = np.append(undone > as_it_is, np.nansum(all_undone) > np.nansum(as_it_is))
        return np.asarray(wrong & (np.abs(seen) > PHASE_TOLERANCE))

    def _weighed(self, hours: float, seen: Reals, tolerance: Reals, convincing: Reals) -> "Ratios":
        named = self.fault != 0
        side = np.sign(np.where(self.evidence != 0, self.evidence, seen))
        # Once a fault is named, the question is whether x lies nearer to it or to zero.
        gained = hours * (side * seen - np.where(named, np.abs(self.fault) / 2, tolerance))
        weight = np.clip(np.abs(self.evidence) + np.nan_to_num(gained), 0, convincing)
        followed = self.fault + np.nan_to_num(seen - self.fault) * min(hours / 6, 1) * (gained > 0)
        fault = np.where(named, followed * (weight > 0), np.nan_to_num(seen) * (weight == convincing))
        return replace(self, evidence=np.nan_to_num(side) * weight, fault=fault)

    def _learned(self, hours: float, x: Reals) -> "Ratios":
        """Nothing is learned from a subject that is under suspicion."""
        added = hours * (np.isfinite(x) & (self.evidence == 0))
        total = np.minimum(self.hours + added, LONG_TERM)
        rate, x = added / (total + PRIOR_WEIGHT), np.nan_to_num(x)
        return replace(
            self, mean=self.mean + rate * x, variance=self.variance + rate * (x**2 - self.variance), hours=total
        )
