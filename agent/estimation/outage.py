"""Give 0 V wherever a sensor has shown that there is no supply: at its own bus, and beyond."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from agent.arrays import Mask
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary
from agent.estimation.result import Banded, Layers
from agent.measurements.quality import NO_SUPPLY
from agent.network.linear import Point


def with_outages(layers: Layers, areas: Sequence[Area], rejected: Sequence[Mapping[str, str]]) -> Layers:
    """`layers` gives the outputs of these `areas`. `rejected` names each step's sensors that have no supply."""
    silent = [[name for name, reason in step.items() if reason == NO_SUPPLY] for step in rejected]
    if not any(silent):
        return layers
    dead = [{point for name in names for area in areas for point in area.beyond.get(name, ())} for names in silent]
    return _WithOutages(layers, areas, dead)


class _WithOutages:
    def __init__(self, layers: Layers, areas: Sequence[Area], dead: Sequence[set[Point]]) -> None:
        self._layers, self._dead, self._phases = layers, dead, areas[0].model.supply.phases
        self._points = [point for area in areas for point in area.model.points]

    def _live(self, points: Sequence[Point]) -> Mask:
        return np.array([[point not in dead for point in points] for dead in self._dead], bool)

    def voltages(self, top: Boundary) -> Banded:
        phasors, sd = self._layers.voltages(top)
        return Banded(phasors * self._live(self._points), sd)

    def currents(self, top: Boundary) -> Banded:
        return self._layers.currents(top)

    def boundaries(self, top: Boundary) -> Mapping[str, Boundary]:
        found = {}
        for name, boundary in self._layers.boundaries(top).items():
            found[name] = cut = replace(boundary, vector=boundary.vector.copy())
            cut.voltage[~self._live([Point(name, phase) for phase in self._phases])] = 0
        return found
