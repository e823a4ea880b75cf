"""Test a meter's CTs: hold each wiring, with each rival, against the readings.

    every ten minutes    a look: is the reading what history and the recent past expect?
    at a large step      an onset: is the reading the one before, with a fault that has just begun or ended?

The odds are (wirings, rivals). `bank.py` gives the likelihoods, and `zeros.py` judges an input that reads zero.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.diagnosis import odds
from agent.diagnosis.bank import Bank, MeterReading, Restored, mixed
from agent.diagnosis.expected import MeterModel
from agent.diagnosis.wirings import CtWiring
from agent.diagnosis.zeros import Zeros
from agent.loads.history import DAY, HOUR
from agent.network.supply import Supply
from agent.quality import Flag, Reason

FIRST_COSTS = 0.5  # of the usual ones: somebody has just wired the meter
NEW_COSTS = 0.4  # likewise, and nobody has checked it yet
NEW_RESCALED_COST = 3.5  # a wrong ratio in the meter's settings is the commonest mistake then
LARGE_STEP = 0.4  # of a current. Halving or doubling it is the smallest fault that is looked for.
LEAST_STEP = 2.0  # amperes
RESTORED_SD = 0.2  # of a current whose ratio has been undone: half the distance between two ratios
MILDEST_AFTER = 8 * HOUR  # a night with or without a charging car can pass for the mildest ratio, but not more
LEVEL_LASTS = 3 * HOUR  # without history, the load's size is that of the last hours
MISLEADS_AFTER = 0.5 * HOUR  # a fault that has been believed for so long has spoilt the filter's slow states
_UNKNOWN = complex(math.nan, math.nan)


class Verdict(NamedTuple):
    reasons: Mapping[int, Reason] = {}  # for each input whose fault is sure
    flags: tuple[Flag, ...] = ()
    #: The wirings that may hold, with their chances. There are none while the right one is beyond doubt.
    restoring: Phasors | None = None
    chances: Reals = np.ones(1)
    share_sd: Reals | float = 0.0  # by phase: of a restored current, as a share of it


class CtMemory(NamedTuple):
    """What is worth keeping across a restart."""

    wiring: CtWiring  # the one that is named
    dead: Sequence[int] = ()
    cut_off: float | None = None  # amperes, if the meter has shown one
    names: Sequence[str] = ()  # of the states that last for days
    x: Reals = np.zeros(0)
    P: Reals = np.eye(0)


class MeterTest:
    """Inputs and phases are given by their place, which counts from 0."""

    def __init__(self, supply: Supply, ohms: complex) -> None:
        self._bank = Bank(supply, ohms)
        self._wirings = self._bank.wirings
        self._inputs = len(supply.phases)
        self.remember(None)

    def remember(self, memory: CtMemory | None) -> None:
        """Without a memory, it starts afresh."""
        self._zeros = Zeros(self._inputs)
        self._bank.named = 0
        self._unused_memory = memory  # its states wait for the first model
        self._bank.P = np.eye(0)
        costs = FIRST_COSTS * self._wirings.costs
        if memory:
            self._bank.named = self._wirings.nearest(memory.wiring)
            self._zeros.odds = dict.fromkeys(memory.dead, odds.SURE)
            self._zeros.has_cut_off = memory.cut_off is not None
            self._zeros.least_shown = memory.cut_off or self._zeros.least_shown
            costs = self._wirings.costs.copy()
        costs[self._bank.named] = 0
        self._odds: Reals = -costs[:, None] - self._bank.rivals.costs[0]
        self._leader = self._bank.named
        self._held_for = np.zeros(len(costs))  # seconds since each wiring last began
        self._unlooked = math.inf  # seconds
        self._before: MeterReading | None = None
        self._level = math.nan
        self.verdict = self._verdict()
        #: Whether the last reading has proved earlier ones wrong, which a filter may have learned from.
        self.disproves_past = False

    def memory(self) -> CtMemory:
        zeros = self._zeros
        found = CtMemory(self._wirings.each[self._bank.named], zeros.dead, zeros.cut_off if zeros.has_cut_off else None)
        if not len(self._bank.P):
            return self._unused_memory or found
        slot = self._bank.slot
        lasting = np.flatnonzero(slot.lasts > DAY)
        names = [slot.names[k] for k in lasting]
        return found._replace(
            names=names, x=self._bank.X[self._bank.named, lasting], P=self._bank.P[lasting][:, lasting]
        )

    def judge(self, seconds: float, reading: MeterReading, model: MeterModel) -> None:
        """Take in one reading, some seconds after the last. `verdict` then says what is known."""
        self.disproves_past = False
        self._unlooked += seconds
        had_zeros = bool(self._zeros.odds)
        fallen = self._zeros.note(reading.sizes, model.load.tolist())
        before = self._before
        if not all(math.isnan(current.real) for current in reading.currents):
            self._before = reading
        is_look_due = self._unlooked >= odds.LOOK_EVERY
        has_stepped = before is not None and _has_stepped(before, reading)
        if not (is_look_due or has_stepped or fallen or had_zeros != bool(self._zeros.odds)):
            return
        if self._is_testable(reading):
            self._use(model)
            if before and fallen:
                self._weigh_fall(fallen, before, seconds)
            elif before and has_stepped and seconds < odds.LOOK_EVERY:
                self._weigh_onset(before, reading, seconds)
            if is_look_due:
                # Where readings are that far apart, the look itself sees the step, and counts in full.
                self._look(reading, is_news=has_stepped and seconds >= odds.LOOK_EVERY)
        self.verdict = self._verdict()

    def restore(self, currents: Sequence[complex]) -> tuple[Phasors, Reals]:
        """The true currents by the verdict, and the variance that its doubt adds to each part."""
        verdict = self.verdict
        restoring = self._wirings.restoring[:1] if verdict.restoring is None else verdict.restoring
        mean, variance = mixed(restoring, verdict.chances, self._without(self._zeros.doubtful, currents))
        variance[list(self._zeros.odds)] += self._zeros.cut_off**2 / 2
        return mean, variance + np.nan_to_num(verdict.share_sd * np.abs(mean)) ** 2

    @property
    def is_plain(self) -> bool:
        """Whether a reading can be taken as it is."""
        return self.verdict.restoring is None and not self._zeros.odds

    def judge_alone(self, reading: MeterReading, model: MeterModel) -> list[tuple[CtWiring, float]]:
        """For a meter that has just been installed: the chance of each fault from one reading, the likeliest first.

        Mistakes are common then. And one look cannot add up the model's errors, so less is held against a ratio.
        """
        self._bank.doubts_gains = False
        costs = np.where(self._wirings.is_rescaled, NEW_RESCALED_COST, NEW_COSTS * self._wirings.costs)
        self._odds = -costs[:, None] - self._bank.rivals.costs[0]
        self._odds[0] = -self._bank.rivals.costs[0]
        self.judge(math.inf, reading, model)
        return self._chances()

    @property
    def zeros(self) -> Zeros:
        return self._zeros

    def _chances(self) -> list[tuple[CtWiring, float]]:
        """A wiring stands for all that are named in the same words."""
        left = odds.chances(self._odds.max(axis=1))
        found = []
        while left.any():
            alike = self._wirings.like(int(left.argmax()))
            found.append((self._wirings.each[left.argmax()], float(left[alike].sum())))
            left[alike] = 0
        return sorted(found, key=lambda pair: -pair[1])

    # The test

    @staticmethod
    def _without(inputs: Sequence[int], currents: Sequence[complex]) -> list[complex]:
        return [_UNKNOWN if k in inputs else current for k, current in enumerate(currents)]

    def _is_testable(self, reading: MeterReading) -> bool:
        is_known = [not math.isnan(current.real) for current in reading.currents]
        if self._wirings.is_crossed[self._leader]:
            return all(is_known) and not self._zeros.doubtful
        return any(is_known)

    def _use(self, model: MeterModel) -> None:
        bank = self._bank
        bank.use(model)
        memory = self._unused_memory
        self._unused_memory = None
        if memory and set(memory.names) <= set(bank.slot.names):
            at = np.array([bank.slot.names.index(name) for name in memory.names], np.intp)
            bank.X[:, at] = memory.x
            bank.P[np.ix_(at, at)] = memory.P

    def _restored(self, reading: MeterReading) -> Restored:
        """An input that reads zero is left out, since that is no measurement of a current under the cut-off."""
        currents = self._without(list(self._zeros.odds), reading.currents)
        return self._bank.restored(reading._replace(currents=currents), self._level if self._level > 0 else 1.0)

    def _begin(self, evidence: Reals | float) -> None:
        """Any wiring may have begun just now, with the leader's states and rivals."""
        entry = self._odds[self._leader] + (evidence - self._wirings.costs)[:, None]
        is_new = entry.max(axis=1) > self._odds.max(axis=1)
        self._odds = np.maximum(self._odds, entry)
        self._bank.X[is_new] = self._bank.X[self._leader]
        self._held_for[is_new] = 0

    def _rule_out(self, reading: MeterReading) -> None:
        """Some faults cannot be told from what is real here. Those never come near the right wiring's odds."""
        wirings = self._wirings
        model = self._bank.slot.model
        # A phase that has lost a part of its supply does carry less.
        is_excluded = ((wirings.gains > 0) & (wirings.gains < 1))[:, list(reading.cut)].any(axis=1)
        if not model.from_history:
            is_excluded |= wirings.has_wrong_ratio
        # A plant can do anything to all phases alike. Without history, so can the sun.
        may_be_sun = not model.from_history and model.new_roofs.any() and not wirings.is_common[self._bank.named]
        if model.has_plant or may_be_sun:
            is_excluded |= wirings.is_common
        if reading.is_shared:
            is_excluded |= wirings.is_crossed | (np.ptp(np.sign(wirings.gains), axis=1) > 0)
        self._odds[is_excluded] = np.minimum(self._odds[is_excluded], self._odds[0] - 2 * odds.SURE)
        self._odds -= self._odds.max()
        self._leader = int(self._odds.max(axis=1).argmax())

    def _weigh_onset(self, before: MeterReading, reading: MeterReading, seconds: float) -> None:
        likelihood = self._bank.weigh_step(self._restored(reading), self._restored(before), seconds, self._leader)
        self._begin(likelihood - likelihood[self._leader])
        self._rule_out(reading)

    def _weigh_fall(self, fallen: Sequence[int], before: MeterReading, seconds: float) -> None:
        was = self._bank.restored(before, self._level if self._level > 0 else 1.0)
        covariance = self._bank.step_covariance(seconds, self._leader) + np.diag(was.noise)
        self._weigh_zeros([k for k in fallen if k not in before.cut], was.z[0], covariance, was, weight=1.0)

    def _weigh_zeros(
        self, inputs: Sequence[int], predicted: Reals, covariance: Reals, known: Restored, *, weight: float
    ) -> None:
        level = self._level if self._level > 0 else 1.0
        for k in inputs:
            parts = [part for part in (k, k + self._inputs) if known.is_known[part]]
            if parts:
                self._zeros.weigh(k, level * predicted[parts], level**2 * covariance[parts][:, parts], weight)

    def _look(self, reading: MeterReading, *, is_news: bool) -> None:
        bank = self._bank
        seconds = self._unlooked
        self._unlooked = 0.0
        weight = 1.0 if is_news else odds.weight_after(seconds)
        if not bank.slot.model.from_history:
            self._follow_level(reading, seconds)
        if math.isfinite(seconds):
            bank.predict(seconds)
            self._held_for += seconds
            self._begin(0.0)
            self._odds = (self._odds[..., None] - bank.rivals.costs).max(axis=1)
        now = self._restored(reading)
        if now.is_known.any():
            self._odds = bank.update(now, self._odds, weight, self._leader)
            self._rule_out(reading)

        # What the other phases and the past predict for an input that reads zero
        zeros = [k for k in self._zeros.odds if k not in reading.cut]
        if zeros:
            whole = bank.restored(reading, 1.0)
            predicted, covariance = bank.expected(self._leader)
            self._weigh_zeros(zeros, predicted, covariance + np.diag(bank.slot.noise), whole, weight=weight)

    def _follow_level(self, reading: MeterReading, seconds: float) -> None:
        sizes = np.abs(np.nan_to_num(np.array(reading.currents, complex)))
        usual = self._bank.slot.model.load[sizes > 0].sum()
        if usual and sizes.max() > LEAST_STEP:
            kept = math.exp(-seconds / LEVEL_LASTS) if self._level > 0 else 0.0
            self._level = kept * np.nan_to_num(self._level) + (1 - kept) * sizes.sum() / usual

    def _verdict(self) -> Verdict:
        wirings = self._wirings
        by_wiring = self._odds.max(axis=1)
        leader = self._leader
        is_sure = leader > 0 and odds.odds_for(by_wiring, wirings.like(leader)) >= odds.SURE
        if wirings.each[leader].is_mildest and self._held_for[leader] < MILDEST_AFTER:
            is_sure = False
        self._name(leader if is_sure or wirings.like(self._bank.named)[leader] else 0)
        is_in_doubt = np.logaddexp.reduce(by_wiring[1:]) - by_wiring[0] >= odds.POSSIBLE

        reasons = wirings.each[self._bank.named].reasons | dict.fromkeys(self._zeros.dead, Reason.CT_DEAD)
        fits_nothing = self._bank.rivals.is_misfit[self._odds[leader].argmax()]
        flags: tuple[Flag, ...] = ()
        if wirings.is_rescaled[self._bank.named]:
            flags = (Flag.LOAD_UNLIKE_HISTORY,)
        elif fits_nothing or (is_in_doubt and not self._bank.named) or self._zeros.doubtful != self._zeros.dead:
            flags = (Flag.LOAD_UNUSUAL,)
        if not is_in_doubt:
            return Verdict(reasons, flags)

        # If all phases are off alike, the load may really be so. Then the reading stays as it is.
        chances = odds.chances(by_wiring)
        chances[0] += chances[wirings.is_rescaled].sum()
        kept = np.flatnonzero((chances > odds.NEGLIGIBLE) & ~wirings.is_rescaled)
        chances = chances[kept] / chances[kept].sum()
        share_sd = RESTORED_SD * chances @ (np.abs(wirings.gains[kept]) != 1)
        return Verdict(reasons, flags, wirings.restoring[kept], chances, share_sd)

    def _name(self, wiring: int) -> None:
        wirings = self._wirings
        if not wirings.like(self._bank.named)[wiring]:
            was_believed = wirings.each[wiring].reasons and self._held_for[wiring] > MISLEADS_AFTER
            self.disproves_past = bool(was_believed or wirings.is_rescaled[self._bank.named])
        self._bank.named = wiring


def _has_stepped(before: MeterReading, now: MeterReading) -> bool:
    for old, new in zip(before.currents, now.currents, strict=True):
        if math.isnan(new.imag):
            old = old.real
            new = new.real
        step = abs(new - old)
        if step > LEAST_STEP and step > LARGE_STEP * max(abs(old), abs(new)):
            return True
    return False
