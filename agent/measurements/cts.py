"""Watch a meter's current transformers for lasting faults.

`ct_symptoms.py` judges each reading for a dead or a reversed CT, and `ct_ratio.py` each slot for a wrong ratio.
"""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, isnan, nan
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals, nan_to_zero
from agent.measurements.ct_ratio import EACH_PHASE, LEVEL, SMALLEST_LOAD, Ratios, SlotMeans
from agent.measurements.ct_symptoms import CtCurrent, Symptoms, SymptomTests
from agent.measurements.reading import CHANNELS, PHASE_CHANNELS, Reading
from agent.measurements.reports import Reported
from agent.measurements.usual import UsualLoad
from agent.quality import Reason

SUDDEN_FAULTS = (Reason.CT_DEAD, Reason.CT_REVERSED)
REVERSED = SUDDEN_FAULTS.index(Reason.CT_REVERSED)
SURE_AFTER = 900.0  # seconds; recovery takes as long as the fault has lasted, up to this
FEWEST_READINGS = 3
REACTIVE_MEMORY = 3 * 3600.0  # seconds
_NOT_JUDGED = CtCurrent(nan, nan, nan)
_NO_SUPPLY = CtCurrent(0.0, 0.0, 0.0)


def spoiled_by_cts(faults: Mapping[int, Reason], values: Reading) -> dict[int, Reason]:
    """Those of a reading's channels that the meter works out from faulty CTs, each with the reason."""
    names = {f"{kind}{phase + 1}": reason for phase, reason in faults.items() for kind in "ipq"}
    names |= {kind: reason for reason in faults.values() for kind in "pq"}
    return {k: names[name] for k, name in enumerate(CHANNELS) if name in names and not isnan(values[k])}


def _without(reported: Sequence[Reported], currents: Sequence[CtCurrent]) -> list[CtCurrent]:
    """What the CTs would show if those who report drew what they usually do. The size stays as measured."""
    return [
        CtCurrent(current.active - each.active, current.reactive - each.reactive, current.size)
        for current, each in zip(currents, reported, strict=True)
    ]


@dataclass(frozen=True)
class CtMemory:
    suspicion: Reals  # (SUDDEN_FAULTS, phases): seconds for which it has looked so
    named: Mask  # (SUDDEN_FAULTS, phases)
    reactive_ratio: Reals  # by phase: recent Q over the usual load; zero until it is known
    ratios: Ratios

    @classmethod
    def unknown(cls, phases: int) -> "CtMemory":
        shape = len(SUDDEN_FAULTS), phases
        return cls(np.zeros(shape), np.zeros(shape, bool), np.zeros(phases), Ratios.unknown(phases))

    @cached_property
    def suspects(self) -> bool:
        """Whether a CT may be dead or reversed."""
        return bool(self.suspicion.any())


@dataclass(slots=True)
class _Sums:
    """For the means of one phase in one slot: each value times the seconds for which it was known, and those."""

    active: float = 0.0
    active_seconds: float = 0.0
    reactive: float = 0.0
    reactive_seconds: float = 0.0
    volts: float = 0.0
    volts_seconds: float = 0.0

    def add(self, seconds: float, current: CtCurrent, volts: float) -> None:
        if not isnan(current.active):
            self.active += seconds * current.active
            self.active_seconds += seconds
        if not isnan(current.reactive):
            self.reactive += seconds * current.reactive
            self.reactive_seconds += seconds
        if not isnan(volts):
            self.volts += seconds * volts
            self.volts_seconds += seconds

    @property
    def longest(self) -> float:
        return max(self.active_seconds, self.reactive_seconds, self.volts_seconds)

    def means(self) -> list[float]:
        """In the order of `SlotMeans`."""
        return [
            self.active / self.active_seconds if self.active_seconds else nan,
            self.reactive / self.reactive_seconds if self.reactive_seconds else nan,
            self.volts / self.volts_seconds if self.volts_seconds else nan,
        ]


class _Waiting(NamedTuple):
    """One phase of a reading that customers' reports may yet explain."""

    clock: float
    seconds: float
    current: CtCurrent
    volts: float


class CtWatch:
    """Phases are given by their place, which counts from 0."""

    def __init__(self, phases: int) -> None:
        self._channels = PHASE_CHANNELS[:phases]
        self.memory = CtMemory.unknown(phases)
        self._tests: SymptomTests | None = None  # of the slot that is being summed
        self._before = [_NO_SUPPLY] * phases
        self._sums = [_Sums() for _ in range(phases)]
        self._looked_reversed = [0.0] * phases  # seconds without a break
        self._waiting = [deque[_Waiting]() for _ in range(phases)]
        self._clock = 0.0  # of those

    def remember(self, memory: CtMemory | None) -> None:
        """Without a memory, it starts afresh."""
        self.memory = memory or CtMemory.unknown(len(self._channels))
        if self._tests:
            self._tests = SymptomTests(self._tests.usual, self.memory.reactive_ratio, self.memory.ratios.night_ratio)

    def begin(self, usual: UsualLoad) -> bool:
        """Say which slot the next reading lies in. True if earlier readings have just proved to be wrong."""
        was_named = self.memory.ratios.fault != 0
        if self._tests and self._tests.usual.slot != usual.slot:
            self._close_slot(self._tests.usual)
        self._tests = SymptomTests(usual, self.memory.reactive_ratio, self.memory.ratios.night_ratio)
        is_named = self.memory.ratios.fault != 0
        return bool((is_named & ~was_named)[EACH_PHASE].any() or (was_named & ~is_named)[LEVEL])

    def _close_slot(self, usual: UsualLoad) -> None:
        memory = self.memory
        longest = max(sums.longest for sums in self._sums)
        means = SlotMeans(*np.array([sums.means() for sums in self._sums]).T)
        self._sums = [_Sums() for _ in self._sums]

        rate = np.where(memory.reactive_ratio != 0, min(longest / REACTIVE_MEMORY, 1), 1)
        present_ratio = means.reactive / np.maximum(usual.load, SMALLEST_LOAD)
        reactive_ratio = memory.reactive_ratio + rate * nan_to_zero(present_ratio - memory.reactive_ratio)
        ratios = memory.ratios.after(min(longest / 3600, 0.5), means, reactive_ratio, usual)
        self.memory = replace(memory, reactive_ratio=reactive_ratio, ratios=ratios)

    def faults(
        self,
        seconds: float,
        values: Reading,
        volts: Sequence[float],
        *,
        dead: Collection[int],
        cut: Collection[int],
        reported: Sequence[Reported] = (),
    ) -> dict[int, Reason]:
        """The reason for each phase of a reading that is to be left out.

        A phase that is `dead` at the meter is not judged. One that is `cut` somewhere beyond may well carry less.
        """
        assert self._tests is not None
        if dead:
            volts = [nan if k in dead else each for k, each in enumerate(volts)]
        now = self._currents(values, volts, with_reactive=self._tests.usual.q_follows_load)
        before = self._before
        self._before = [_NO_SUPPLY if k in dead else each for k, each in enumerate(now)] if dead else now
        wrong_ratios = self.memory.ratios.phase_faults
        if not (self.memory.suspects or wrong_ratios or cut) and self._tests.is_ordinary(now):
            self._looked_reversed = [0.0] * len(now)
            self._add(seconds, now, volts, reported)
            return {}

        of_dead = self._tests.of_dead(now, unsure=[k for k, each in enumerate(reported) if each.age or each.active < 0])
        for k in cut:
            of_dead[k] = of_dead[k]._replace(faulty=False, healthy=True)
        of_reversed = self._tests.of_reversed(now, before)
        if reported:
            of_rest = self._tests.of_reversed(_without(reported, now), _without(reported, before))
            of_reversed = self._unexplained(seconds, of_reversed, of_rest, reported)
        named = self._named(seconds, [of_dead, of_reversed])

        # The slot's means are of working CTs, and of reversed ones turned round.
        working = list(now)
        for k, current in enumerate(now):
            if of_reversed[k].faulty and named.get(k) == Reason.CT_REVERSED:
                working[k] = CtCurrent(-current.active, -current.reactive, current.size)
            elif k in named or k in cut:
                working[k] = _NOT_JUDGED
        self._add(seconds, working, volts, reported)

        found = {k: Reason.CT_RATIO for k, log_ratio in wrong_ratios.items() if log_ratio > 0 or k not in cut}
        return {k: reason for k, reason in (found | named).items() if k not in dead}

    def _currents(self, values: Reading, volts: Sequence[float], *, with_reactive: bool) -> list[CtCurrent]:
        currents = []
        for channels, voltage in zip(self._channels, volts, strict=True):
            active = values[channels.watts] / voltage
            reactive = values[channels.vars] / voltage
            size = abs(values[channels.amperes])
            if isnan(size) or isnan(voltage):
                size = hypot(active, reactive)
            currents.append(CtCurrent(active, reactive if with_reactive else nan, size))
        return currents

    def _unexplained(
        self, seconds: float, of_whole: Sequence[Symptoms], of_rest: Sequence[Symptoms], reported: Sequence[Reported]
    ) -> list[Symptoms]:
        """A CT must look reversed with and without the reports, and until each customer has reported again."""
        found = []
        for k, (whole, rest) in enumerate(zip(of_whole, of_rest, strict=True)):
            faulty = whole.faulty and rest.faulty
            may_yet_be_reported = reported[k].age > self._looked_reversed[k] and not self.memory.named[REVERSED, k]
            self._looked_reversed[k] = self._looked_reversed[k] + seconds if faulty else 0.0
            healthy = not faulty and (whole.healthy or rest.healthy)
            found.append(whole._replace(faulty=faulty and not may_yet_be_reported, healthy=healthy))
        return found

    def _add(
        self, seconds: float, currents: Sequence[CtCurrent], volts: Sequence[float], reported: Sequence[Reported]
    ) -> None:
        if reported:
            self._add_the_rest(seconds, _without(reported, currents), volts, reported)
            return
        for sums, current, voltage in zip(self._sums, currents, volts, strict=True):
            sums.add(seconds, current, voltage)

    def _add_the_rest(
        self, seconds: float, rest: Sequence[CtCurrent], volts: Sequence[float], reported: Sequence[Reported]
    ) -> None:
        """A reading waits until each customer has reported again.

        If the reports then depart by more than a phase's whole usual load, their own error and losses drown the rest.
        The phases are held against each other, so none is judged then.
        """
        assert self._tests is not None
        self._clock += seconds
        is_drowned = any(abs(each.active) > load for each, load in zip(reported, self._tests.usual.load, strict=True))
        for k, waiting in enumerate(self._waiting):
            waiting.append(_Waiting(self._clock, seconds, rest[k], volts[k]))
            if is_drowned:
                waiting.clear()
            while waiting and self._clock - waiting[0].clock >= reported[k].age:
                first = waiting.popleft()
                self._sums[k].add(first.seconds, first.current, first.volts)

    def _named(self, seconds: float, symptoms: Sequence[Sequence[Symptoms]]) -> dict[int, Reason]:
        """`symptoms` has a row for each of SUDDEN_FAULTS.

        A suspicion fades by itself. Once it is sure, only healthy readings end it.
        """
        if not self.memory.suspects and not any(each.faulty for row in symptoms for each in row):
            return {}
        faulty, plainly, lasting, healthy = np.moveaxis(np.array(symptoms), -1, 0)
        suspicion = self.memory.suspicion
        named = self.memory.named
        grows = faulty & (named | plainly | lasting)
        fades = healthy | (suspicion < SURE_AFTER)
        change = np.where(grows, min(seconds, SURE_AFTER / FEWEST_READINGS), np.where(fades, -seconds, 0))
        suspicion = (suspicion + change).clip(0, SURE_AFTER)
        named = (named | (grows & plainly) | (suspicion == SURE_AFTER)) & (suspicion > 0)
        self.memory = replace(self.memory, suspicion=suspicion, named=named)
        return {phase: SUDDEN_FAULTS[fault] for fault, phase in np.argwhere(named).tolist()}
