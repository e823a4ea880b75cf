"""The estimator of one subarea, which an agent runs. It takes each boundary down through the gateway's own layer."""

from collections.abc import Mapping

import numpy as np

from agent.arrays import Phasors
from agent.estimation.boundary import Boundary
from agent.estimation.learned.gains import Descent, Gains
from agent.estimation.learned.layer import LearnedLayer
from agent.estimation.outage import Outages
from agent.estimation.paper.layer import PaperLayer
from agent.estimation.paper.method import Cascade
from agent.estimation.result import Estimate, Projection
from agent.estimation.selfcheck import require_finite
from agent.estimation.unverified import RecordBand
from agent.quality import Quality, Reason

Layer = LearnedLayer | PaperLayer


class _LearnedArea:
    """A learned layer has no memory, so its whole step is the projection."""

    def __init__(self, layer: LearnedLayer) -> None:
        self._gains = Gains([layer])

    def step(self, boundary: Boundary) -> tuple[Projection, Mapping[str, Reason]]:
        return Descent(self._gains.at(boundary.slot), boundary), {}


class _PaperArea:
    def __init__(self, layer: PaperLayer, currents: Phasors | None) -> None:
        self._layer = layer
        self._state = layer.start(currents=currents)

    def currents(self) -> Phasors | None:
        return self._layer.currents_in(self._state)

    def step(self, boundary: Boundary) -> tuple[Projection, Mapping[str, Reason]]:
        layer = self._layer
        model = layer.slot_model(boundary.slot)
        predicted = layer.predict(self._state, float(boundary.scale))
        self._state = layer.update(predicted, model, boundary.current, boundary)
        return Cascade([layer], [layer.currents_or_pseudo(self._state, model)], boundary), self._state.rejected


class SubareaEstimator:
    def __init__(self, layer: Layer, *, earlier: "SubareaEstimator | None" = None) -> None:
        """It goes on from the `earlier` one, which had the area's last model."""
        self.layer = layer
        self._record_band = RecordBand([layer.area])
        self._outages = Outages([layer.area])
        self._area: _LearnedArea | _PaperArea
        if isinstance(layer, LearnedLayer):
            self._area = _LearnedArea(layer)
        else:
            before = earlier and earlier._area
            self._area = _PaperArea(layer, before.currents() if isinstance(before, _PaperArea) else None)

    def step(self, boundary: Boundary, quality: Quality) -> Estimate:
        """`quality` is the boundary's. Any error that this raises is a failure of the calculation."""
        projection, rejected = self._area.step(boundary)
        outages = np.array(self._outages.sensed(quality.rejected))
        projection = self._outages.around(self._record_band.around(projection), outages)
        voltages = projection.voltages()
        require_finite(boundary, voltages)
        if rejected:
            quality = quality.merged(Quality("degraded", (), rejected))
        return Estimate(projection, voltages, quality)
