"""The prepared gains: the layers' updates, chained from the top down, so that a step's outputs are one product.

An output is y = W t, where t is the top area's boundary. Its variance has two parts:

    W P Wᵀ              what is in doubt about the measurements and the factors
    factor · hidden     how the load is shared among the customers, which no measurement shows

History gives the hidden part. The factor is that of the output's phase, and `spreads.py` says how it follows the load.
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

    def variances(self, top: Boundary) -> tuple[Reals, Reals]:
        """The two parts, before the factor."""
        if top.hidden is None:
            return self._diagonal(top.covariance), self._hidden
        return self._diagonal(top.covariance), self._hidden + self._diagonal(top.hidden)

    def _diagonal(self, P: Reals) -> Reals:
        """Of W P Wᵀ."""
        terms = P @ self._transposed
        terms *= self._transposed
        return np.asarray(self._ones @ terms)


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
        measured, hidden = gains.voltage_magnitudes.variances(top)
        variance = measured + gains.points.by_phase(top.widening.factor) * hidden
        return gains.points.banded(self._phasors(gains.chain.voltage), variance, top)

    def currents(self) -> Banded:
        top = self.top
        gains = self._gains
        measured, hidden = (parts[..., REAL] + parts[..., IMAGINARY] for parts in gains.current_parts.variances(top))
        variance = measured + gains.branches.by_phase(top.widening.factor) * hidden
        return gains.branches.banded(self._phasors(gains.chain.current), variance, top)

    def boundaries(self) -> Mapping[str, Boundary]:
        top = self.top
        gains = self._gains
        found = {}
        for name, layout in gains.subarea_layouts.items():
            link = gains.chain.links[name]
            W = link.gain[gains.place]
            hidden = link.hidden[gains.place]
            if top.hidden is not None:
                hidden = hidden + W @ top.hidden @ W.T
            covariance = W @ top.covariance @ W.T
            found[name] = Boundary(layout, top.slot, top.vector @ W.T, covariance, top.scale, top.widening, hidden)
        return found

    def _phasors(self, output: _PhasorGain) -> Phasors:
        # y = W t
        parts: Reals = self.top.vector.dot(output.gain[self._gains.place].T)
        return parts.view(complex)
