"""Turn a checked network into a feeder: open its loops, and merge away the buses that matter to nobody."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from agent.arrays import Phasors
from agent.network.circuit import Circuit, Links
from agent.network.feeder import Feeder
from agent.network.model import NEUTRAL, Line, Network
from agent.network.supply import EVERY_PHASE, PAIRS, Supply, conductors_of
from agent.network.sweep import Tree
from agent.network.topology import Walk, upwards, walk, walk_network

SOLID_EARTH, OPEN = 1e-6, 1e6  # ohms
CONDUCTORS = (1, 2, 3, NEUTRAL)


def build_feeder(
    network: Network, *, keep: Collection[str] = (), all_buses: bool = False, sensed: Collection[tuple[str, int]] = ()
) -> Feeder:
    """Buses named in `keep` stay, but only `all_buses` makes them outputs. `sensed` has sensors' buses and phases."""
    whole = walk_network(network)
    found, ties = _with_loops_opened(whole)
    reported = set(whole.order) if all_buses else {network.busbar, *(customer.bus for customer in network.customers)}
    named = {name.lower() for name in keep}
    wanted = reported | {bus for bus in whole.order if bus.lower() in named} | {*ties, *ties.values()}
    kept = _kept_buses(found, wanted | {e.bus for e in network.earths} | {shunt.bus for shunt in network.shunts})
    index = {bus: number for number, bus in enumerate(kept)}
    present = (found.carried(bus) if bus in ties else whole.conductors(bus) for bus in kept)
    tree = Tree(
        parent=np.zeros(len(kept), np.intp),
        impedance=np.zeros((len(kept), 4, 4), complex),
        conductors=np.array([[conductor in here for conductor in CONDUCTORS] for here in present]),
        earth=_earths(network, index),
    )
    distance = np.zeros(len(kept))
    ampacity = np.full(len(kept), np.nan)
    names = [""] * len(kept)
    line_bus = dict[str, int]()
    impedances = _Impedances(network)
    gaps = _gaps(whole)
    bends: dict[int, list[tuple[float, float]]] = defaultdict(list)
    for number, bus in enumerate(kept[1:], 1):
        lengths = []
        lowest = math.inf
        while True:
            lines = found.feeding[bus]
            tree.impedance[number] += impedances.parallel(lines)
            for conductor in gaps.get(bus, ()):
                tree.impedance[number, conductor - 1, conductor - 1] += OPEN
            line_bus |= {line.name.lower(): number for line in lines}
            lengths.append(lines[0].length)
            rating = impedances.rating(lines)
            if not names[number] or rating < lowest:
                names[number] = lines[0].name
                ampacity[number] = rating
                lowest = math.inf if math.isnan(rating) else rating
            bus = found.parent[bus]
            if bus in index:
                break
            if bus in network.coordinates:
                bends[number].append(network.coordinates[bus])
        tree.parent[number] = index[bus]
        distance[number] = distance[index[bus]] + sum(lengths)
    customers = sorted(network.customers, key=lambda customer: index[customer.bus])
    terminals = np.array([(k, index[c.bus], EVERY_PHASE.index(p)) for k, c in enumerate(customers) for p in c.phases])
    return Feeder(
        name=network.name,
        supply=Supply.of(network),
        transformer_kva=network.transformer_kva,
        transformer_ohms=complex(*network.transformer_ohms) if network.transformer_ohms else None,
        circuit=Circuit(tree, _links(network, found, ties, index)),
        buses=kept,
        reported=frozenset(reported),
        pairs=_pairs([*sensed, *((c.bus, phase) for c in customers for phase in c.phases)], kept),
        distance=distance,
        coordinates=np.array([network.coordinates.get(ties.get(bus, bus), (math.nan, math.nan)) for bus in kept]),
        bends={number: np.array(way) for number, way in bends.items()},
        branch_names=names,
        ampacity=ampacity,
        line_bus=line_bus,
        customers=customers,
        terminal_customer=terminals[:, 0],
        terminal_bus=terminals[:, 1],
        terminal_phase=terminals[:, 2],
    )


def _with_loops_opened(whole: Walk) -> tuple[Walk, dict[str, str]]:
    """Each line that closes a loop gets a far end of its own. Also returns the real bus at each such end."""
    if not whole.loops:
        return whole, {}
    opened = [replace(line, to_bus=f"{line.to_bus} (by line {line.name})") for line in whole.loops]
    ties = {new.to_bus: old.to_bus for new, old in zip(opened, whole.loops, strict=True)}
    lines = [line for bus in whole.order for line in reversed(whole.feeding[bus])]
    return walk(whole.order[0], lines + opened, live=whole.live), ties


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


def _gaps(whole: Walk) -> dict[str, set[int]]:
    """By bus, the conductors that its lines lack, though they are present there or further on.

    The tree must hold those as open, since it takes an absent conductor to have no impedance.
    """
    gaps: dict[str, set[int]] = defaultdict(set)
    for bus, conductors in whole.by_other_ways.items():
        for above in upwards(whole, bus):
            gaps[above] |= conductors - whole.carried(above)
    return gaps


def _earths(network: Network, index: Mapping[str, int]) -> Phasors:
    siemens = np.zeros(len(index), complex)
    for earth in network.earths:
        ohms = complex(earth.r, earth.x)
        siemens[index[earth.bus]] += 1 / (ohms if abs(ohms) > SOLID_EARTH else SOLID_EARTH)
    if not siemens[0] and not all(NEUTRAL in line.conductors for line in network.lines):
        siemens[0] = 1 / SOLID_EARTH  # a line without a neutral has its return path in its phase impedances
    return siemens


def _links(network: Network, found: Walk, ties: Mapping[str, str], index: Mapping[str, int]) -> Links:
    rows = [
        (index[end], conductor - 1, index[bus], conductor - 1, 0j)
        for end, bus in ties.items()
        for conductor in sorted(found.carried(end))
    ]
    for shunt in network.shunts:
        drawn = complex(shunt.kw, -shunt.kvar) * 1000 / len(shunt.phases)
        for phase, volts in zip(shunt.phases, np.abs(Supply.of(network).nominal(shunt.phases)), strict=True):
            out, back, *_ = *conductors_of(phase), NEUTRAL
            # Z = V² / S*
            ohms = volts**2 / drawn.conjugate() if drawn else OPEN**2
            rows.append((index[shunt.bus], out - 1, index[shunt.bus], back - 1, ohms))
    return Links.of(rows)


def _pairs(points: Collection[tuple[str, int]], buses: list[str]) -> dict[int, set[int]]:
    wanted = defaultdict(set)
    for bus, phase in points:
        if phase in PAIRS:
            wanted[bus.lower()].add(phase)
    return {k: wanted[bus.lower()] for k, bus in enumerate(buses) if bus.lower() in wanted}


class _Impedances:
    """Four-conductor matrices and ratings of lines."""

    def __init__(self, network: Network) -> None:
        self._cables = network.cables
        self._per_metre: dict[tuple[str, tuple[int, ...]], Phasors] = {}

    def _single(self, line: Line) -> Phasors:
        key = (line.cable, tuple(line.conductors))
        if key not in self._per_metre:
            cable = self._cables[line.cable]
            at = np.array(line.conductors) - 1
            self._per_metre[key] = np.zeros((4, 4), complex)
            self._per_metre[key][np.ix_(at, at)] = (np.array(cable.r) + 1j * np.array(cable.x)) / 1000
        return self._per_metre[key] * line.length * (line.factor or 1)

    def parallel(self, lines: list[Line]) -> Phasors:
        if len(lines) == 1:
            return self._single(lines[0])
        admittance = np.zeros((4, 4), complex)
        for line in lines:
            present = np.diag([1e-9 * (conductor in line.conductors) for conductor in CONDUCTORS])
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
