"""Widen the band by what is in doubt about the records. Three things can be wrong at a point:

its impedances          drop_sd² · (drop² + the loads' variance)
the others' phases      MISPLACED · the share of them that is wrong · the loads' variance
its own phase           Σ over the other phases of probability · (their voltage - its own)²
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from agent.arrays import Reals
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary
from agent.estimation.result import Banded, Outputs, Projection
from agent.network.linear import Point
from agent.network.supply import family_of

#: A customer on a wrong phase misplaces its whole load, on two phases, and not only its departure from the usual.
MISPLACED = 5.0
#: Where the other phase is not at the same bus, its drop differs by about this share of the drop.
DROPS_DIFFER = 0.6


class RecordBand:
    """For the points of some areas, in their order."""

    def __init__(self, areas: Sequence[Area]) -> None:
        supply = areas[0].model.supply
        points = [point for area in areas for point in area.model.points]
        self.misplaced = areas[0].doubt.misplaced
        self._outputs = Outputs(supply, [point.phase for point in points])
        self._drop_sd = np.concatenate([area.doubt.drop_sd for area in areas])
        self._subarea_drop_sd: dict[str, float] = {}
        for area in areas:
            self._subarea_drop_sd |= zip(area.subareas, area.doubt.subarea_drop_sd, strict=True)
        self._is_exact = not (self.misplaced or self._drop_sd.any() or any(self._subarea_drop_sd.values()))

        # These are (points, the phases of each one's family).
        self._probability = np.concatenate([area.doubt.other_phases for area in areas])
        shape = self._probability.shape
        # The point of that phase at the same bus, or -1 where there is none
        place = {point: k for k, point in enumerate(points)}
        beside = [[place.get(Point(bus, other), -1) for other in family_of(phase)] for bus, phase in points]
        self._beside = np.array(beside, np.intp).reshape(shape)
        # The place of that phase among those of the busbar
        offered = (*supply.phases, *supply.pairs)
        others = [[other if other in offered else phase for other in family_of(phase)] for _, phase in points]
        self._at_busbar = np.searchsorted(offered, others).reshape(shape)
        self._offered = Outputs(supply, offered)

    def around(self, projection: Projection) -> Projection:
        return projection if self._is_exact else _Unverified(projection, self)

    def of_voltages(self, voltages: Banded, top: Boundary) -> Banded:
        volts = np.abs(voltages.phasors)
        own_busbar = self._outputs.at_busbar(top.widening.busbar)
        from_loads = np.maximum(voltages.sd**2 - self._outputs.from_meter(top.widening.meter_variance), 0)
        squared_drop = (volts - own_busbar) ** 2 + from_loads

        # How far each other phase is from this one, squared. Where it is not at this bus, the busbar stands in.
        is_here = self._beside >= 0
        beside = volts[..., self._beside]
        other_busbar = self._offered.at_busbar(top.widening.busbar)[..., self._at_busbar]
        if_absent = (other_busbar - own_busbar[..., None]) ** 2 + DROPS_DIFFER**2 * squared_drop[..., None]
        apart = np.where(is_here, (beside - volts[..., None]) ** 2, if_absent)
        # A dead phase says nothing of how far apart two live ones are.
        is_live = np.where(is_here, beside > 0, other_busbar > own_busbar[..., None] / 2)
        from_own_phase = np.vecdot(np.where(is_live, apart, 0), self._probability)

        added = self._drop_sd**2 * squared_drop + MISPLACED * self.misplaced * from_loads + from_own_phase
        return Banded(voltages.phasors, np.sqrt(voltages.sd**2 + np.where(volts > 0, added, 0)))

    def of_boundary(self, name: str, boundary: Boundary) -> Reals:
        volts = boundary.voltage.real
        from_loads = np.maximum(boundary.voltage_variance - boundary.widening.meter_variance, 0)
        squared_drop = (volts - boundary.widening.busbar) ** 2 + from_loads
        added = self._subarea_drop_sd[name] ** 2 * squared_drop + MISPLACED * self.misplaced * from_loads
        return np.where(volts > 0, added, 0)


class _Unverified:
    def __init__(self, projection: Projection, band: RecordBand) -> None:
        self.top = projection.top
        self._projection = projection
        self._band = band

    def voltages(self) -> Banded:
        return self._band.of_voltages(self._projection.voltages(), self.top)

    def currents(self) -> Banded:
        phasors, sd = self._projection.currents()
        return Banded(phasors, sd * np.sqrt(1 + MISPLACED * self._band.misplaced))

    def boundaries(self) -> Mapping[str, Boundary]:
        return {
            name: replace(boundary, record_variance=self._band.of_boundary(name, boundary))
            for name, boundary in self._projection.boundaries().items()
        }
