"""Turn a checked network into a feeder: open its loops, and merge away the buses that matter to nobody."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors
from agent.network.circuit import LEAST_OHMS, Circuit, Links
from agent.network.feeder import Feeder
from agent.network.model import NEUTRAL, Line, Network
from agent.network.supply import EVERY_PHASE, PAIRS, Supply, conductors_of
from agent.network.sweep import Tree
from agent.network.topology import Walk, upwards, walk, walk_network

SOLID_EARTH = 1e-6  # ohms
OPEN_CIRCUIT = 1e6  # ohms
CONDUCTORS = (1, 2, 3, NEUTRAL)


class _MergedBranch(NamedTuple):
    """The lines in series from a bus that is kept up to the next one."""

    parent: str
    lines: list[Line]
    impedance: Phasors  # (4, 4) ohms
    metres: float
    name: str  # of its lowest-rated line
    ampacity: float  # NaN where unknown
    bends: list[tuple[float, float]]  # the coordinates of the buses that are merged away


def build_feeder(
    network: Network, *, keep: Collection[str] = (), all_buses: bool = False, sensed: Collection[tuple[str, int]] = ()
) -> Feeder:
    """Buses named in `keep` stay, but only `all_buses` makes them outputs. `sensed` has sensors' buses and phases."""
    whole = walk_network(network)
    found, ties = _with_loops_opened(whole)
    reported = set(whole.order) if all_buses else {network.busbar, *(customer.bus for customer in network.customers)}
    named = {name.lower() for name in keep}
    wanted = reported | {*ties, *ties.values()}
    wanted |= {bus for bus in whole.order if bus.lower() in named}
    wanted |= {earth.bus for earth in network.earths}
    wanted |= {shunt.bus for shunt in network.shunts}
    kept = _kept_buses(found, wanted)
    index = {bus: number for number, bus in enumerate(kept)}

    impedances = _Impedances(network)
    gaps = _gaps(whole)
    # No line feeds the busbar, which counts as its own parent.
    branches = [_MergedBranch(kept[0], [], np.zeros((4, 4), complex), 0.0, "", math.nan, [])]
    branches += [_merge_branch(network, found, _way_up(found, bus, index), impedances, gaps) for bus in kept[1:]]
    present = (found.carried(bus) if bus in ties else whole.conductors(bus) for bus in kept)
    tree = Tree(
        parent=np.array([index[branch.parent] for branch in branches], np.intp),
        impedance=np.array([branch.impedance for branch in branches]),
        conductors=np.array([[conductor in here for conductor in CONDUCTORS] for here in present]),
        earth=_earths(network, index),
    )
    distance = np.zeros(len(kept))
    for number, branch in enumerate(branches):
        distance[number] = distance[index[branch.parent]] + branch.metres

    customers = sorted(network.customers, key=lambda customer: index[customer.bus])
    supplied = [(customer.bus, phase) for customer in customers for phase in customer.phases]
    owners = [number for number, customer in enumerate(customers) for _ in customer.phases]
    real_buses = [ties.get(bus, bus) for bus in kept]
    return Feeder(
        name=network.name,
        supply=Supply.of(network),
        transformer_kva=network.transformer_kva,
        transformer_ohms=complex(*network.transformer_ohms) if network.transformer_ohms else None,
        circuit=Circuit(tree, _links(network, found, ties, index)),
        buses=kept,
        reported=frozenset(reported),
        pairs=_pairs([*sensed, *supplied], kept),
        distance=distance,
        coordinates=np.array([network.coordinates.get(bus, (math.nan, math.nan)) for bus in real_buses]),
        bends={number: np.array(branch.bends) for number, branch in enumerate(branches) if branch.bends},
        branch_names=[branch.name for branch in branches],
        ampacity=np.array([branch.ampacity for branch in branches], float),
        line_bus={line.name.lower(): number for number, branch in enumerate(branches) for line in branch.lines},
        customers=customers,
        terminal_customer=np.array(owners),
        terminal_bus=np.array([index[bus] for bus, _ in supplied]),
        terminal_phase=np.array([EVERY_PHASE.index(phase) for _, phase in supplied]),
    )


def _way_up(found: Walk, bus: str, kept: Collection[str]) -> list[str]:
    """A bus that is kept, and those above it that are merged away."""
    way = [bus]
    while found.parent[way[-1]] not in kept:
        way.append(found.parent[way[-1]])
    return way


def _merge_branch(
    network: Network, found: Walk, way: list[str], impedances: "_Impedances", gaps: Mapping[str, set[int]]
) -> _MergedBranch:
    """A section is the parallel lines that feed one bus of the way."""
    sections = [found.feeding[bus] for bus in way]
    impedance = impedances.in_series(sections)
    for bus in way:
        for conductor in gaps.get(bus, ()):
            impedance[conductor - 1, conductor - 1] += OPEN_CIRCUIT

    ratings = [impedances.rating(lines) for lines in sections]
    known = [rating for rating in ratings if not math.isnan(rating)]
    weakest = ratings.index(min(known)) if known and min(known) < math.inf else 0
    return _MergedBranch(
        parent=found.parent[way[-1]],
        lines=[line for lines in sections for line in lines],
        impedance=impedance,
        metres=sum(lines[0].length for lines in sections),
        name=sections[weakest][0].name,
        ampacity=ratings[weakest],
        bends=[network.coordinates[bus] for bus in way[1:] if bus in network.coordinates],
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
            live = conductors_of(phase)
            out = live[0]
            back = live[1] if phase in PAIRS else NEUTRAL
            # Z = V² / S*
            ohms = volts**2 / drawn.conjugate() if drawn else OPEN_CIRCUIT**2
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
        self._matrices: dict[tuple[str, tuple[int, ...]], Phasors] = {}

    def _per_metre(self, name: str, conductors: tuple[int, ...]) -> Phasors:
        if (name, conductors) not in self._matrices:
            cable = self._cables[name]
            rows = np.array(conductors) - 1
            matrix = np.zeros((4, 4), complex)
            matrix[rows[:, None], rows] = (np.array(cable.r) + 1j * np.array(cable.x)) / 1000
            self._matrices[name, conductors] = matrix
        return self._matrices[name, conductors]

    def in_series(self, sections: list[list[Line]]) -> Phasors:
        """The lengths of like lines are added up first, which is far quicker than adding their matrices."""
        impedance = np.zeros((4, 4), complex)
        metres: dict[tuple[str, tuple[int, ...]], float] = defaultdict(float)
        for lines in sections:
            if len(lines) == 1:
                line = lines[0]
                metres[line.cable, tuple(line.conductors)] += line.length * (line.factor or 1)
            else:
                impedance += self._in_parallel(lines)
        for (cable, conductors), length in metres.items():
            impedance += self._per_metre(cable, conductors) * length
        return impedance

    def _in_parallel(self, lines: list[Line]) -> Phasors:
        # Z = (Σ Z⁻¹)⁻¹, over the conductors that each line has
        admittance = np.zeros((4, 4), complex)
        for line in lines:
            own = self._per_metre(line.cable, tuple(line.conductors)) * line.length * (line.factor or 1)
            # Without some impedance, a switch would pass for an absent conductor.
            least = np.diag([LEAST_OHMS if conductor in line.conductors else 0 for conductor in CONDUCTORS])
            admittance += np.linalg.pinv(own + least)
        return np.asarray(np.linalg.pinv(admittance), complex)

    def rating(self, lines: list[Line]) -> float:
        """Amperes per phase on the weakest phase; NaN when a line has no rating."""
        if len(lines) == 1:
            return self._cables[lines[0].cable].ampacity or np.nan
        live = {conductor for line in lines for conductor in line.conductors} - {NEUTRAL}
        per_phase = [sum(self.rating([line]) for line in lines if phase in line.conductors) for phase in live]
        return float(np.min(per_phase, initial=np.inf))
