"""A network as arrays: a tree in which buses that matter to nobody are merged away."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals
from agent.network.model import NEUTRAL, Customer, Line, Network
from agent.network.supply import Supply
from agent.network.topology import Walk, walk

SOLID_EARTH = 1e-6  # ohms


@dataclass(frozen=True)
class Tree:
    """Buses in depth-first order. Row `b` describes bus `b` and the branch that feeds it; row 0 is the root."""

    parent: Indices
    impedance: Phasors  # (buses, 4, 4) ohms; zero for a conductor that is absent
    conductors: Mask  # (buses, 4)
    earth: Phasors  # siemens from neutral to earth


@dataclass(frozen=True)
class Feeder:
    """The tree with its names and customers. A terminal is one phase of one customer."""

    name: str
    supply: Supply
    transformer_kva: float | None
    tree: Tree
    buses: list[str]
    reported: frozenset[str]  # buses whose voltage is an output
    distance: Reals  # metres of line from the busbar
    branch_names: list[str]  # the lowest-rated line of each branch
    ampacity: Reals  # NaN where unknown
    line_bus: dict[str, int]  # lower-case line name -> the bus its current flows to
    customers: list[Customer]  # in the order of their buses
    terminal_customer: Indices
    terminal_bus: Indices
    terminal_phase: Indices  # 0 to 2

    @property
    def nominal_voltage(self) -> float:
        return self.supply.voltage

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {name.lower(): index for index, name in enumerate(self.buses)}

    @cached_property
    def customer_index(self) -> dict[str, int]:
        return {customer.name.lower(): index for index, customer in enumerate(self.customers)}

    @cached_property
    def end(self) -> Indices:
        """Buses `b` up to `end[b]` are bus `b` and all that it feeds."""
        end = np.arange(1, len(self.buses) + 1)
        for bus in range(len(end) - 1, 0, -1):
            parent = self.tree.parent[bus]
            end[parent] = max(end[parent], end[bus])
        return end

    @cached_property
    def terminal_share(self) -> Reals:
        """The part of its customer's power that each terminal carries."""
        return 1.0 / np.bincount(self.terminal_customer)[self.terminal_customer]

    def below(self, bus: int) -> Mask:
        """The terminals fed through a bus."""
        return np.asarray((self.terminal_bus >= bus) & (self.terminal_bus < self.end[bus]))

    def feeds(self, upper: str, lower: str) -> bool:
        """Whether one bus is the other, or feeds it."""
        first = self.bus_index[upper.lower()]
        return bool(first <= self.bus_index[lower.lower()] < self.end[first])

    def share_through(self, bus: int, phase: int) -> Reals:
        """The part of each customer's power that flows into a bus on a phase (1 to 3). Bus 0 is the busbar."""
        terminals = self.below(bus) & (self.terminal_phase == phase - 1)
        shares = np.bincount(self.terminal_customer, terminals * self.terminal_share, len(self.customers))
        return np.asarray(shares, float)

    @cached_property
    def outgoing(self) -> Indices:
        """For each bus, the first bus of the outgoing feeder that it is on; 0 for the busbar."""
        first = np.zeros(len(self.buses), np.intp)
        for bus in np.flatnonzero(self.tree.parent == 0)[1:]:
            first[bus : self.end[bus]] = bus
        return first

    @cached_property
    def service_ohms(self) -> Reals:
        """(buses, phases): the loop resistance of the last lines to a bus, which feed no customer at another bus."""
        z, parent = self.tree.impedance.real, self.tree.parent
        loop = z[:, :-1, :-1].diagonal(axis1=1, axis2=2) - z[:, :-1, -1] - z[:, -1, :-1] + z[:, -1:, -1]
        before = np.searchsorted(np.unique(self.terminal_bus), np.arange(len(parent) + 1))
        serves_one = before[self.end] - before[:-1] == 1
        ohms = loop * serves_one[:, None]
        for bus in np.flatnonzero(serves_one & serves_one[parent] & (parent > 0)):
            ohms[bus] += ohms[parent[bus]]
        return np.asarray(ohms)

    def connected(self) -> set[tuple[str, int]]:
        """Each bus and phase (1 to 3) that supplies a customer."""
        return {(customer.bus, phase) for customer in self.customers for phase in customer.phases}


def build_feeder(network: Network, keep: Collection[str] = (), all_buses: bool = False) -> Feeder:
    """Reduce a checked network. Buses named in `keep` stay, but only `all_buses` makes them outputs."""
    found = walk(network.busbar, network.lines)
    reported = set(found.order) if all_buses else {network.busbar, *(customer.bus for customer in network.customers)}
    named = {name.lower() for name in keep}
    wanted = reported | {earth.bus for earth in network.earths} | {b for b in found.order if b.lower() in named}
    kept = _kept_buses(found, wanted)
    index = {bus: number for number, bus in enumerate(kept)}
    count = len(kept)
    tree = Tree(
        parent=np.zeros(count, np.intp),
        impedance=np.zeros((count, 4, 4), complex),
        conductors=np.array([[c in present for c in (1, 2, 3, NEUTRAL)] for present in map(found.conductors, kept)]),
        earth=np.zeros(count, complex),
    )
    distance, ampacity = np.zeros(count), np.full(count, np.nan)
    names, line_bus = [""] * count, dict[str, int]()
    impedances = _Impedances(network)
    for number, bus in enumerate(kept[1:], 1):
        lengths, lowest = [], math.inf
        while True:
            lines = found.feeding[bus]
            tree.impedance[number] += impedances.parallel(lines)
            line_bus |= {line.name.lower(): number for line in lines}
            lengths.append(lines[0].length)
            rating = impedances.rating(lines)
            if not names[number] or rating < lowest:
                names[number], ampacity[number] = lines[0].name, rating
                lowest = math.inf if math.isnan(rating) else rating
            bus = found.parent[bus]
            if bus in index:
                break
        tree.parent[number] = index[bus]
        distance[number] = distance[index[bus]] + sum(lengths)
    for earth in network.earths:
        ohms = complex(earth.r, earth.x)
        tree.earth[index[earth.bus]] += 1 / (ohms if abs(ohms) > SOLID_EARTH else SOLID_EARTH)
    if not tree.earth[0] and not all(NEUTRAL in line.conductors for line in network.lines):
        tree.earth[0] = 1 / SOLID_EARTH  # a line without a neutral has its return path in its phase impedances
    customers = sorted(network.customers, key=lambda customer: index[customer.bus])
    terminals = np.array([(k, index[c.bus], phase - 1) for k, c in enumerate(customers) for phase in c.phases])
    return Feeder(
        name=network.name,
        supply=Supply(network.nominal_voltage),
        transformer_kva=network.transformer_kva,
        tree=tree,
        buses=kept,
        reported=frozenset(reported),
        distance=distance,
        branch_names=names,
        ampacity=ampacity,
        line_bus=line_bus,
        customers=customers,
        terminal_customer=terminals[:, 0],
        terminal_bus=terminals[:, 1],
        terminal_phase=terminals[:, 2],
    )


def _kept_buses(found: Walk, wanted: set[str]) -> list[str]:
    """The wanted buses and the forks between them."""
    branches = dict.fromkeys(found.order, 0)
    kept = set(wanted)
    for bus in reversed(found.order[1:]):
        if bus in kept or branches[bus]:
            parent = found.parent[bus]
            branches[parent] += 1
            if branches[parent] > 1:
                kept.add(parent)
    return [bus for bus in found.order if bus in kept]


class _Impedances:
    """Four-conductor matrices and ratings of lines."""

    def __init__(self, network: Network) -> None:
        self._cables = network.cables
        self._per_metre: dict[tuple[str, tuple[int, ...]], Phasors] = {}

    def _single(self, line: Line) -> Phasors:
        key = (line.cable, tuple(line.conductors))
        if key not in self._per_metre:
            cable, at = self._cables[line.cable], np.array(line.conductors) - 1
            self._per_metre[key] = np.zeros((4, 4), complex)
            self._per_metre[key][np.ix_(at, at)] = (np.array(cable.r) + 1j * np.array(cable.x)) / 1000
        return self._per_metre[key] * line.length * (line.factor or 1)

    def parallel(self, lines: list[Line]) -> Phasors:
        if len(lines) == 1:
            return self._single(lines[0])
        admittance = np.zeros((4, 4), complex)
        for line in lines:
            present = np.diag([1e-9 * (conductor in line.conductors) for conductor in (1, 2, 3, NEUTRAL)])
            admittance += np.linalg.pinv(self._single(line) + present)
        return np.asarray(np.linalg.pinv(admittance), complex)

    def rating(self, lines: list[Line]) -> float:
        """Amperes per phase on the weakest phase; NaN when a line has no rating."""
        if len(lines) == 1:
            return self._cables[lines[0].cable].ampacity or np.nan
        per_phase = [
            sum(self._cables[line.cable].ampacity or np.nan for line in lines if phase in line.conductors)
            for phase in {conductor for line in lines for conductor in line.conductors} - {NEUTRAL}
        ]
        return float(np.min(per_phase, initial=np.inf))
