"""The prepared gains: the layers' updates, chained from the top down, so that a step's outputs are one product.

An output is y = W t, where t is the top area's boundary. Its variance is W P Wᵀ + scale · hidden.

That takes loads as Gaussian, with the spreads of their history. Two things are added to make the band hold for each
customer, and not only on average:

- When a phase's current is z spreads from the usual, somebody is doing something unusual, and it is not known who.
  That phase's variances are multiplied by CALM + DEVIATING · z².
- A quiet customer can start to draw like any other, and then its own service cable matters most. That much is added.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import IMAGINARY, REAL, Phasors, Reals
from agent.estimation.boundary import Boundary, BoundaryLayout
from agent.estimation.learned.layer import LayerUpdate, LearnedLayer, OutputRows
from agent.estimation.result import Banded, Outputs

PREPARED_BYTES = 2**20  # slots are prepared together while their voltage gains stay this small
MOST_SLOTS = 12
CALM = 0.6
DEVIATING = 1.25
FURTHEST = 2.3  # spreads; beyond this the filter's own scales take over
#: Of what the phases' deviations have in common, the factors take about this much.
#: CALM allows for that on three phases.
TAKEN_BY_FACTORS = 0.7


@dataclass(frozen=True)
class _Link:
    """An area's boundary b = gain · t + a hidden departure."""

    gain: Reals  # (slots, boundary, top boundary)
    hidden: Reals  # its covariance: (slots, boundary, boundary)


@dataclass(frozen=True)
class _PhasorGain:
    """The same for phasors, each as its real and then its imaginary part."""

    gain: Reals  # (slots, parts, top boundary)
    hidden: Reals  # their variances: (slots, parts)


class _Chain:
    """Every layer's update for a run of slots."""

    def __init__(self, layers: Sequence[LearnedLayer], slots: slice) -> None:
        self.slots = slots
        self._layers = layers
        self._updates = [layer.prepare_update(slots) for layer in layers]
        size = layers[0].area.layout.size
        self.links = {layers[0].area.name: _Link(np.eye(size)[None], np.zeros((1, size, size)))}
        for layer, update in zip(layers, self._updates, strict=True):
            above = self.links[layer.area.name]
            for name, rows in layer.subarea_boundaries.items():
                W = update.gain(rows)
                self.links[name] = _Link(W @ above.gain, W @ above.hidden @ W.mT + update.hidden_covariance(rows))

    @cached_property
    def voltage(self) -> _PhasorGain:
        return self._stacked([layer.voltage for layer in self._layers])

    @cached_property
    def current(self) -> _PhasorGain:
        return self._stacked([layer.current for layer in self._layers])

    @cached_property
    def service_variance(self) -> Reals:
        return np.hstack([layer.service_variance(self.slots) for layer in self._layers])

    def _stacked(self, outputs: Sequence[OutputRows]) -> _PhasorGain:
        parts = [
            _chained(update, rows, self.links[layer.area.name])
            for layer, update, rows in zip(self._layers, self._updates, outputs, strict=True)
        ]
        return _PhasorGain(np.hstack([part.gain for part in parts]), np.hstack([part.hidden for part in parts]))


def _chained(update: LayerUpdate, rows: OutputRows, above: _Link) -> _PhasorGain:
    W = update.gain(rows)
    return _PhasorGain(W @ above.gain, np.vecdot(W @ above.hidden, W) + update.hidden_variance(rows))


class Gains:
    """The layers of an area and of some below it, parents first. It prepares each slot when it comes."""

    def __init__(self, layers: Sequence[LearnedLayer], *, look_ahead: bool = False) -> None:
        """Looking ahead, several slots are prepared together. That saves time where each serves few readings."""
        top = layers[0].area
        models = [layer.area.model for layer in layers]
        point_phases = [point.phase for model in models for point in model.points]
        self.points = Outputs(top.model.supply, point_phases)
        self.branches = Outputs(top.model.supply, [branch.phase for model in models for branch in model.branches])
        self.subarea_layouts: dict[str, BoundaryLayout] = {}
        for layer in layers:
            self.subarea_layouts |= zip(layer.area.subareas, layer.area.subarea_layouts, strict=True)
        self._layers = layers
        slot_bytes = np.dtype(complex).itemsize * max(len(point_phases), 1) * top.layout.size
        self._at_once = min(max(PREPARED_BYTES // slot_bytes, 1), MOST_SLOTS) if look_ahead else 1
        self._latest: SlotGains | None = None

    def at(self, slot: int) -> "SlotGains":
        if self._latest and self._latest.slot == slot:
            return self._latest
        chain = self._latest.chain if self._latest else None
        if chain is None or not chain.slots.start <= slot < chain.slots.stop:
            chain = _Chain(self._layers, slice(slot, min(slot + self._at_once, self._layers[0].slots)))
        self._latest = SlotGains(self, chain, slot)
        return self._latest


class _SlotGain:
    """One slot's gain to some real quantities."""

    def __init__(self, gain: Reals, hidden: Reals) -> None:
        self._transposed = gain.T.copy()
        self._hidden = hidden
        self._ones = np.ones(gain.shape[1])  # a product with them is the quickest sum

    def variance(self, top: Boundary) -> Reals:
        # the diagonal of W P Wᵀ, and what stays unknown even if the boundary is known
        terms = top.covariance @ self._transposed
        terms *= self._transposed
        known = self._ones @ terms
        return np.asarray(known + top.scale[..., None] * self._hidden)


class SlotGains:
    """Those of one slot. Each part is prepared when it is first needed."""

    def __init__(self, gains: Gains, chain: _Chain, slot: int) -> None:
        self.points = gains.points
        self.branches = gains.branches
        self.subarea_layouts = gains.subarea_layouts
        self.chain = chain
        self.slot = slot
        self.place = slot - chain.slots.start  # in the chain's arrays

    def _part(self, output: _PhasorGain, part: slice) -> _SlotGain:
        return _SlotGain(output.gain[self.place, part], output.hidden[self.place, part])

    @cached_property
    def voltage_magnitudes(self) -> _SlotGain:
        """A voltage's magnitude moves with its real part alone."""
        return self._part(self.chain.voltage, REAL)

    @cached_property
    def current_parts(self) -> _SlotGain:
        """A current's magnitude may move with either part."""
        return self._part(self.chain.current, slice(None))


class Descent:
    """The `Projection` of the learned method: a boundary, and the gains that take it down."""

    def __init__(self, gains: SlotGains, top: Boundary) -> None:
        self.top = top
        self._gains = gains

    def voltages(self) -> Banded:
        top = self.top
        gains = self._gains
        variance = widened(
            gains.voltage_magnitudes.variance(top),
            from_meter=gains.points.from_meter(top.widening.meter_variance),
            factor=gains.points.by_phase(top.widening.factor),
            service=top.scale[..., None] * gains.chain.service_variance[gains.place],
        )
        return gains.points.banded(self._phasors(gains.chain.voltage), variance, top)

    def currents(self) -> Banded:
        top = self.top
        gains = self._gains
        parts = gains.current_parts.variance(top)
        factor = gains.branches.by_phase(np.maximum(top.widening.factor, 1))
        variance = factor * (parts[..., REAL] + parts[..., IMAGINARY])
        return gains.branches.banded(self._phasors(gains.chain.current), variance, top)

    def boundaries(self) -> Mapping[str, Boundary]:
        top = self.top
        gains = self._gains
        scale = top.scale[..., None, None]
        found = {}
        for name, layout in gains.subarea_layouts.items():
            link = gains.chain.links[name]
            W = link.gain[gains.place]
            covariance = W @ top.covariance @ W.T + scale * link.hidden[gains.place]
            found[name] = Boundary(layout, top.slot, top.vector @ W.T, covariance, top.scale, top.widening)
        return found

    def _phasors(self, output: _PhasorGain) -> Phasors:
        # y = W t
        parts: Reals = self.top.vector.dot(output.gain[self._gains.place].T)
        return parts.view(complex)


def widening_factors(deviations: Sequence[float], scale: float, is_measured: Sequence[bool]) -> list[float]:
    """By phase. `deviations` are the currents', in units of the spread that history gives each."""
    common = TAKEN_BY_FACTORS * (1 / len(deviations) - 1 / 3)
    factors = []
    for deviation, measured in zip(deviations, is_measured, strict=True):
        z_squared = deviation * deviation / scale + common
        if not measured:
            z_squared += 1  # it is then, on average, one spread from the usual
        factors.append(CALM + DEVIATING * min(z_squared, FURTHEST**2))
    return factors


def widened(variance: Reals, *, from_meter: Reals, factor: Reals, service: Reals) -> Reals:
    """The variances of voltages. Where a sensor leaves little unknown, the service cable adds as little."""
    from_loads = np.maximum(variance - from_meter, 0)
    return np.asarray(variance - from_loads + factor * (from_loads + np.minimum(service, from_loads)))
