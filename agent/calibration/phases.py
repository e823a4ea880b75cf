"""Each single-phase customer's probability of being on each phase, from the records and all the evidence."""

from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np

from agent.arrays import Mask, Reals
from agent.network.doubt import WRONG_PHASE
from agent.network.feeder import Feeder
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.network.spurs import find_groups, with_phases
from agent.network.supply import EVERY_PHASE, family_of

EvidenceSource = Literal["power", "voltage", "neighbours", "energy"]
SUREST = 0.999
SUREST_WITHOUT_METER = 0.9  # neighbours without a meter can pass for each other
OPEN_BELOW = 0.7
MOVES_AT = 1.5  # times as likely as the recorded phase
RECORDS_WORTH = 5  # customers: the weight of the usual share of wrong records, against this site's own


class PhaseProbabilities:
    """Arrays are by customer, in the feeder's order, and by EVERY_PHASE. A group shares its evidence."""

    def __init__(self, records: Network) -> None:
        self.groups = find_groups(records)
        customers = build_feeder(records).customers
        self._place = {customer.name: k for k, customer in enumerate(customers)}
        self._group_of = np.arange(len(customers))
        self._recorded = np.array([[phase in c.phases for phase in EVERY_PHASE] for c in customers])
        self._stated = self._recorded / self._recorded.sum(axis=1, keepdims=True)
        self._possible = self._recorded.copy()
        self.movable = np.zeros(len(customers), bool)
        for group in self.groups:
            members = [self._place[name] for name in group.customers]
            possible = np.isin(EVERY_PHASE, group.phases)
            family = np.isin(EVERY_PHASE, family_of(group.phases[0]))
            stated = np.zeros(len(EVERY_PHASE))
            stated[family] = np.mean([customers[k].phase_probability or self._stated[k, family] for k in members], 0)
            stated[~possible] = 0
            self._stated[members] = stated / stated.sum() if stated.any() else possible / possible.sum()
            self._group_of[members] = members[0]
            self._possible[members] = possible
            self.movable[members] = True
        self._prior = self._stated
        self._hedged = np.full(len(customers), -1)
        self.evidence: dict[EvidenceSource, Reals] = {}
        self._has_own = np.zeros(len(customers), bool)

    def weigh(self, source: EvidenceSource, log_likelihood: Reals, *, own: Mask | None = None) -> None:
        """`own` marks the customers whose own meter gave this evidence."""
        total = np.zeros_like(log_likelihood)
        np.add.at(total, self._group_of, log_likelihood)
        self.evidence[source] = total[self._group_of]
        if own is not None:
            self._has_own |= np.isin(self._group_of, self._group_of[own])
            self._learn_how_good_the_records_are()

    def _learn_how_good_the_records_are(self) -> None:
        """If the metered customers' records prove mostly right, or mostly wrong, so are the others."""
        doubted = self.movable & np.isclose(self._stated.max(axis=1), 1 - WRONG_PHASE, atol=0.01)
        tested = doubted & self._has_own
        wrong = (1 - self.probability()[tested][self._recorded[tested]]).sum()
        by_chance = 1 - 1 / self._possible.sum(axis=1).max()
        share = min((wrong + RECORDS_WORTH * WRONG_PHASE) / (tested.sum() + RECORDS_WORTH), by_chance)
        others = self._possible & ~self._recorded
        on_each_other = share / np.maximum(others.sum(axis=1, keepdims=True), 1)
        learned = np.where(others, on_each_other, 0)
        learned[self._recorded] = 1 - share
        self._prior = np.where(doubted[:, None], learned, self._stated)

    def probability(self, without: EvidenceSource | None = None) -> Reals:
        with np.errstate(divide="ignore"):
            logs = np.log(self._prior) + sum(part for source, part in self.evidence.items() if source != without)
        odds = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    def expected_shares(self) -> Reals:
        return np.where(self.movable[:, None], self.probability(), self._stated)

    def chosen(self) -> Mask:
        best = (self.probability() * np.where(self._recorded, MOVES_AT, 1)).argmax(axis=1)
        best = np.where(self._hedged < 0, best, self._hedged)
        return np.where(self.movable[:, None], best[:, None] == np.arange(len(EVERY_PHASE)), self._recorded)

    def hedge(self, feeder: Feeder, voltage: Reals) -> None:
        """Where the phase stays open, choose the one whose voltage is expected to be nearest to the true one."""
        probability = self.probability()
        for k in np.flatnonzero(self.movable & (probability.max(axis=1) < OPEN_BELOW)):
            terminals = np.flatnonzero(feeder.terminal_customer == self._group_of[k])
            phases = feeder.terminal_phase[terminals]
            volts = voltage[:, terminals]
            apart = np.abs(volts[..., None] - volts[:, None]).mean(axis=0)
            expected_error = apart @ probability[k, phases]
            self._hedged[k] = phases[expected_error.argmin()]

    def used(self, feeder: Feeder) -> Reals:
        """Each terminal's share of its customer's power, in a feeder with every choice."""
        chosen = self.chosen()
        return np.asarray((chosen / chosen.sum(axis=1, keepdims=True))[feeder.terminal_customer, feeder.terminal_phase])

    def applied(self, network: Network) -> Network:
        probability = self.probability()
        chosen = np.take(EVERY_PHASE, self.chosen().argmax(axis=1))
        # Some doubt always stays, unless the records had none.
        even = (self._prior > 0) / (self._prior > 0).sum(axis=1, keepdims=True)
        kept = np.where(self._has_own, SUREST, SUREST_WITHOUT_METER)[:, None]
        surplus = np.maximum(probability.max(axis=1, keepdims=True) - kept, 0)
        surplus /= np.maximum(probability.max(axis=1, keepdims=True) - even.max(axis=1, keepdims=True), 1e-9)
        stated = probability + surplus * (even - probability)
        stated = np.add(*np.hsplit(stated, 2)).round(4).tolist()  # each customer has only one family of phases
        moved = with_phases(network, {group: int(chosen[self._place[group.customers[0]]]) for group in self.groups})
        customers = []
        for customer in moved.customers:
            k = self._place[customer.name]
            if self.movable[k]:
                customer = replace(customer, phase_probability=cast(Any, tuple(stated[k])))
            customers.append(customer)
        return replace(moved, customers=tuple(customers))
