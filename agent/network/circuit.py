"""Solve a network with loops and shunts, by compensation.

The network is a tree, and links that the tree leaves out: one for each conductor where a loop was opened, and one for
each phase of a shunt. To the tree, a link is a current J that is drawn at its start and given back at its end. With U
the voltages across the links while they carry nothing, and R what one ampere in each does to those,

    U + R J = Z J

One sweep gives U, and a second one has the currents J in it. Without links, the first is the answer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Phasors, Reals
from agent.network.supply import SIGNS
from agent.network.sweep import N, Sweep, Tree

CASES_AT_ONCE = 256  # bounds the memory of a large network
LEAST_OHMS = 1e-9  # of a link, so that even a loop of switches has one answer


class Links(NamedTuple):
    start: Indices  # buses
    start_conductor: Indices  # 0 to 3
    end: Indices
    end_conductor: Indices
    ohms: Phasors

    @classmethod
    def of(cls, rows: list[tuple[int, int, int, int, complex]]) -> "Links":
        start, start_conductor, end, end_conductor = np.array([row[:-1] for row in rows], np.intp).reshape(-1, 4).T
        return cls(start, start_conductor, end, end_conductor, np.array([row[-1] for row in rows], complex))

    def only(self, chosen: Indices, buses: Indices) -> "Links":
        """Some links, in a part of the tree that has these buses."""
        start, end = np.searchsorted(buses, [self.start[chosen], self.end[chosen]])
        return Links(start, self.start_conductor[chosen], end, self.end_conductor[chosen], self.ohms[chosen])


class Solved(NamedTuple):
    """The last axis has the cases."""

    volts: Phasors  # (buses, 4): each live conductor to the local neutral, and the neutral to earth
    links: Phasors  # J
    root_neutral: Phasors  # the current that enters the root's neutral


@dataclass(frozen=True)
class Circuit:
    tree: Tree
    links: Links
    floating: bool = True  # as under a transformer; otherwise the voltage of the root's neutral is given

    def draws(self, bus: Indices, phase: Indices, current: Phasors) -> Phasors:
        """Spread currents (currents, cases) over conductors (buses, 4, cases). `phase` is a row of SIGNS."""
        draws = np.zeros((len(self.tree.parent), N + 1, current.shape[1]), complex)
        out = SIGNS[phase].argmax(axis=1)
        back = np.where(phase < N, N, SIGNS[phase].argmin(axis=1))
        self._draw(draws, bus, out, current)
        self._draw(draws, bus, back, -current)
        return draws

    def _draw(self, draws: Phasors, bus: Indices, conductor: Indices, current: Phasors) -> None:
        """Where there is no neutral, its current returns through the earth."""
        is_present = (conductor < N) | self.tree.conductors[bus, N]
        np.add.at(draws, (bus[is_present], conductor[is_present]), current[is_present])

    def solve(self, draws: Phasors, root: Phasors, *, drops: Phasors | None = None) -> Solved:
        """`root` (4, cases) has the root's voltages, as in `Solved.volts`. `Sweep` explains `drops`."""
        solved = self._swept(draws, root, drops=drops)
        if not len(self.links.ohms):
            return solved
        # J = (Z - R)⁻¹ U
        J = self._admittance @ self._across(solved.volts)
        return self._swept(self._with_links(draws.copy(), J), root, drops=drops)._replace(links=J)

    def _swept(self, draws: Phasors, root: Phasors, *, drops: Phasors | None = None) -> Solved:
        sweep = Sweep(self.tree, draws, drops=drops)
        neutral = sweep.floating_neutral() if self.floating else root[N]
        volts = sweep.voltages(neutral)
        volts[:, :N] = volts[:, :N] + root[:N]
        no_links = np.zeros((0, draws.shape[2]), complex)
        return Solved(volts, no_links, sweep.root_draw[N] + sweep.root_earth * neutral)

    def _with_links(self, draws: Phasors, J: Phasors) -> Phasors:
        self._draw(draws, self.links.start, self.links.start_conductor, J)
        self._draw(draws, self.links.end, self.links.end_conductor, -J)
        return draws

    def _across(self, volts: Phasors) -> Phasors:
        def to_earth(bus: Indices, conductor: Indices) -> Phasors:
            is_live = conductor < N
            return np.asarray(volts[bus, conductor] + np.where(is_live[:, None], volts[bus, N], 0))

        links = self.links
        return to_earth(links.start, links.start_conductor) - to_earth(links.end, links.end_conductor)

    @cached_property
    def _admittance(self) -> Phasors:
        """(Z - R)⁻¹."""
        count = len(self.links.ohms)
        R = []
        for unit in unit_cases(count):
            draws = self._with_links(np.zeros((len(self.tree.parent), N + 1, unit.shape[1]), complex), unit)
            R.append(self._across(self._swept(draws, np.zeros((N + 1, 1))).volts))
        return np.linalg.inv(np.diag(self.links.ohms + LEAST_OHMS) - np.hstack(R))

    def bibc(self, buses: Indices, conductors: Indices, drawn_at: Indices, drawn_on: Indices) -> Reals:
        """(branches, currents): the tree's part of the current into each bus on a live conductor."""
        return np.asarray(self.tree.above(buses, drawn_at) * SIGNS[drawn_on].T[conductors], np.float32)

    def through_links(self, buses: Indices, conductors: Indices) -> Reals:
        """(branches, links): the same per ampere of J."""
        links = self.links
        on = conductors[:, None]
        drawn = self.tree.above(buses, links.start) & (on == links.start_conductor)
        given_back = self.tree.above(buses, links.end) & (on == links.end_conductor)
        return np.asarray(drawn.astype(float) - given_back)


def unit_cases(count: int) -> Iterator[Phasors]:
    """The columns of an identity matrix, some at a time."""
    for first in range(0, count, CASES_AT_ONCE):
        yield np.eye(count, min(CASES_AT_ONCE, count - first), -first, dtype=complex)
