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
from agent.estimation.result import Banded, Layers, Outputs
from agent.network.linear import Point
from agent.network.supply import family_of

MISPLACED = 0.3  # the filter widens the band too, when the phases' currents stray from their profiles
#: Where the other phase is not at the same bus, its drop differs by about this share of the drop.
DROPS_DIFFER = 0.6


class RecordBand:
    """For the points of some areas, in their order."""

    def __init__(self, areas: Sequence[Area]) -> None:
        supply, points = areas[0].model.supply, [point for area in areas for point in area.model.points]
        self._outputs, self.misplaced = Outputs(supply, [point.phase for point in points]), areas[0].doubt.misplaced
        self._drop_sd = np.concatenate([area.doubt.drop_sd for area in areas])
        self._other = np.concatenate([area.doubt.other_phases for area in areas])
        self._subarea_sd = {
            n: sd for area in areas for n, sd in zip(area.subareas, area.doubt.subarea_drop_sd, strict=True)
        }
        place = {point: k for k, point in enumerate(points)}
        self._beside = np.array(
            [[place.get(Point(bus, other), -1) for other in family_of(phase)] for bus, phase in points], np.intp
        ).reshape(self._other.shape)
        offered = (*supply.phases, *supply.pairs)
        self._offered = Outputs(supply, offered)
        others = [[other if other in offered else phase for other in family_of(phase)] for _, phase in points]
        self._others = np.searchsorted(offered, others).reshape(self._other.shape)
        self.exact = not (self.misplaced or self._drop_sd.any() or any(self._subarea_sd.values()))

    def around(self, layers: Layers) -> Layers:
        return layers if self.exact else _Unverified(layers, self)

    def of_voltages(self, voltages: Banded, top: Boundary) -> Banded:
        volts, own_busbar = np.abs(voltages.phasors), self._outputs.at_busbar(top.widening.busbar)
        busbar = self._offered.at_busbar(top.widening.busbar)[:, self._others]
        from_loads = np.maximum(voltages.sd**2 - self._outputs.from_meter(top.widening.meter_variance), 0)
        size = (volts - own_busbar) ** 2 + from_loads
        unseen = (busbar - own_busbar[..., None]) ** 2 + DROPS_DIFFER**2 * size[..., None]
        beside = volts[:, self._beside]
        apart = np.where(self._beside < 0, unseen, (beside - volts[..., None]) ** 2)
        # A dead phase says nothing of how far apart two live ones are.
        apart *= np.where(self._beside < 0, busbar > own_busbar[..., None] / 2, beside > 0)
        added = self._drop_sd**2 * size + MISPLACED * self.misplaced * from_loads + np.vecdot(apart, self._other)
        return Banded(voltages.phasors, np.sqrt(voltages.sd**2 + added * (volts > 0)))

    def of_boundary(self, name: str, boundary: Boundary) -> Reals:
        volts, widening = boundary.voltage.real, boundary.widening
        from_loads = np.maximum(boundary.voltage_variance - widening.meter_variance, 0)
        size = (volts - widening.busbar) ** 2 + from_loads
        return np.asarray((self._subarea_sd[name] ** 2 * size + MISPLACED * self.misplaced * from_loads) * (volts > 0))


class _Unverified:
    def __init__(self, layers: Layers, band: RecordBand) -> None:
        self._layers, self._band = layers, band

    def voltages(self, top: Boundary) -> Banded:
        return self._band.of_voltages(self._layers.voltages(top), top)

    def currents(self, top: Boundary) -> Banded:
        phasors, sd = self._layers.currents(top)
        return Banded(phasors, sd * np.sqrt(1 + MISPLACED * self._band.misplaced))

    def boundaries(self, top: Boundary) -> Mapping[str, Boundary]:
        below = self._layers.boundaries(top).items()
        return {name: replace(each, record_variance=self._band.of_boundary(name, each)) for name, each in below}
