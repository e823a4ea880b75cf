"""The linear model of an area: equations 7 and 13, with a name for each row and column.

    voltages = voltage.per_ampere · I + voltage.per_volt · V        (per_ampere is the paper's -DLF)
    currents = current.per_ampere · I + current.per_volt · V        (per_ampere is the paper's BIBC)

I holds the current drawn at each connection. V holds the boundary's voltages: each live conductor to the neutral, and
last the neutral to earth. Every phasor is held in the frame of its own phase: see `Supply.frames`.

Nothing here says that the area is a tree. The estimators know the network only through this model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals, blocks
from agent.network.supply import Supply


class Connection(NamedTuple):
    """Where a customer draws current between two conductors."""

    customer: str
    bus: str
    phase: int


class Point(NamedTuple):
    bus: str
    phase: int


class Branch(NamedTuple):
    line: str
    phase: int


@dataclass(frozen=True)
class Response:
    """Phasors that are linear in an area's currents and in its boundary's voltages."""

    per_ampere: Phasors  # (phasors, currents)
    per_volt: Phasors  # (phasors, boundary voltages)

    def at(self, currents: Phasors, boundary_volts: Phasors) -> Phasors:
        return self.per_ampere @ currents + self.per_volt @ boundary_volts

    def rows(self, chosen: Mask | Indices | slice) -> "Response":
        return Response(self.per_ampere[chosen], self.per_volt[chosen])

    @classmethod
    def stacked(cls, parts: Sequence["Response"]) -> "Response":
        return cls(np.vstack([part.per_ampere for part in parts]), np.vstack([part.per_volt for part in parts]))


@dataclass(frozen=True)
class Subarea:
    """An area one layer below. To its parent it is one large customer on every phase."""

    name: str
    voltage: Response  # of its boundary's voltages


@dataclass(frozen=True)
class LinearModel:
    """The currents I are those of `connections`, and then one per phase for each of `subareas`."""

    name: str  # of the boundary bus
    supply: Supply
    connections: tuple[Connection, ...]
    subareas: tuple[Subarea, ...]
    points: tuple[Point, ...]  # each connection has one
    voltage: Response  # at the points
    branches: tuple[Branch, ...]
    current: Response  # in the branches
    shunts: Response | None = None  # what they draw at the boundary, by phase. Only the main area has any.

    @cached_property
    def customers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(connection.customer for connection in self.connections))

    @property
    def own_currents(self) -> slice:
        """Where the connections' currents lie in I."""
        return slice(len(self.connections))

    @cached_property
    def subarea_currents(self) -> list[slice]:
        """Where each subarea's currents lie in I."""
        return blocks(*(len(self.supply.phases) for _ in self.subareas), start=len(self.connections))

    @cached_property
    def current_phases(self) -> tuple[int, ...]:
        """The phase of each current in I."""
        return (*(connection.phase for connection in self.connections), *self.supply.phases * len(self.subareas))

    @cached_property
    def owner(self) -> Indices:
        """For each connection, its place in `customers`."""
        place = {name: k for k, name in enumerate(self.customers)}
        return np.array([place[connection.customer] for connection in self.connections], np.intp)

    @cached_property
    def share(self) -> Reals:
        """The part of its customer's power that each connection carries."""
        return np.asarray(1 / np.bincount(self.owner)[self.owner])

    @cached_property
    def nominal(self) -> Phasors:
        """Each connection's nominal voltage."""
        return self.supply.nominal(connection.phase for connection in self.connections)

    @cached_property
    def connection_points(self) -> Indices:
        """For each connection, its place in `points`."""
        place = {point: k for k, point in enumerate(self.points)}
        return np.array([place[Point(c.bus, c.phase)] for c in self.connections], np.intp)

    @cached_property
    def inflow(self) -> Phasors:
        """(phases, currents): what enters at the boundary. A current goes out on one conductor and back on another.

        It leaves out `idle_currents`, so that it depends on I alone.
        """
        drawn = self.supply.per_volt(self.current_phases).conj().T
        return drawn + self.shunts.per_ampere if self.shunts else drawn

    def idle_currents(self, volts: Phasors) -> Phasors:
        """What the shunts draw while nothing else does, from the boundary's live voltages (..., phases)."""
        return volts @ self.shunts.per_volt[:, :-1].T if self.shunts else np.zeros_like(volts)

    def with_points(self, kept: Mask) -> "LinearModel":
        points = tuple(point for point, keep in zip(self.points, kept, strict=True) if keep)
        return replace(self, points=points, voltage=self.voltage.rows(kept))
