"""The prepared gains: the layers' updates, chained from the top down, so that a step's outputs are one product."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import IMAGINARY, REAL, Phasors, Reals
from agent.estimation.boundary import Boundary
from agent.estimation.learned.band import widened
from agent.estimation.learned.layer import LearnedLayer, Rows, Update
from agent.estimation.result import Banded, Outputs, Solution

PREPARED_BYTES = 2**20  # slots are prepared together while their voltage gains stay this small
MOST_SLOTS = 12


@dataclass(frozen=True)
class _Link:
    """An area's boundary b = gain · t + a hidden departure, where t is the top area's boundary."""

    gain: Reals  # (slots, boundary, top boundary)
    hidden: Reals  # its covariance: (slots, boundary, boundary)


@dataclass(frozen=True)
class _PhasorGain:
    """The same for phasors, each as its real and then its imaginary part."""

    gain: Reals  # (slots, parts, top boundary)
    hidden: Reals  # their variances: (slots, parts)


class _Chain:
    """Every layer's update for a run of slots."""

    def __init__(self, layers: Sequence[LearnedLayer], slots: range) -> None:
        self.slots, self._layers = slots, layers
        self._updates = [layer.update(slice(slots.start, slots.stop)) for layer in layers]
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
        return np.hstack([layer.service_variance(slice(self.slots.start, self.slots.stop)) for layer in self._layers])

    def _stacked(self, outputs: Sequence[Rows]) -> _PhasorGain:
        parts = [
            _chained(update, rows, self.links[layer.area.name])
            for layer, update, rows in zip(self._layers, self._updates, outputs, strict=True)
        ]
        return _PhasorGain(np.hstack([part.gain for part in parts]), np.hstack([part.hidden for part in parts]))


def _chained(update: Update, rows: Rows, above: _Link) -> _PhasorGain:
    W = update.gain(rows)
    return _PhasorGain(W @ above.gain, np.vecdot(W @ above.hidden, W) + update.hidden_variance(rows))


class Gains:
    """The layers of an area and of some below it, parents first. It prepares each slot when it comes."""

    def __init__(self, layers: Sequence[LearnedLayer], look_ahead: bool = False) -> None:
        """Looking ahead, several slots are prepared together. That saves time where each serves few readings."""
        self.layers, top = layers, layers[0].area
        supply = top.model.supply
        phases = [point.phase for layer in layers for point in layer.area.model.points]
        self.points = Outputs(supply, phases)
        self.branches = Outputs(supply, [branch.phase for layer in layers for branch in layer.area.model.branches])
        self.subarea_layouts = {
            name: layout
            for layer in layers
            for name, layout in zip(layer.area.subareas, layer.area.subarea_layouts, strict=True)
        }
        slot_bytes = np.dtype(complex).itemsize * max(len(phases), 1) * top.layout.size
        self._at_once = min(max(PREPARED_BYTES // slot_bytes, 1), MOST_SLOTS) if look_ahead else 1
        self._latest: SlotGains | None = None

    def at(self, slot: int) -> "SlotGains":
        if self._latest is None or self._latest.slot != slot:
            chain = self._latest.chain if self._latest else None
            if chain is None or slot not in chain.slots:
                chain = _Chain(self.layers, range(slot, min(slot + self._at_once, self.layers[0].slots)))
            self._latest = SlotGains(self, chain, slot)
        return self._latest

    def step(self, boundary: Boundary) -> Solution:
        """Estimate from one step's boundary, as an agent does."""
        return Solution(Boundary.stretch([boundary]), self.at(boundary.slot), [{}], [()])


class SlotGains:
    """The `Layers` of one slot. An output is y = W t, and its variance W P Wᵀ + scale · hidden."""

    def __init__(self, gains: Gains, chain: _Chain, slot: int) -> None:
        self._subarea_layouts = gains.subarea_layouts
        self._points, self._branches = gains.points, gains.branches
        self.chain, self.slot, self._at = chain, slot, chain.slots.index(slot)

    def voltages(self, top: Boundary) -> Banded:
        """A voltage's magnitude moves with its real part alone."""
        gain = self.chain.voltage
        factor = self._points.by_phase(top.widening.factor)
        from_meter = self._points.from_meter(top.widening.meter_variance)
        service = top.scale[:, None] * self.chain.service_variance[self._at]
        variance = widened(self._variance(gain, top, REAL), from_meter, factor, service)
        return self._points.banded(self._phasors(gain, top), variance, top)

    def currents(self, top: Boundary) -> Banded:
        """A current's magnitude may move with either part."""
        gain = self.chain.current
        variance = self._variance(gain, top, REAL) + self._variance(gain, top, IMAGINARY)
        factor = self._branches.by_phase(np.maximum(top.widening.factor, 1))
        return self._branches.banded(self._phasors(gain, top), factor * variance, top)

    def boundaries(self, top: Boundary) -> Mapping[str, Boundary]:
        found = {}
        for name, layout in self._subarea_layouts.items():
            link = self.chain.links[name]
            W = link.gain[self._at]
            covariance = W @ top.covariance @ W.T + top.scale[:, None, None] * link.hidden[self._at]
            found[name] = Boundary(layout, top.slot, top.vector @ W.T, covariance, top.scale, top.widening)
        return found

    def _phasors(self, output: _PhasorGain, top: Boundary) -> Phasors:
        return np.asarray(top.vector @ output.gain[self._at].T).view(complex)

    def _variance(self, output: _PhasorGain, top: Boundary, part: slice) -> Reals:
        Wt, hidden = output.gain[self._at, part].T.copy(), output.hidden[self._at, part]
        return np.asarray(np.einsum("sbq,bq->sq", top.covariance @ Wt, Wt) + top.scale[:, None] * hidden)
