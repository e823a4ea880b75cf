"""Build the linear model of each area, by solving its circuit for one ampere or one volt at a time."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Indices, Phasors
from agent.network.areas import area_of_buses
from agent.network.circuit import Circuit, Solved, unit_cases
from agent.network.feeder import Feeder
from agent.network.linear import Branch, Connection, LinearModel, Point, Response, Subarea
from agent.network.supply import EVERY_PHASE, Supply
from agent.network.sweep import N, Tree


@dataclass(frozen=True)
class _Built:
    """An area's model, and how its neutral and earth look from the parent area."""

    model: LinearModel
    root: int
    earth: complex  # the admittance of all its electrodes
    neutral_share: Phasors  # the neutral's current per ampere of each phase; the rest returns through earth


def linear_models(feeder: Feeder, roots: list[int]) -> list[LinearModel]:
    """One model for each root, in the same order, with a point at every bus. The main area's root is the first."""
    area_of = area_of_buses(feeder, roots)
    links = feeder.circuit.links
    parents = area_of[feeder.tree.parent[roots]]
    # A loop may touch the root of a subarea, and still belongs to the area above. Shunts are in the main area.
    link_area = np.where(links.start == links.end, 0, area_of[links.start])
    built: dict[int, _Built] = {}
    for number in reversed(range(len(roots))):
        below = [built[other] for other in range(number + 1, len(roots)) if parents[other] == number]
        built[number] = _build(feeder, np.flatnonzero(area_of == number), np.flatnonzero(link_area == number), below)
    return [built[number].model for number in range(len(roots))]


def _build(feeder: Feeder, own: Indices, links: Indices, below: list[_Built]) -> _Built:
    """`own` are the area's buses, its root first. Its circuit also reaches the roots of its subareas."""
    supply = feeder.supply
    root = int(own[0])
    live = np.arange(len(supply.phases))
    subarea_roots = np.array([subarea.root for subarea in below], np.intp)
    buses = np.sort(np.concatenate([own, subarea_roots]))
    #: Each of the feeder's buses that the area's circuit has, with its number there.
    place = {bus: number for number, bus in enumerate(buses.tolist())}

    # I holds the terminals' currents, and then each subarea's.
    terminals = np.flatnonzero(np.isin(feeder.terminal_bus, own))
    drawn_at = np.concatenate([feeder.terminal_bus[terminals], np.repeat(subarea_roots, len(live))])
    drawn_on = np.concatenate([feeder.terminal_phase[terminals], np.tile(live, len(below))])
    circuit = _circuit(feeder, buses, links, below)
    unit = _solve_unit_cases(circuit, supply, np.searchsorted(buses, drawn_at), drawn_on, below)

    owners = [feeder.customers[k] for k in feeder.terminal_customer[terminals].tolist()]
    connections = [
        Connection(customer.name, customer.bus, phase)
        for customer, phase in zip(owners, feeder.terminal_phases(terminals), strict=True)
    ]
    points = [(bus, phase) for bus in own.tolist() for phase in feeder.phases_at(bus)]
    branches = [(bus, phase) for bus in buses[1:].tolist() for phase in feeder.conductors_at(bus)]
    model = LinearModel(
        name=feeder.buses[root],
        supply=supply,
        connections=tuple(connections),
        subareas=tuple(Subarea(subarea.model.name, unit.boundary(place[subarea.root])) for subarea in below),
        points=tuple(Point(feeder.buses[bus], phase) for bus, phase in points),
        voltage=unit.voltages([(place[bus], phase) for bus, phase in points]),
        branches=tuple(Branch(feeder.branch_names[bus], phase) for bus, phase in branches),
        current=unit.currents([(place[bus], phase) for bus, phase in branches]),
        shunts=unit.into_shunts() if root == 0 and len(feeder.shunt_buses) else None,
    )

    # The parent cannot know where in this area a current is drawn, so it takes the mean over the terminals.
    fed = [(feeder.below(subarea.root) & (feeder.terminal_phase == k)).sum() for subarea in below for k in live]
    terminals_behind = np.concatenate([np.ones(len(terminals)), fed])
    weight = np.where(drawn_on == live[:, None], terminals_behind, 0)
    neutral_per_ampere = unit.solved.root_neutral[: len(drawn_on)]
    neutral_per_volt = unit.solved.root_neutral[-1]
    neutral_share = weight @ neutral_per_ampere / np.maximum(weight.sum(axis=1), 1)
    return _Built(model, root, neutral_per_volt, neutral_share)


def _circuit(feeder: Feeder, buses: Indices, links: Indices, below: list[_Built]) -> Circuit:
    whole = feeder.tree
    earth = whole.earth[buses]
    earth[np.searchsorted(buses, [subarea.root for subarea in below])] = [subarea.earth for subarea in below]
    tree = Tree(np.searchsorted(buses, whole.parent[buses]), whole.impedance[buses], whole.conductors[buses], earth)
    return Circuit(tree, feeder.circuit.links.only(links, buses), floating=bool(buses[0] == 0))


@dataclass(frozen=True)
class _UnitCases:
    """An area's circuit, solved for each of I with one ampere there, and then for each of V with one volt."""

    circuit: Circuit
    supply: Supply
    at: Indices  # the bus of each current in I
    on: Indices  # its place in EVERY_PHASE
    frames: Phasors  # of each case
    solved: Solved  # its volts are for a cause in that frame; its currents are for a real one

    def _response(self, rows: Phasors) -> Response:
        currents = len(self.at)
        return Response(rows[:, :currents], rows[:, currents:])

    def voltages(self, points: list[tuple[int, int]]) -> Response:
        """At buses and phases."""
        bus, phase = np.array(points, np.intp).reshape(-1, 2).T
        # The digits of a pair's number are its two conductors.
        is_pair = phase > N
        taken_from = np.where(is_pair, phase // 10, phase)
        taken_to = phase[is_pair] % 10
        rows = self.solved.volts[bus, taken_from - 1]
        rows[is_pair] -= self.solved.volts[bus[is_pair], taken_to - 1]
        rows /= self.supply.frames(phase.tolist())[:, None]
        return self._response(rows)

    def boundary(self, bus: int) -> Response:
        """V of a subarea."""
        live = self.voltages([(bus, phase) for phase in self.supply.phases])
        neutral = self._response(self.solved.volts[bus, N:])
        return Response.stacked([live, neutral])

    def currents(self, branches: list[tuple[int, int]]) -> Response:
        """Into buses, on live conductors."""
        bus, phase = np.array(branches, np.intp).reshape(-1, 2).T
        in_tree = self.circuit.bibc(bus, phase - 1, self.at, self.on)
        per_volt = np.zeros((len(bus), len(self.supply.phases) + 1), in_tree.dtype)
        rows: Phasors = np.hstack([in_tree, per_volt])
        # Without links, and with no current between two phases, each current stays in its own frame, and is real.
        if len(self.solved.links) or (self.on >= N).any():
            rows = rows + self.circuit.through_links(bus, phase - 1) @ self.solved.links
            rows = (rows * self.frames / self.supply.phase_frames[phase - 1, None]).astype(np.complex64)
        return self._response(rows)

    def into_shunts(self) -> Response:
        """By live conductor. What goes round a loop adds up to nothing at the root."""
        live = np.arange(len(self.supply.phases))
        rows = self.circuit.through_links(np.zeros_like(live), live) @ self.solved.links
        return self._response(rows * self.frames / self.supply.phase_frames[:, None])


def _solve_unit_cases(circuit: Circuit, supply: Supply, at: Indices, on: Indices, below: list[_Built]) -> _UnitCases:
    frames = np.concatenate([supply.frames(EVERY_PHASE[k] for k in on.tolist()), supply.phase_frames, [1]])
    neutral_shares = [share for subarea in below for share in subarea.neutral_share]
    terminals = len(at) - len(neutral_shares)
    boundary_conductors = [*range(len(supply.phases)), N]
    count = len(frames)
    volts = np.empty((len(circuit.tree.parent), N + 1, count), complex)
    links = np.empty((len(circuit.links.ohms), count), complex)
    root_neutral = np.empty(count, complex)
    done = 0
    for unit in unit_cases(count):
        draws = circuit.draws(at[:terminals], on[:terminals], unit[:terminals])
        # Only a share of a subarea's current comes back along the neutral.
        for k, share in enumerate(neutral_shares, terminals):
            draws[at[k], on[k]] += unit[k]
            draws[at[k], N] += share * unit[k]
        root = np.zeros((N + 1, unit.shape[1]), complex)
        root[boundary_conductors] = unit[len(at) :]
        cases = slice(done, done + unit.shape[1])
        volts[..., cases], links[:, cases], root_neutral[cases] = circuit.solve(draws, root)
        done = cases.stop
    volts *= frames
    return _UnitCases(circuit, supply, at, on, frames, Solved(volts, links, root_neutral))
