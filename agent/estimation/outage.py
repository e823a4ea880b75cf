"""Give 0 V and 0 A wherever a sensor has shown that there is no supply: at its own bus, and beyond."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from agent.arrays import Mask
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary
from agent.estimation.result import Banded, Projection
from agent.network.linear import Point
from agent.quality import Reason


class Outages:
    """For the outputs of some areas, in their order."""

    def __init__(self, areas: Sequence[Area]) -> None:
        self.points = [point for area in areas for point in area.model.points]
        self.phases = areas[0].model.supply.phases
        self._models = [area.model for area in areas]
        self._beyond: dict[str, set[Point]] = {}  # by a sensor's voltage
        for area in areas:
            for name, points in area.beyond.items():
                self._beyond.setdefault(name, set()).update(points)

    def sensed(self, rejected: Mapping[str, str]) -> list[bool]:
        """For each sensor's voltage, whether one step's rejections say that it has no supply."""
        return [rejected.get(name) == Reason.NO_SUPPLY for name in self._beyond]

    def around(self, projection: Projection, sensed: Mask) -> Projection:
        """`sensed` may have a leading axis of steps."""
        if self._beyond and sensed.any():
            return _WithOutages(projection, self, sensed)
        return projection

    def without_supply(self, sensed: Mask, points: Sequence[Point]) -> Mask:
        is_beyond = np.array([[point in beyond for point in points] for beyond in self._beyond.values()], bool)
        return np.asarray(sensed @ is_beyond)

    def idle_branches(self, sensed: Mask) -> Mask:
        """Those that feed nothing but customers and subareas without supply."""
        found = []
        for model in self._models:
            fed = [Point(connection.bus, connection.phase) for connection in model.connections]
            fed += [Point(subarea.name, phase) for subarea in model.subareas for phase in self.phases]
            carries = np.abs(model.current.per_ampere.T) > 0
            is_dead = self.without_supply(sensed, fed)
            found.append((is_dead @ carries) & ~(~is_dead @ carries))
        return np.hstack(found)


class _WithOutages:
    def __init__(self, projection: Projection, outages: Outages, sensed: Mask) -> None:
        self.top = projection.top
        self._projection = projection
        self._outages = outages
        self._sensed = sensed

    def voltages(self) -> Banded:
        phasors, sd = self._projection.voltages()
        is_dead = self._outages.without_supply(self._sensed, self._outages.points)
        return Banded(np.where(is_dead, 0, phasors), sd)

    def currents(self) -> Banded:
        phasors, sd = self._projection.currents()
        is_idle = self._outages.idle_branches(self._sensed)
        return Banded(np.where(is_idle, 0, phasors), np.where(is_idle, 0, sd))

    def boundaries(self) -> Mapping[str, Boundary]:
        found = {}
        for name, boundary in self._projection.boundaries().items():
            points = [Point(name, phase) for phase in self._outages.phases]
            found[name] = replace(boundary, vector=boundary.vector.copy())
            found[name].voltage[self._outages.without_supply(self._sensed, points)] = 0
        return found
