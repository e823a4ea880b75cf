"""Solve a radial feeder for given currents (equation 7), and for given powers.

An earthed neutral closes loops through the earth, so the tree-built DLF is not exact. The sweeps here carry each
subtree's earth admittance towards the root, which is nodal analysis in time linear in the number of buses.
"""

import numpy as np

from agent.arrays import Indices, Mask, Phasors
from agent.errors import InputError
from agent.network.feeder import Feeder, Tree

N = 3  # the neutral's row, after the three live conductors


def terminal_draws(tree: Tree, bus: Indices, phase: Indices, current: Phasors) -> Phasors:
    """Spread terminal currents (terminals, cases) over conductors (buses, 4, cases)."""
    draws = np.zeros((len(tree.parent), 4, current.shape[1]), complex)
    np.add.at(draws, (bus, phase), current)
    np.subtract.at(draws, (bus, np.full_like(bus, N)), current * tree.conductors[bus, N, None])
    return draws


class Sweep:
    """Solves a tree for many cases at once. `draws` is the current leaving each conductor at each bus."""

    def __init__(self, tree: Tree, draws: Phasors) -> None:
        # From the leaves up, each bus gathers what its subtree draws, and that subtree's admittance to earth.
        self._tree, self._earth = tree, tree.earth.copy()
        self._norton = gathered = draws.copy()
        for bus in range(len(tree.parent) - 1, 0, -1):
            parent, z, earth = tree.parent[bus], tree.impedance[bus], self._earth[bus]
            gathered[parent] += gathered[bus]
            if earth:
                seen = earth / (1 + z[N, N] * earth)
                gathered[parent, N] -= seen * (z[N] @ gathered[bus])
                self._earth[parent] += seen

    @property
    def root_earth(self) -> complex:
        """The admittance from the root's neutral to earth, through every electrode."""
        return complex(self._earth[0])

    @property
    def root_draw(self) -> Phasors:
        """The conductor currents entering the root while its neutral is at earth potential."""
        return np.asarray(self._norton[0])

    def floating_neutral(self) -> Phasors:
        """The root neutral's voltage under a transformer: all current that enters the earth must leave it."""
        leak = self.root_draw.sum(axis=0)
        return np.asarray(-leak / self.root_earth if self.root_earth else 0 * leak)

    def voltages(self, root_neutral: Phasors) -> Phasors:
        """Rows 0 to 2: phase-to-neutral voltage less that at the root. Row 3: the neutral's voltage to earth."""
        tree = self._tree
        volts = np.empty(self._norton.shape, complex)
        volts[0] = root_neutral
        for bus in range(1, len(tree.parent)):
            z, earth = tree.impedance[bus], self._earth[bus]
            volts[bus] = volts[tree.parent[bus]] - z @ self._norton[bus]
            if earth:
                volts[bus] -= np.outer(z[:, N], earth * volts[bus, N] / (1 + z[N, N] * earth))
        volts[:, N] *= tree.conductors[:, N, None]
        volts[:, :N] -= volts[:, N:]
        return volts


def voltage_changes(feeder: Feeder, current: Phasors) -> Phasors:
    """-DLF · current, without forming DLF: (terminals, cases) to (buses, 3, cases)."""
    sweep = Sweep(feeder.tree, terminal_draws(feeder.tree, feeder.terminal_bus, feeder.terminal_phase, current))
    return sweep.voltages(sweep.floating_neutral())[:, :N]


def bibc(feeder: Feeder, buses: Indices, terminal_bus: Indices, terminal_phase: Indices) -> Mask:
    """Whether a terminal's current flows into each bus on each phase: (buses, 3, terminals)."""
    fed = (terminal_bus >= buses[:, None]) & (terminal_bus < feeder.end[buses, None])
    return np.asarray(fed[:, None, :] & (terminal_phase == np.arange(3)[:, None]))


def load_flow(feeder: Feeder, power: Phasors, busbar: Phasors | None = None) -> tuple[Phasors, Phasors]:
    """The direct load flow for constant-power customers.

    `power` is (customers, cases) in VA, and `busbar` (3,) or (3, cases) in volts. Returns the voltages to the local
    neutral (buses, 3, cases) and the terminal currents (terminals, cases).
    """
    source = (feeder.supply.phasors if busbar is None else busbar).reshape(3, -1)
    terminal_power = power[feeder.terminal_customer] * feeder.terminal_share[:, None]
    at_terminals = source[feeder.terminal_phase]
    for _ in range(100):
        current = np.conj(terminal_power / at_terminals)
        volts = source + voltage_changes(feeder, current)
        previous, at_terminals = at_terminals, volts[feeder.terminal_bus, feeder.terminal_phase]
        if np.abs(at_terminals - previous).max() < 1e-6:
            return volts, current
    raise InputError("the load flow does not converge. Check the units of the loads, line lengths and impedances.")
