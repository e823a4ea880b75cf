"""Notice a meter that reads a phase, or all of them, several times too high or too low.

Each slot gives two indicators of the load: P while it is dark, and Q where it has shown that it follows the load.
Each is taken as

    x = log(measured / usual) - its own long-term mean

For a phase, the median of the phases is taken off first, since weather and holidays move them all. That median is the
level. What x has beyond a tolerance is summed over time (Page's CUSUM), and enough of it is a fault.
A high current that is real also makes its phase sag at the busbar, and is then never blamed on the CT.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.arrays import Mask, Reals, nan_to_zero
from agent.measurements.usual import UsualLoad
from agent.quality import Flag

# The indicators
BY_P = 0
BY_Q = 1
# The subjects
EACH_PHASE = slice(-1)
LEVEL = -1
#: Evidence is in hours times the log of a ratio. Among few customers, one car that charges looks like a fault.
DOUBTFUL = 0.3
CONVINCING_RATIO = 0.5
CONVINCING_BY_ONE_CUSTOMER = 2.0
LONG_TERM = 72.0  # hours
PRIOR_WEIGHT = 24.0  # hours
FAULT_MEMORY = 6.0  # hours
SMALLEST_LOAD = 2.0  # amperes
LEAST_REACTIVE = 0.1  # of the load; less Q than this is no indicator
#: Q follows the load where Q / P in the dark is over this. Nearer to zero, what leads cancels much of what lags.
LAGGING_RATIO = 0.2
CHARGER = 32.0  # amperes: the most that a car takes from one phase
#: Tolerances, as the log of a ratio: in the long term, and what is added at first, while the records are unproven.
PHASE_TOLERANCE = 0.25
BY_ONE_CUSTOMER = 1.1
BY_ONE_CUSTOMER_AT_FIRST = 0.8
LEVEL_TOLERANCE = 0.55
LEVEL_AT_FIRST = 0.2
TELLING_SAG = 0.5  # volts
P_CONTRADICTS = 0.2  # of the usual load


class SlotMeans(NamedTuple):
    """One slot's, by phase. NaN where a phase cannot be judged."""

    active: Reals  # amperes
    reactive: Reals
    volts: Reals


@dataclass(frozen=True)
class Ratios:
    """What is known so far. The last axis has each phase, and then the level."""

    mean: Reals  # (indicators, subjects)
    variance: Reals
    hours: Reals  # that those rest on
    evidence: Reals  # (subjects,): above zero for too high, below for too low
    fault: Reals  # (subjects,): the log of the ratio of one that is named; otherwise zero
    unbalance: Reals  # (phases,): volts above the phases' mean that the transformer's own drop does not explain
    night_ratio: float = 0.0  # Q over P in the dark, with its sign. No CT's ratio changes it. Zero until it is known

    @classmethod
    def unknown(cls, phases: int) -> "Ratios":
        shape = 2, phases + 1
        subjects = np.zeros(phases + 1)
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape), subjects, subjects, np.zeros(phases))

    @cached_property
    def flags(self) -> tuple[Flag, ...]:
        """If all phases are off alike, no one of them can be blamed, so none is left out."""
        if self.fault[LEVEL]:
            return (Flag.LOAD_UNLIKE_HISTORY,)
        if ((np.abs(self.evidence) >= DOUBTFUL) & (self.fault == 0)).any():
            return (Flag.LOAD_UNUSUAL,)
        return ()

    @cached_property
    def phase_faults(self) -> dict[int, float]:
        """The log of the ratio of each phase that is named, by its place."""
        return {k: log_ratio for k, log_ratio in enumerate(self.fault[EACH_PHASE].tolist()) if log_ratio}

    def after(self, hours: float, means: SlotMeans, reactive_ratio: Reals, usual: UsualLoad) -> "Ratios":
        """Take in one slot."""
        night_ratio = self._night_ratio(hours, means.active, means.reactive) if usual.dark else self.night_ratio
        x = self._departures(means, reactive_ratio, night_ratio, usual)
        by_chance = 1 / np.sqrt(np.maximum(usual.customers, 0.5))  # how much one customer moves a phase
        tolerance = self._tolerance(by_chance)
        tolerance[BY_P] = np.fmax(tolerance[BY_P], _by_one_car(x, means.active))
        if usual.sunlit and x[BY_Q, LEVEL] > LEVEL_TOLERANCE:
            x[BY_Q] = np.nan  # inverters may be absorbing it, and each phase has its own share of them
        convincing = CONVINCING_RATIO + CONVINCING_BY_ONE_CUSTOMER * _with_level(by_chance, by_chance.min())

        # Where both indicators speak, the milder one counts. By day, P can still speak against Q.
        milder = np.fmin(np.abs(x) - tolerance, np.inf).argmin(axis=0), np.arange(len(self.fault))
        verdict = np.where(x[BY_P] * x[BY_Q] < 0, 0, x[milder])
        if not usual.dark:
            verdict[self._contradicted(means.active, verdict, usual)] = np.nan
        drop = usual.ohms.real * means.active + usual.ohms.imag * means.reactive
        unbalance = means.volts + drop - (means.volts + drop).mean()
        # Were the CT wrong, the drop that it implies would be missing from the voltage.
        too_much = drop * (1 - np.exp(-verdict[EACH_PHASE])) * (1 - 1 / len(drop))
        real = _with_level(
            (verdict[EACH_PHASE] > 0) & (too_much > TELLING_SAG) & (unbalance - self.unbalance < too_much / 2), False
        )

        weighed = self._weighed(hours, verdict, tolerance[milder], convincing, real)._learned(hours, x)
        return replace(
            weighed,
            unbalance=np.where(np.isfinite(unbalance) & ~weighed.evidence[EACH_PHASE].any(), unbalance, self.unbalance),
            night_ratio=night_ratio,
        )

    def _departures(self, means: SlotMeans, reactive_ratio: Reals, night_ratio: float, usual: UsualLoad) -> Reals:
        """x, as (indicators, subjects). NaN where an indicator has nothing to say."""
        reads_low = (self.fault[EACH_PHASE] + self.fault[LEVEL] < 0) & (self.hours[BY_Q, EACH_PHASE] > 0)
        present_ratio = np.nansum(means.reactive) / max(usual.load.sum(), SMALLEST_LOAD)
        may_follow_load = (night_ratio or present_ratio) >= LAGGING_RATIO
        has_q = ((reactive_ratio >= LEAST_REACTIVE) | reads_low) & may_follow_load
        loads = np.array([np.where(usual.dark, means.active, np.nan), np.where(has_q, np.abs(means.reactive), np.nan)])
        logs = np.log(np.maximum(loads, 1e-3) / np.where(usual.load >= SMALLEST_LOAD, usual.load, np.nan))
        level = np.array([self._level(row) for row in logs])
        by_phase = logs - level[:, None]
        level[BY_Q] -= math.log(night_ratio) if night_ratio >= LAGGING_RATIO else math.nan
        return np.asarray(np.column_stack([by_phase, level if usual.from_history else level * np.nan]) - self.mean)

    def _night_ratio(self, hours: float, active: Reals, reactive: Reals) -> float:
        both = (active > 0) & np.isfinite(reactive)
        if not both.any():
            return self.night_ratio
        now = float(reactive[both].sum() / active[both].sum())
        if now < 0:
            return now  # Q that follows the load never leads, so one slot undoes what earlier ones have shown
        return self.night_ratio + (now - self.night_ratio) * (hours / PRIOR_WEIGHT if self.night_ratio else 1)

    def _level(self, logs: Reals) -> float:
        """The median of the phases that are trusted. Of two that differ, the one nearer the usual is believed."""
        trusted = [log for k, log in enumerate(logs.tolist()) if math.isfinite(log) and k not in self.phase_faults]
        if len(trusted) > 2:
            return float(sorted(trusted)[1])
        return float(min(trusted, key=abs, default=math.nan))

    def _tolerance(self, by_chance: Reals) -> Reals:
        settled = _with_level(PHASE_TOLERANCE + BY_ONE_CUSTOMER * by_chance, max(LEVEL_TOLERANCE, by_chance.min()))
        at_first = _with_level(BY_ONE_CUSTOMER_AT_FIRST * by_chance, LEVEL_AT_FIRST)
        return np.asarray(np.maximum(settled, 2 * np.sqrt(self.variance)) + at_first / (1 + self.hours / PRIOR_WEIGHT))

    def _contradicted(self, active: Reals, verdict: Reals, usual: UsualLoad) -> Mask:
        """Whether P fits better as it is than with the ratio undone.

        Inverters may draw Q on all phases, so a high level also needs P to fit badly. So does a phase in the sun, until
        a night has shown what Q is like without them.
        """
        level = math.exp(self.mean[BY_P, LEVEL])
        as_it_is = usual.misfit(active, level=level)
        margin = P_CONTRADICTS * usual.load
        undone = usual.misfit(active / np.exp(verdict[EACH_PHASE]), level=level)
        all_undone = usual.misfit(active / np.exp(verdict[LEVEL]), level=level)
        gained = nan_to_zero(as_it_is - all_undone).sum()
        level_objects = gained < (margin.sum() if verdict[LEVEL] > 0 else -margin.sum())
        is_untried = usual.sunlit and not self.night_ratio
        phase_objects = undone > as_it_is + (-margin if is_untried else margin)
        return np.asarray(_with_level(phase_objects, level_objects) & (np.abs(verdict) > PHASE_TOLERANCE))

    def _weighed(self, hours: float, verdict: Reals, tolerance: Reals, convincing: Reals, real: Mask) -> "Ratios":
        named = self.fault != 0
        side = np.sign(np.where(self.evidence != 0, self.evidence, verdict))
        # Once a fault is named, the question is whether x lies nearer to it or to zero.
        gained = hours * (side * verdict - np.where(named, np.abs(self.fault) / 2, tolerance))
        weight = np.minimum(
            np.maximum(np.abs(self.evidence) + nan_to_zero(gained), 0), np.where(real, DOUBTFUL, convincing)
        )
        followed = self.fault + nan_to_zero(verdict - self.fault) * min(hours / FAULT_MEMORY, 1) * (gained > 0)
        fault = np.where(named, followed * (weight > 0), nan_to_zero(verdict) * (weight == convincing))
        return replace(self, evidence=nan_to_zero(side) * weight, fault=fault * ~real)

    def _learned(self, hours: float, x: Reals) -> "Ratios":
        """Nothing is learned from a subject that is under suspicion."""
        added = hours * (np.isfinite(x) & (self.evidence == 0))
        total = np.minimum(self.hours + added, LONG_TERM)
        rate = added / (total + PRIOR_WEIGHT)
        x = nan_to_zero(x)
        return replace(
            self, mean=self.mean + rate * x, variance=self.variance + rate * (x**2 - self.variance), hours=total
        )


def _by_one_car(x: Reals, active: Reals) -> Reals:
    """How high one car more than usual would make P's x. Zero where Q speaks, since a car hardly moves that."""
    expected = np.maximum(active / np.exp(x[BY_P, EACH_PHASE]), SMALLEST_LOAD)
    by_phase = np.log1p(CHARGER / expected)
    may_be_a_car = np.isnan(x[BY_Q]) & (x[BY_P] > 0)
    return np.asarray(may_be_a_car * _with_level(by_phase, np.fmin.reduce(by_phase)))


def _with_level(by_phase: NDArray[Any], level: object) -> NDArray[Any]:
    """One value for each subject."""
    return np.array([*by_phase.tolist(), level])
