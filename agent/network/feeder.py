"""A network as arrays: a tree with its links, names and customers. `reduction.py` builds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals
from agent.network.circuit import Circuit, unit_cases
from agent.network.model import Customer
from agent.network.supply import EVERY_PHASE, PAIRS, SIGNS, Supply, phases_among
from agent.network.sweep import N, Tree

KVA_EACH = 3.0  # customer, of a transformer whose rating is unknown


@dataclass(frozen=True)
class Feeder:
    """A terminal is one phase of one customer. A line that closes a loop ends at a bus of its own, which a link
    joins to the real one."""

    name: str
    supply: Supply
    transformer_kva: float | None
    transformer_ohms: complex | None
    circuit: Circuit
    buses: list[str]
    reported: frozenset[str]  # buses whose voltage is an output
    pairs: Mapping[int, set[int]]  # by bus: the voltages between two phases that somebody has or measures
    distance: Reals  # metres of line from the busbar
    coordinates: Reals  # (buses, 2); NaN where unknown
    bends: Mapping[int, Reals]  # by bus: the coordinates of the merged buses on the way up to its parent
    branch_names: list[str]  # the lowest-rated line of each branch
    ampacity: Reals  # NaN where unknown
    line_bus: dict[str, int]  # lower-case line name -> the bus its current flows to
    customers: list[Customer]  # in the order of their buses
    terminal_customer: Indices
    terminal_bus: Indices
    terminal_phase: Indices  # its place in EVERY_PHASE

    @property
    def tree(self) -> Tree:
        return self.circuit.tree

    @property
    def end(self) -> Indices:
        return self.tree.end

    @property
    def nominal_voltage(self) -> float:
        return self.supply.voltage

    @property
    def likely_transformer_ohms(self) -> complex:
        """Those of a typical transformer, where the network gives none."""
        if self.transformer_ohms is not None:
            return self.transformer_ohms
        return self.supply.transformer_ohms(self.transformer_kva or 25 + KVA_EACH * len(self.customers))

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {name.lower(): index for index, name in enumerate(self.buses)}

    @cached_property
    def customer_index(self) -> dict[str, int]:
        return {customer.name.lower(): index for index, customer in enumerate(self.customers)}

    @cached_property
    def terminal_share(self) -> Reals:
        """The part of its customer's power that each terminal carries."""
        return 1.0 / np.bincount(self.terminal_customer)[self.terminal_customer]

    @cached_property
    def terminal_signs(self) -> Reals:
        """(terminals, live conductors)."""
        return np.asarray(SIGNS[self.terminal_phase, : len(self.supply.phases)], float)

    @cached_property
    def terminal_nominal(self) -> Phasors:
        return self.terminal_signs @ self.supply.phasors

    def conductors_at(self, bus: int) -> list[int]:
        """The live ones."""
        is_present = self.tree.conductors[bus].tolist()
        return [phase for phase in self.supply.phases if is_present[phase - 1]]

    def phases_at(self, bus: int) -> list[int]:
        """Those whose voltage is estimated."""
        live = self.conductors_at(bus)
        if not self.supply.neutral:
            return [*phases_among(live, family=PAIRS)]
        if bus in self.pairs:
            return [*live, *phases_among(live, family=sorted(self.pairs[bus]))]
        return live

    def below(self, bus: int) -> Mask:
        """The terminals that the tree feeds through a bus."""
        return np.asarray((self.terminal_bus >= bus) & (self.terminal_bus < self.end[bus]))

    @cached_property
    def ties(self) -> list[tuple[int, int]]:
        """For each loop, the end of the line that closes it, and the real bus there."""
        ends = zip(self.circuit.links.start.tolist(), self.circuit.links.end.tolist(), strict=True)
        return list(dict.fromkeys((start, end) for start, end in ends if start != end))

    @cached_property
    def shunt_buses(self) -> Indices:
        links = self.circuit.links
        return np.asarray(links.start[links.start == links.end])

    @cached_property
    def _ways_to_ties(self) -> tuple[Mask, Mask]:
        """(buses, ties), for each of a tie's ends: whether the tree reaches it through a bus."""
        first, second = np.array(self.ties, np.intp).reshape(-1, 2).T
        buses = np.arange(len(self.buses))
        return self.tree.above(buses, first), self.tree.above(buses, second)

    @cached_property
    def on_loop(self) -> Mask:
        """For each bus, whether the branch that feeds it is part of a loop."""
        return np.asarray(np.not_equal(*self._ways_to_ties).any(axis=1))

    @cached_property
    def bypassed(self) -> Mask:
        """For each bus, whether some of what lies below it is also fed by a way that avoids it."""
        tie_ends = np.array(self.ties, np.intp).reshape(-1, 2)
        ends_at_bus = (tie_ends == np.arange(len(self.buses))[:, None, None]).any(axis=2)
        one_end_lies_below = np.not_equal(*self._ways_to_ties)
        return np.asarray((one_end_lies_below & ~ends_at_bus).any(axis=1))

    def feeds(self, upper: str, lower: str) -> bool:
        """Whether one bus is the other, or is its only way to the busbar."""
        first = self.bus_index[upper.lower()]
        other = self.bus_index[lower.lower()]
        if first == other:
            return True
        return bool(first < other < self.end[first] and not self.bypassed[first])

    def highest_apart(self, bus: int, others: Indices) -> int:
        """The bus nearest the busbar, on the way to this one, that feeds none of the others. It is never the busbar."""
        while True:
            parent = int(self.tree.parent[bus])
            if parent == 0 or self.tree.above(np.array([parent]), others).any():
                return bus
            bus = parent

    @cached_property
    def _link_currents(self) -> Phasors:
        """(links, terminals), per ampere."""
        circuit = self.circuit
        nothing = np.zeros((N + 1, 1))
        draws = (circuit.draws(self.terminal_bus, self.terminal_phase, u) for u in unit_cases(len(self.terminal_bus)))
        return np.hstack([circuit.solve(some, nothing).links for some in draws])

    def carried(self, buses: Indices, conductors: Indices) -> Phasors:
        """(branches, terminals): the current into each bus on a live conductor (0 to 2), per ampere drawn."""
        in_tree = self.circuit.bibc(buses, conductors, self.terminal_bus, self.terminal_phase)
        if not self.on_loop[buses].any():
            return in_tree
        return np.asarray(in_tree + self.circuit.through_links(buses, conductors) @ self._link_currents)

    def routes(self, terminals: Indices) -> Reals:
        """(buses, terminals): the part of each one's current that takes the branch into each bus."""
        buses = np.arange(len(self.buses))
        shares = self.tree.above(buses, self.terminal_bus[terminals]).astype(np.float32)
        looped = buses[self.on_loop]
        if not len(looped):
            return shares
        for conductor in range(N):
            own = SIGNS[self.terminal_phase[terminals], conductor] > 0
            carried = self.carried(looped, np.full_like(looped, conductor))
            shares[np.ix_(looped, own)] = carried[:, terminals[own]].real
        return shares

    def share_through(self, bus: int, phase: int) -> Reals:
        """The part of each customer's power that flows into a bus on a phase (1 to 3). Bus 0 is the busbar."""
        amperes = self.carried(np.array([bus]), np.array([phase - 1]))[0]
        # P = Re(V I*), where one watt at a terminal draws 1 / V* there
        watts = (self.supply.phasors[phase - 1] * amperes.conj() / self.terminal_nominal).real
        return np.asarray(np.bincount(self.terminal_customer, watts * self.terminal_share, len(self.customers)), float)

    def amperes_through(self, bus: int) -> Phasors:
        """(phases, customers): the amperes of P + jQ that a meter on the branch into a bus shows, per VA drawn."""
        conductors = np.arange(len(self.supply.phases))
        amperes = self.carried(np.full_like(conductors, bus), conductors)
        # S = V I*, where one VA at a terminal draws 1 / V* there
        by_terminal = self.supply.phase_frames[:, None] * amperes.conj() / self.terminal_nominal * self.terminal_share
        by_customer = np.zeros((len(self.customers), len(conductors)), complex)
        np.add.at(by_customer, self.terminal_customer, by_terminal.T)
        return by_customer.T

    def shunts_through(self, bus: int) -> Phasors:
        """The same for all the shunts beyond it, at nominal voltage."""
        links = self.circuit.links
        conductors = np.arange(len(self.supply.phases))
        volts = np.pad(self.supply.phasors, (0, N + 1 - len(conductors)))
        across = volts[links.start_conductor] - volts[links.end_conductor]
        drawn = np.divide(across, links.ohms, out=np.zeros_like(across), where=links.start == links.end)
        amperes = self.circuit.through_links(np.full_like(conductors, bus), conductors) @ drawn
        return np.asarray(self.supply.phase_frames * amperes.conj())

    @cached_property
    def outgoing(self) -> Indices:
        """For each bus, the first bus of the outgoing feeder that it is on; 0 for the busbar."""
        first = np.zeros(len(self.buses), np.intp)
        for bus in np.flatnonzero(self.tree.parent == 0)[1:]:
            first[bus : self.end[bus]] = bus
        return first

    def connected(self) -> set[tuple[str, int]]:
        """Each bus and phase that supplies a customer."""
        return {(customer.bus, phase) for customer in self.customers for phase in customer.phases}

    def customers_of(self, terminals: Mask) -> tuple[str, ...]:
        return tuple(self.customers[k].name for k in np.unique(self.terminal_customer[terminals]))

    def terminal_phases(self, terminals: Indices) -> list[int]:
        return [EVERY_PHASE[k] for k in self.terminal_phase[terminals].tolist()]
