"""Solve a tree for given currents (equation 7).

An earthed neutral closes loops through the earth, so the tree-built DLF is not exact. The sweeps here carry each
subtree's earth admittance towards the root, which is nodal analysis in time linear in the number of buses.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Indices, Mask, Phasors

N = 3  # the neutral's row, after the three live conductors


@dataclass(frozen=True)
class Tree:
    """Buses in depth-first order. Row `b` describes bus `b` and the branch that feeds it; row 0 is the root."""

    parent: Indices
    impedance: Phasors  # (buses, 4, 4) ohms; zero for a conductor that is absent
    conductors: Mask  # (buses, 4)
    earth: Phasors  # siemens from neutral to earth

    @cached_property
    def end(self) -> Indices:
        """Buses `b` up to `end[b]` are bus `b` and all below it."""
        parent = self.parent.tolist()
        end = list(range(1, len(self.parent) + 1))
        for bus in range(len(end) - 1, 0, -1):
            end[parent[bus]] = max(end[parent[bus]], end[bus])
        return np.array(end)

    def above(self, buses: Indices, others: Indices) -> Mask:
        """(buses, others): whether a bus is the other one, or lies on the way to it."""
        return np.asarray((others >= buses[:, None]) & (others < self.end[buses, None]))


class Sweep:
    """Solves a tree for many cases at once. `draws` is the current leaving each conductor at each bus.

    `drops` has the same shape: volts that each branch's conductors lose besides Z I, as across a bad joint.
    """

    def __init__(self, tree: Tree, draws: Phasors, *, drops: Phasors | None = None) -> None:
        # From the leaves up, each bus gathers what its subtree draws, and that subtree's admittance to earth.
        self._tree = tree
        self._drops = drops
        self._earth = tree.earth.copy()
        self._norton = draws.copy()
        parents = tree.parent.tolist()
        for bus in range(len(parents) - 1, 0, -1):
            parent = parents[bus]
            self._norton[parent] += self._norton[bus]
            earth = self._earth[bus]
            if earth:
                # Seen through the branch's neutral, the admittance is Y / (1 + Zₙₙ Y).
                z = tree.impedance[bus]
                seen = earth / (1 + z[N, N] * earth)
                self._norton[parent, N] -= seen * (z[N] @ self._norton[bus])
                if drops is not None:
                    self._norton[parent, N] -= seen * drops[bus, N]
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
        if not self.root_earth:
            return np.zeros_like(leak)
        return np.asarray(-leak / self.root_earth)

    def voltages(self, root_neutral: Phasors) -> Phasors:
        """Rows 0 to 2: phase-to-neutral voltage less that at the root. Row 3: the neutral's voltage to earth."""
        tree = self._tree
        # V = V of the parent - Z I. Each row holds its branch's Z I until the sweep comes to it.
        volts = np.asarray(tree.impedance @ self._norton, complex)
        if self._drops is not None:
            volts += self._drops
        volts[0] = root_neutral
        for bus, parent in enumerate(tree.parent.tolist()[1:], 1):
            volts[bus] = volts[parent] - volts[bus]
            earth = self._earth[bus]
            if earth:
                z = tree.impedance[bus]
                volts[bus] -= np.outer(z[:, N], earth * volts[bus, N] / (1 + z[N, N] * earth))
        volts[~tree.conductors[:, N], N] = 0
        volts[:, :N] -= volts[:, N:]
        return volts
