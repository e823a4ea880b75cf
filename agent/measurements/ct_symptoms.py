"""Whether one reading shows the symptoms of a dead or a reversed CT.

PV turns P round and mostly leaves Q alone, while a reversed CT turns both at once. So Q is the evidence, and P must
not speak against it. Where there is no Q to speak of, P is the evidence, but only in the dark.

A value that is unknown is NaN, so every comparison with it is false.
"""

from collections.abc import Collection, Sequence
from math import inf, isnan, nan
from typing import NamedTuple, TypeVar

from agent.arrays import Reals
from agent.measurements.ct_ratio import LAGGING_RATIO, SMALLEST_LOAD
from agent.measurements.usual import UsualLoad

NO_CURRENT = 0.02  # of the usual load
EXACTLY_NONE = 0.1  # amperes
READS_ZERO = 0.02  # amperes. Where Q is near zero, PV takes a current under EXACTLY_NONE now and then.
#: Q is evidence if it has lately been this share of the load. Leading loads are mostly standby, whose Q wavers more.
LAGGING_Q = 0.12
LEADING_Q = -0.25
STANDING_LEAD = 0.25  # amperes for each home: the capacitors of its idle electronics, at about 60 var
CLEAR = 0.3  # of the expected Q, either way
EXPORT = 0.2  # of the usual load
SOME_Q = 0.03  # likewise
P_DISAGREES = 0.1  # likewise
STEADY_Q = 0.6  # of the Q of the reading before
MIRRORED = 0.35  # the most that a reading and the one before may add up to, of their difference
Load = TypeVar("Load", float, Reals)


class CtCurrent(NamedTuple):
    """What one CT shows, in amperes."""

    active: float
    reactive: float
    size: float


class Symptoms(NamedTuple):
    """Of one fault, on one phase."""

    faulty: bool
    plainly: bool  # if it is faulty: nothing else would explain this reading
    lasting: bool  # if it is faulty: enough such readings in a row prove the fault
    healthy: bool


class _UsualPhase(NamedTuple):
    load: float
    daily_load: float
    most_generation: float

    def misfit(self, active: float) -> float:
        """`UsualLoad.misfit` for one phase."""
        return max(active - self.load, self.load - self.most_generation - active, 0)


def least_current(daily_load: Load) -> Load:
    """Less than this is none."""
    return NO_CURRENT * daily_load + EXACTLY_NONE / 2


class SymptomTests:
    """For the readings of one meter in one slot."""

    def __init__(self, usual: UsualLoad, reactive_ratio: Reals, night_ratio: float) -> None:
        """`reactive_ratio` is each phase's recent Q over the usual load, or zero until that is known."""
        self.usual = usual
        self._may_lead = usual.sunlit and night_ratio < LAGGING_RATIO
        self._ratios: list[float] = reactive_ratio.tolist()
        self._phases = list(
            map(_UsualPhase, usual.load.tolist(), usual.daily_load.tolist(), usual.most_generation.tolist())
        )
        self._has_past = usual.from_history and all(self._ratios)
        self._least = [least_current(phase.daily_load) for phase in self._phases]
        loads = [max(phase.load, 0) for phase in self._phases]
        self._usual_q = list(map(_expected_reactive, self._phases, self._ratios, loads))
        self._least_active = 0.0 if usual.dark else -inf

    def is_ordinary(self, now: Sequence[CtCurrent]) -> bool:
        """A short cut: no CT looks faulty if each has current, no Q has turned, and nothing exports in the dark."""
        for current, least, usual_q in zip(now, self._least, self._usual_q, strict=True):
            if current.size < least or current.reactive / usual_q < -CLEAR or current.active < self._least_active:
                return False
        return self._has_past

    def _level(self, now: Sequence[CtCurrent]) -> float:
        """What the usual load is multiplied by. Without history, its size is taken from the reading."""
        if self.usual.from_history:
            return 1.0
        measured = sum(_or_zero(current.size) for current in now)
        return measured / max(sum(phase.load for phase in self._phases), 1e-9)

    def of_dead(self, now: Sequence[CtCurrent], *, unsure: Collection[int]) -> list[Symptoms]:
        """PV can take a current through zero, but not hold it there. So can a customer on a phase that is `unsure`."""
        level = self._level(now)
        found = []
        for k, (current, phase) in enumerate(zip(now, self._phases, strict=True)):
            least = least_current(level * phase.daily_load)
            faulty = current.size < least and level * phase.load >= SMALLEST_LOAD
            plainly = (self.usual.dark and k not in unsure) or current.size < READS_ZERO
            healthy = current.size > 2 * least or phase.daily_load < SMALLEST_LOAD / 2
            found.append(Symptoms(faulty, plainly, faulty, healthy))
        return found

    def of_reversed(self, now: Sequence[CtCurrent], before: Sequence[CtCurrent]) -> list[Symptoms]:
        """`before` is the reading before, with zeros where there was no supply."""
        usual = self.usual
        level = self._level(now)
        ratios = self._known_ratios(now)
        loads = [max(level * phase.load, 0) for phase in self._phases]  # on a loop, the flow may run against a line
        expected = list(map(_expected_reactive, self._phases, ratios, loads))

        upright = []
        by_q = []
        by_p = []
        faulty = []
        for k, (current, phase, load, usual_q) in enumerate(zip(now, self._phases, loads, expected, strict=True)):
            # In the sun, the Q that is expected may be inverters'. When they stop, the homes' own lead shows.
            may_be_idle = self._may_lead and abs(current.reactive) < STANDING_LEAD * usual.customers[k]
            p_disagrees = phase.misfit(-current.active) > phase.misfit(current.active) + P_DISAGREES * phase.load
            upright.append(current.reactive / usual_q > CLEAR)
            by_q.append(current.reactive / usual_q < -CLEAR and not (p_disagrees or may_be_idle))
            by_p.append(usual.dark and current.active < -EXPORT * load and not current.reactive > SOME_Q * load)
            faulty.append((by_q[-1] or by_p[-1]) and load >= SMALLEST_LOAD)

        # Inverters and plants can turn Q too, but they do it on all phases, or bit by bit.
        on_all = all(faulty)
        is_mirrored = _is_mirrored(now, before)
        another_is_steady = any(
            is_upright and not abs(new.reactive) < STEADY_Q * abs(old.reactive)
            for is_upright, new, old in zip(upright, now, before, strict=True)
        )
        found = []
        for k, current in enumerate(now):
            after_gap = before[k].size == 0  # somebody may have worked on the meter
            was_upright = before[k].reactive / expected[k] > CLEAR
            turned_at_once = by_q[k] and another_is_steady and (was_upright or after_gap)
            exports_in_the_dark = by_p[k] and (usual.from_history or not on_all)
            rewired = after_gap and on_all and usual.from_history
            looks_right = current.reactive / expected[k] > CLEAR / 3 or (usual.dark and current.active > 0)
            symptoms = Symptoms(
                faulty=faulty[k],
                plainly=turned_at_once or exports_in_the_dark or is_mirrored or rewired,
                lasting=by_q[k] and any(upright) and ratios[k] > 2 * LAGGING_Q,
                healthy=looks_right and not faulty[k],
            )
            found.append(symptoms)
        return found

    def _known_ratios(self, now: Sequence[CtCurrent]) -> list[float]:
        """Where a phase has no past, the median of the phases stands in for it."""
        if all(self._ratios):
            return self._ratios
        present = sorted(
            _or_zero(current.reactive) / max(phase.load, SMALLEST_LOAD)
            for current, phase in zip(now, self._phases, strict=True)
        )
        return [ratio or present[len(present) // 2] for ratio in self._ratios]


def _expected_reactive(phase: _UsualPhase, ratio: float, load: float) -> float:
    """NaN where there is too little to be evidence."""
    amperes = ratio * max(phase.load, SMALLEST_LOAD)
    if LEADING_Q * load - 0.1 <= amperes <= LAGGING_Q * load + 0.1:
        return nan
    return amperes


def _is_mirrored(now: Sequence[CtCurrent], before: Sequence[CtCurrent]) -> bool:
    """Whether the whole reading is nearly the negative of the one before."""
    total = 0.0
    difference = 0.0
    for new, old in zip(now, before, strict=True):
        new_phasor = complex(new.active, _or_zero(new.reactive))
        old_phasor = complex(old.active, _or_zero(old.reactive))
        total += abs(old_phasor + new_phasor)
        difference += abs(old_phasor - new_phasor)
    return total < MIRRORED * difference


def _or_zero(value: float) -> float:
    return 0.0 if isnan(value) else value
