"""Build the linear model of each area of a radial feeder."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Indices, Phasors
from agent.network.areas import area_of_buses
from agent.network.feeder import Feeder, Tree
from agent.network.linear import Branch, Connection, LinearModel, Point, Response, Subarea
from agent.network.sweep import N, Sweep, bibc, terminal_draws

_CASES_AT_ONCE = 256  # bounds the memory of a large area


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
    parents = area_of[feeder.tree.parent[roots]]
    built: dict[int, _Built] = {}
    for number in reversed(range(len(roots))):
        below = [built[other] for other in range(number + 1, len(roots)) if parents[other] == number]
        built[number] = _build(feeder, np.flatnonzero(area_of == number), below)
    return [built[number].model for number in range(len(roots))]


def _build(feeder: Feeder, own: Indices, below: list[_Built]) -> _Built:
    """`own` are the area's buses, its root first. Its tree also reaches the roots of its subareas."""
    supply, root = feeder.supply, int(own[0])
    subarea_roots = np.array([subarea.root for subarea in below], np.intp)
    buses = np.sort(np.concatenate([own, subarea_roots]))
    terminals = np.flatnonzero(np.isin(feeder.terminal_bus, own))
    drawn_at = np.concatenate([feeder.terminal_bus[terminals], np.repeat(subarea_roots, N)])
    drawn_on = np.concatenate([feeder.terminal_phase[terminals], np.tile(np.arange(N), len(below))])
    volts, neutral_current, earth = _unit_cases(feeder, buses, below, drawn_at, drawn_on)

    def voltage(bus: Indices, conductor: Indices) -> Response:
        """A live conductor follows the same one at the boundary, volt for volt."""
        per_ampere, per_neutral_volt = np.hsplit(volts[np.searchsorted(buses, bus), conductor], [len(drawn_at)])
        return Response(per_ampere, np.hstack([conductor[:, None] == np.arange(N), per_neutral_volt]))

    point_bus, point_conductor = _live_conductors(feeder, own)
    branch_bus, branch_conductor = _live_conductors(feeder, buses[buses != root])
    flows = bibc(feeder, branch_bus, drawn_at, drawn_on)[np.arange(len(branch_bus)), branch_conductor]
    model = LinearModel(
        name=feeder.buses[root],
        supply=supply,
        connections=tuple(
            Connection(feeder.customers[k].name, feeder.customers[k].bus, supply.phases[conductor])
            for k, conductor in zip(feeder.terminal_customer[terminals], feeder.terminal_phase[terminals], strict=True)
        ),
        service_ohms=feeder.service_ohms[feeder.terminal_bus[terminals], feeder.terminal_phase[terminals]],
        subareas=tuple(Subarea(s.model.name, voltage(np.full(N + 1, s.root), np.arange(N + 1))) for s in below),
        points=tuple(Point(feeder.buses[b], supply.phases[c]) for b, c in zip(point_bus, point_conductor, strict=True)),
        voltage=voltage(point_bus, point_conductor),
        branches=tuple(
            Branch(feeder.branch_names[b], supply.phases[c]) for b, c in zip(branch_bus, branch_conductor, strict=True)
        ),
        current=Response(flows.astype(np.float32), np.zeros((len(flows), N + 1), np.float32)),
    )
    # The parent cannot know where in this area a current is drawn, so it takes the mean over the terminals.
    fed = [(feeder.below(s.root) & (feeder.terminal_phase == k)).sum() for s in below for k in range(N)]
    weight = np.concatenate([np.ones(len(terminals)), fed]) * (drawn_on == np.arange(N)[:, None])
    return _Built(model, root, earth, weight @ neutral_current / np.maximum(weight.sum(axis=1), 1))


def _live_conductors(feeder: Feeder, buses: Indices) -> tuple[Indices, Indices]:
    """Each bus and live conductor that reaches it."""
    rows, conductors = np.nonzero(feeder.tree.conductors[buses, :N])
    return buses[rows], conductors


def _unit_cases(
    feeder: Feeder, buses: Indices, below: list[_Built], drawn_at: Indices, drawn_on: Indices
) -> tuple[Phasors, Phasors, complex]:
    """Solve one case for each current, with one ampere there, and a last case with one volt on the root's neutral.

    Returns the voltages (buses, 4, cases), the root's neutral current for each ampere, and its admittance to earth.
    """
    whole, at = feeder.tree, np.searchsorted(buses, drawn_at)
    earth = whole.earth[buses]
    earth[np.searchsorted(buses, [subarea.root for subarea in below])] = [subarea.earth for subarea in below]
    tree = Tree(np.searchsorted(buses, whole.parent[buses]), whole.impedance[buses], whole.conductors[buses], earth)
    currents, own = len(at), len(at) - N * len(below)
    neutral_share = np.concatenate([np.zeros(own), *(subarea.neutral_share for subarea in below)])
    is_main = buses[0] == 0

    volts, neutral_current = np.empty((len(buses), N + 1, currents + 1), complex), np.empty(currents + 1, complex)
    for first in range(0, currents + 1, _CASES_AT_ONCE):
        cases = slice(first, min(first + _CASES_AT_ONCE, currents + 1))
        unit = np.eye(currents + 1, cases.stop - first, -first, dtype=complex)
        draws = terminal_draws(tree, at[:own], drawn_on[:own], unit[:own])
        for k in range(own, currents):
            draws[at[k], drawn_on[k]] += unit[k]
            draws[at[k], N] += neutral_share[k] * unit[k]
        sweep = Sweep(tree, draws)
        neutral_current[cases] = sweep.root_draw[N]
        volts[..., cases] = sweep.voltages(sweep.floating_neutral() if is_main else unit[currents])
    frames = np.append(feeder.supply.phase_frames, 1)
    volts *= frames[np.append(drawn_on, N)] / frames[:, None]
    return volts, neutral_current[:currents], sweep.root_earth
