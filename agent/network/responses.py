"""Build the linear model of each area, by solving its circuit for one ampere or one volt at a time."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Indices, Phasors
from agent.network.areas import area_of_buses
from agent.network.circuit import Circuit, Solved, unit_cases
from agent.network.feeder import Feeder
from agent.network.linear import Branch, Connection, LinearModel, Point, Response, Subarea
from agent.network.supply import EVERY_PHASE, PAIRS, Supply, conductors_of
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
    live = np.arange(len(feeder.supply.phases))
    subarea_roots = np.array([subarea.root for subarea in below], np.intp)
    buses = np.sort(np.concatenate([own, subarea_roots]))
    terminals = np.flatnonzero(np.isin(feeder.terminal_bus, own))
    drawn_at = np.concatenate([feeder.terminal_bus[terminals], np.repeat(subarea_roots, len(live))])
    drawn_on = np.concatenate([feeder.terminal_phase[terminals], np.tile(live, len(below))])
    unit = _UnitCases(_circuit(feeder, buses, links, below), supply, np.searchsorted(buses, drawn_at), drawn_on, below)

    points = [(k, phase) for k in np.searchsorted(buses, own).tolist() for phase in feeder.phases_at(buses[k])]
    branches = [(k, phase) for k in range(1, len(buses)) for phase in feeder.conductors_at(buses[k])]
    model = LinearModel(
        name=feeder.buses[root],
        supply=supply,
        connections=tuple(
            Connection(feeder.customers[k].name, feeder.customers[k].bus, phase)
            for k, phase in zip(feeder.terminal_customer[terminals], feeder.terminal_phases(terminals), strict=True)
        ),
        service_ohms=feeder.service_ohms[terminals],
        subareas=tuple(Subarea(s.model.name, unit.boundary(int(np.searchsorted(buses, s.root)))) for s in below),
        points=tuple(Point(feeder.buses[buses[k]], phase) for k, phase in points),
        voltage=unit.voltages(points),
        branches=tuple(Branch(feeder.branch_names[buses[k]], phase) for k, phase in branches),
        current=unit.currents(branches),
        shunts=unit.into_shunts() if root == 0 and len(feeder.shunt_buses) else None,
    )
    # The parent cannot know where in this area a current is drawn, so it takes the mean over the terminals.
    fed = [(feeder.below(s.root) & (feeder.terminal_phase == k)).sum() for s in below for k in live]
    weight = np.concatenate([np.ones(len(terminals)), fed]) * (drawn_on == live[:, None])
    *per_ampere, per_neutral_volt = np.delete(unit.root_neutral, len(drawn_on) + live)
    return _Built(model, root, per_neutral_volt, weight @ np.array(per_ampere) / np.maximum(weight.sum(axis=1), 1))


def _circuit(feeder: Feeder, buses: Indices, links: Indices, below: list[_Built]) -> Circuit:
    whole = feeder.tree
    earth = whole.earth[buses]
    earth[np.searchsorted(buses, [subarea.root for subarea in below])] = [subarea.earth for subarea in below]
    tree = Tree(np.searchsorted(buses, whole.parent[buses]), whole.impedance[buses], whole.conductors[buses], earth)
    return Circuit(tree, feeder.circuit.links.only(links, buses), floating=bool(buses[0] == 0))


class _UnitCases:
    """A case for each of I, with one ampere there, and then for each of V, with one volt."""

    def __init__(self, circuit: Circuit, supply: Supply, at: Indices, on: Indices, below: list[_Built]) -> None:
        self._circuit = circuit
        self._supply = supply
        self._at = at
        self._on = on
        self._neutral_share = np.concatenate([[], *(subarea.neutral_share for subarea in below)])
        self._frames = np.concatenate([supply.frames(EVERY_PHASE[k] for k in on), supply.phase_frames, [1]])
        count = len(self._frames)
        first = 0
        self._volts = np.empty((len(circuit.tree.parent), N + 1, count), complex)
        self._links = np.empty((len(circuit.links.ohms), count), complex)
        self.root_neutral = np.empty(count, complex)
        for unit in unit_cases(count):
            cases = slice(first, first := first + unit.shape[1])
            self._volts[..., cases], self._links[:, cases], self.root_neutral[cases] = self._solve(unit)
        self._volts *= self._frames

    def _solve(self, unit: Phasors) -> Solved:
        at = self._at
        on = self._on
        own = len(self._at) - len(self._neutral_share)
        draws = self._circuit.draws(at[:own], on[:own], unit[:own])
        for k, share in enumerate(self._neutral_share, own):
            draws[at[k], on[k]] += unit[k]
            draws[at[k], N] += share * unit[k]
        root = np.zeros((N + 1, unit.shape[1]), complex)
        root[[*range(len(self._supply.phases)), N]] = unit[len(at) :]
        return self._circuit.solve(draws, root)

    def _response(self, rows: Phasors) -> Response:
        per_ampere, per_volt = np.hsplit(rows, [len(self._at)])
        return Response(per_ampere, per_volt)

    def voltages(self, points: list[tuple[int, int]]) -> Response:
        """At buses and phases."""
        bus, phase = np.array(points, np.intp).reshape(-1, 2).T
        wires = np.array([(each[0], each[-1]) for each in map(conductors_of, phase.tolist())], np.intp).reshape(-1, 2)
        rows = self._volts[bus, wires[:, 0] - 1]
        pairs = np.isin(phase, PAIRS)
        rows[pairs] -= self._volts[bus[pairs], wires[pairs, 1] - 1]
        rows /= self._supply.frames(phase.tolist())[:, None]
        return self._response(rows)

    def boundary(self, bus: int) -> Response:
        """V of a subarea."""
        live = self.voltages([(bus, phase) for phase in self._supply.phases])
        return Response.stacked([live, self._response(self._volts[bus, N:])])

    def currents(self, branches: list[tuple[int, int]]) -> Response:
        """Into buses, on live conductors."""
        bus, phase = np.array(branches, np.intp).reshape(-1, 2).T
        in_tree = self._circuit.bibc(bus, phase - 1, self._at, self._on)
        rows: Phasors = np.pad(in_tree, ((0, 0), (0, len(self._supply.phases) + 1)))
        if len(self._links) or (self._on >= N).any():  # otherwise each current stays in its own frame, and is real
            rows = rows + self._circuit.through_links(bus, phase - 1) @ self._links
            rows = (rows * self._frames / self._supply.phase_frames[phase - 1, None]).astype(np.complex64)
        return self._response(rows)

    def into_shunts(self) -> Response:
        """By live conductor. What goes round a loop adds up to nothing at the root."""
        live = np.arange(len(self._supply.phases))
        rows = self._circuit.through_links(np.zeros_like(live), live) @ self._links
        return self._response(rows * self._frames / self._supply.phase_frames[:, None])
