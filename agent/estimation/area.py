"""Equation 13's matrices for each area, and the message that crosses a boundary.

Every phasor is held in the frame of its own phase, so a healthy voltage is near 230+0j on all three. An area's
columns are the currents of its own terminals, then three phase currents for each subarea, then the voltage of the
boundary's neutral to earth.
"""

from dataclasses import dataclass

import numpy as np

from agent.arrays import ROTATION, Indices, Mask, Phasors, Reals
from agent.measurements.sensing import Signal
from agent.network.areas import area_of_buses
from agent.network.feeder import Feeder, Tree
from agent.network.sweep import N, Sweep, bibc, terminal_draws

_FRAME = np.append(ROTATION, 1)
_COLUMNS_AT_ONCE = 256
DEAD_BELOW = 0.2  # of nominal voltage

# A boundary's vector: these parts, with the area's signals between CURRENT and FACTORS.
VOLTAGE, NEUTRAL, CURRENT = slice(0, 3), slice(3, 5), slice(5, 11)
FACTORS, QUADRATURE = slice(-6, -3), slice(-3, None)
FIXED_SIZE = 17


@dataclass(frozen=True)
class Boundary:
    """What a layer knows at the root of an area.

    `mean` holds the in-phase voltages, the neutral's voltage, the currents (real and imaginary part of each phase),
    the signals of the sensors in the area, the common factors, and the quadrature voltages. `covariance` covers all
    but the last three. `scale` multiplies the variances learned from history.
    """

    slot: int
    mean: Reals
    covariance: Reals
    scale: float = 1.0

    @property
    def voltage(self) -> Phasors:
        return self.mean[VOLTAGE] + 1j * self.mean[QUADRATURE]

    @property
    def current(self) -> Phasors:
        return self.mean[CURRENT].view(complex)

    @property
    def voltage_sd(self) -> Reals:
        return np.sqrt(np.abs(self.covariance.diagonal()[VOLTAGE]))

    @property
    def current_sd(self) -> Reals:
        return np.asarray(np.sqrt(np.abs(self.covariance.diagonal()[CURRENT]).reshape(3, 2).sum(axis=1)))

    def live(self, nominal_voltage: float) -> Mask:
        return self.mean[VOLTAGE] > DEAD_BELOW * nominal_voltage


@dataclass(frozen=True)
class Area:
    """All that a layer needs to know of the network. It holds only names and arrays, so it can be sent to an agent."""

    name: str  # the boundary bus
    nominal_voltage: float
    children: list[str]
    child_signals: Indices  # how many of `signals` lie in each subarea; the area's own come first
    point_bus: list[str]
    point_phase: Indices
    voltage: Phasors  # (points, columns): -DLF
    ports: Phasors  # (children, 4, columns): the same for each subarea's boundary, the neutral last
    branch_name: list[str]
    branch_phase: Indices
    flow: Mask  # (branch phases, columns but the last): BIBC
    column_phase: Indices
    terminal_customer: Indices  # counted within the area
    signals: list[str]
    signal_phase: Indices  # of a voltage; -1 for a current
    signal_rows: Phasors  # (signals, columns): this area's part of each signal, of which the real part counts

    def signals_of(self, child: int) -> slice:
        start = len(self.signals) - int(self.child_signals[child:].sum())
        return slice(start, start + int(self.child_signals[child]))


@dataclass(frozen=True)
class Placed:
    """An area with its place in the whole feeder, which only the gateway knows."""

    area: Area
    root: int
    parent: int  # -1 for the main area
    children: list[int]
    customers: Indices
    terminals: Indices
    point_bus: Indices
    branch_bus: Indices
    signals: list[Signal]
    earth: complex  # the admittance of all its electrodes, seen from the boundary
    return_share: Phasors  # neutral current at the boundary per ampere of each phase; the rest returns through earth


def build_areas(feeder: Feeder, roots: list[int], signals: list[Signal]) -> list[Placed]:
    """The areas, parents first."""
    area_of = area_of_buses(feeder, roots)
    parents = [-1, *(int(area_of[feeder.tree.parent[root]]) for root in roots[1:])]
    built: dict[int, Placed] = {}
    for number in reversed(range(len(roots))):
        children = {child: built[child] for child, parent in enumerate(parents) if parent == number}
        own_signals = [signal for signal in signals if area_of[signal.bus] == number]
        built[number] = _place(feeder, np.flatnonzero(area_of == number), parents[number], children, own_signals)
    return [built[number] for number in range(len(roots))]


def _place(feeder: Feeder, own: Indices, parent: int, children: dict[int, Placed], signals: list[Signal]) -> Placed:
    below = list(children.values())
    child_roots = np.array([child.root for child in below], np.intp)
    buses = np.sort(np.concatenate([own, child_roots]))
    terminals = np.flatnonzero(np.isin(feeder.terminal_bus, own))
    column_bus = np.concatenate([feeder.terminal_bus[terminals], np.repeat(child_roots, 3)])
    column_phase = np.concatenate([feeder.terminal_phase[terminals], np.tile(np.arange(3), len(below))])
    volts, returned, earth = _solve(feeder, buses, below, np.searchsorted(buses, column_bus), column_phase, parent < 0)

    present = feeder.tree.conductors[:, :N]
    rows, point_phase = np.nonzero(present[own] & feeder.reported[own, None])
    point_bus = own[rows]
    rows, branch_phase = np.nonzero(present[buses[1:]])
    branch_bus = buses[1:][rows]
    ports = volts[np.searchsorted(buses, child_roots)]

    signal_rows = []
    for signal in signals:
        if signal.kind == "v":
            signal_rows.append(volts[np.searchsorted(buses, signal.bus), signal.phase])
            continue
        through = signal.terminals(feeder)
        inner = [(through & feeder.below(child.root)).any() and k == signal.phase for child in below for k in range(3)]
        signal_rows.append(np.concatenate([through[terminals], inner, [0]]) * (1 if signal.kind == "p" else -1j))
    for port, child in zip(ports, below, strict=True):
        for signal, row in zip(child.signals, child.area.signal_rows, strict=True):
            signal_rows.append((port[signal.phase] + row[-1] * port[N]) * (signal.kind == "v"))
    signals = signals + [signal for child in below for signal in child.signals]

    customers, terminal_customer = np.unique(feeder.terminal_customer[terminals], return_inverse=True)
    fed = [(feeder.below(c.root) & (feeder.terminal_phase == k)).sum() for c in below for k in range(3)]
    weight = np.concatenate([np.ones(len(terminals)), fed]) * (column_phase == np.arange(3)[:, None])
    area = Area(
        name=feeder.buses[own[0]],
        nominal_voltage=feeder.nominal_voltage,
        children=[child.area.name for child in below],
        child_signals=np.array([len(child.signals) for child in below], np.intp),
        point_bus=[feeder.buses[bus] for bus in point_bus],
        point_phase=point_phase,
        voltage=volts[np.searchsorted(buses, point_bus), point_phase],
        ports=ports,
        branch_name=[feeder.branch_names[bus] for bus in branch_bus],
        branch_phase=branch_phase,
        flow=bibc(feeder, buses[1:], column_bus, column_phase)[rows, branch_phase],
        column_phase=column_phase,
        terminal_customer=terminal_customer,
        signals=[signal.name for signal in signals],
        signal_phase=np.array([signal.phase if signal.kind == "v" else -1 for signal in signals], np.intp),
        signal_rows=np.array(signal_rows, complex).reshape(len(signals), len(column_bus) + 1),
    )
    share = weight @ returned / np.maximum(weight.sum(axis=1), 1)
    root = int(own[0])
    return Placed(
        area, root, parent, list(children), customers, terminals, point_bus, branch_bus, signals, earth, share
    )


def _solve(
    feeder: Feeder, buses: Indices, below: list[Placed], at: Indices, phase: Indices, main: bool
) -> tuple[Phasors, Phasors, complex]:
    """Voltages (buses, 4, columns), the boundary's neutral current per column, and the earth admittance."""
    whole = feeder.tree
    tree = Tree(
        np.searchsorted(buses, whole.parent[buses]), whole.impedance[buses], whole.conductors[buses], whole.earth[buses]
    )
    count, first_child = len(at), len(at) - 3 * len(below)
    tree.earth[at[first_child::3]] = [child.earth for child in below]
    shares = np.concatenate([np.zeros(first_child), *(child.return_share for child in below)])
    volts, returned = np.empty((len(buses), 4, count + 1), complex), np.empty(count + 1, complex)
    for start in range(0, count + 1, _COLUMNS_AT_ONCE):
        part = slice(start, min(start + _COLUMNS_AT_ONCE, count + 1))
        unit = np.eye(count + 1, part.stop - start, -start, dtype=complex)
        draws = terminal_draws(tree, at[:first_child], phase[:first_child], unit[:first_child])
        for column in range(first_child, count):
            draws[at[column], phase[column]] += unit[column]
            draws[at[column], N] += shares[column] * unit[column]
        sweep = Sweep(tree, draws)
        returned[part] = sweep.root_draw[N]
        volts[..., part] = sweep.voltages(sweep.floating_neutral() if main else unit[-1])
    volts *= _FRAME[np.append(phase, N)] / _FRAME[:, None]
    return volts, returned[:-1], sweep.root_earth
