"""One layer of the learned method: it shares an area's currents out among the area's customers and subareas.

An area meets the rest of the feeder only through its summary: its phase currents, and its own part of each signal of
the sensors in and below it. Going up, each area gives its parent the summary's prior. Going down, it takes the
summary's estimate as a measurement, and makes one Kalman update of its unknowns z:

    active      each customer's P, in watts
    reactive    each customer's Q, less the part that follows P, in var
    imbalance   how far one connection of several strays from its share of P, in watts
    subareas    each subarea's summary

The update has no memory, so its gain depends on the slot alone and is prepared ahead. Layering loses nothing, but for
the small part of the earth current that depends on where in a subarea the load is.

Arrays carry a leading axis of slots, so that several are prepared at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Phasors, Reals, blocks, in_parts
from agent.estimation.area import Area
from agent.loads.factors import loadings
from agent.loads.prior import IMBALANCE, Prior
from agent.network.linear import Response
from agent.network.loadflow import usual_voltages


@dataclass(frozen=True)
class SummaryPrior:
    """summary = loading · factors + a departure with this covariance."""

    loading: Reals  # (slots, summary, factors)
    covariance: Reals  # (slots, summary, summary)


@dataclass(frozen=True)
class OutputRows:
    """Real quantities y = A z + B b, where b is the boundary's vector."""

    A: Reals
    B: Reals


@dataclass(frozen=True)
class _Covariance:
    """C, the covariance of the unknowns' departures. It is block-diagonal, and is never formed."""

    own: Reals  # (slots, own unknowns): its diagonal
    subareas: Sequence[tuple[slice, Reals]]

    def after(self, A: Reals) -> Reals:
        """A C."""
        own = A[:, : self.own.shape[1]] * self.own[:, None]
        return np.concatenate([own, *(A[:, part] @ block for part, block in self.subareas)], axis=2)

    def variance(self, A: Reals) -> Reals:
        """The diagonal of A C Aᵀ."""
        variance = self.own @ (A[:, : self.own.shape[1]] ** 2).T
        for part, block in self.subareas:
            variance += np.vecdot(A[:, part] @ block, A[:, part])
        return variance


@dataclass(frozen=True)
class LayerUpdate:
    """A layer's Kalman update for some slots. The unknowns' estimate is G b."""

    C: _Covariance
    S: Reals  # the summary's covariance
    K: Reals  # the Kalman gain
    G: Reals

    def gain(self, rows: OutputRows) -> Reals:
        """y per unit of b: A G + B."""
        return rows.A @ self.G + rows.B

    def hidden_variance(self, rows: OutputRows) -> Reals:
        """What stays unknown of y even if b is known exactly: the diagonal of `hidden_covariance`."""
        AK = rows.A @ self.K
        return np.asarray(self.C.variance(rows.A) - np.vecdot(AK @ self.S, AK))

    def hidden_covariance(self, rows: OutputRows) -> Reals:
        """A (C - K S Kᵀ) Aᵀ."""
        AK = rows.A @ self.K
        return self.C.after(rows.A) @ rows.A.T - AK @ self.S @ AK.mT


class LearnedLayer:
    def __init__(self, area: Area, prior: Prior, below: Sequence[SummaryPrior], volts: Reals) -> None:
        """`prior` is that of the area's own customers, and `below` has one entry for each subarea.

        `volts` has each connection's usual voltage.
        """
        self.area = area
        self.prior = prior
        self.below = below
        self.volts = volts
        self.slots = prior.slots
        model = area.model
        customers = len(prior.customers)
        self._uneven = np.flatnonzero(model.share < 1)  # the connections of customers that have several
        self._active, self._reactive, self._imbalance, *self._subareas = blocks(
            customers, customers, len(self._uneven), *(layout.summary_size for layout in area.subarea_layouts)
        )
        self._size = max(part.stop for part in (self._imbalance, *self._subareas))
        self._drawn = self._currents_per_unknown()

        # summary = H z
        signals = area.signal_response.per_ampere @ self._drawn
        for which, unknowns, layout in zip(area.subarea_signals, self._subareas, area.subarea_layouts, strict=True):
            signals[which, unknowns] += layout.summary_to_signals
        self._H = area.layout.summary_rows(model.inflow @ self._drawn, signals).real

    def _currents_per_unknown(self) -> Phasors:
        """I of the linear model, per unit of z."""
        model = self.area.model
        # I = (P - jQ) / V at the usual voltage, with Q = ratio · P + the reactive unknown
        per_va = model.share / self.volts
        per_watt = per_va * (1 - 1j * self.prior.reactive.ratio[model.owner])
        is_owner = model.owner[:, None] == np.arange(len(self.prior.customers))
        is_uneven = np.arange(len(model.connections))[:, None] == self._uneven
        drawn = np.zeros((len(model.current_phases), self._size), complex)
        drawn[model.own_currents, self._active] = is_owner * per_watt[:, None]
        drawn[model.own_currents, self._reactive] = is_owner * -1j * per_va[:, None]
        drawn[model.own_currents, self._imbalance] = is_uneven * per_watt[:, None]
        for currents, unknowns, layout in zip(
            model.subarea_currents, self._subareas, self.area.subarea_layouts, strict=True
        ):
            drawn[currents, unknowns] = layout.summary_to_current
        return drawn

    def _unknowns_prior(self, slots: slice) -> tuple[Reals, _Covariance]:
        """L and C in z = L · factors + a departure with covariance C."""
        prior = self.prior
        power = loadings(prior, slots)
        L = np.zeros((len(power), self._size, power.shape[2]))
        L[:, self._active] = power.real
        L[:, self._reactive] = power.imag - prior.reactive.ratio[:, None] * power.real
        for unknowns, subarea in zip(self._subareas, self.below, strict=True):
            L[:, unknowns] = subarea.loading[slots]
        active = prior.active_variance[slots].astype(float)
        imbalance = IMBALANCE**2 * active[:, self.area.model.owner[self._uneven]]
        own = np.hstack([active, prior.reactive_variance(slots), imbalance])
        subareas = [(part, subarea.covariance[slots]) for part, subarea in zip(self._subareas, self.below, strict=True)]
        return L, _Covariance(own, subareas)

    def summary_prior(self) -> SummaryPrior:
        """The upward pass, for every slot: H L and H C Hᵀ."""
        L, C = self._unknowns_prior(slice(None))
        return SummaryPrior(self._H @ L, C.after(self._H) @ self._H.T)

    def prepare_update(self, slots: slice) -> LayerUpdate:
        """The downward pass."""
        layout = self.area.layout
        L, C = self._unknowns_prior(slots)
        H = self._H
        HC = C.after(H)
        # K = C Hᵀ (H C Hᵀ)⁻¹
        S = HC @ H.T
        K = HC.mT @ np.linalg.inv(regular(S))
        # z = L · factors + K (summary - H L · factors)
        G = np.zeros((len(K), self._size, layout.size))
        G[..., layout.summary] = K
        G[..., layout.factors] = L - K @ (H @ L)
        return LayerUpdate(C, S, K, G)

    def _phasor_rows(self, response: Response) -> tuple[Phasors, Phasors]:
        """Equation 13, per unit of z and per unit of b."""
        return response.per_ampere @ self._drawn, response.per_volt @ self.area.layout.to_volts

    @cached_property
    def voltage(self) -> OutputRows:
        """The real and then the imaginary part of each point's voltage."""
        return OutputRows(*(in_parts(rows).real.copy() for rows in self._phasor_rows(self.area.model.voltage)))

    @cached_property
    def current(self) -> OutputRows:
        """The same for each branch's current."""
        return OutputRows(*(in_parts(rows).real.copy() for rows in self._phasor_rows(self.area.model.current)))

    @cached_property
    def subarea_boundaries(self) -> dict[str, OutputRows]:
        """The vector of each subarea's boundary."""
        found = {}
        own = self.area.layout
        for subarea, unknowns, layout in zip(
            self.area.model.subareas, self._subareas, self.area.subarea_layouts, strict=True
        ):
            volts_per_unknown, volts_per_boundary = self._phasor_rows(subarea.voltage)
            A = np.zeros((layout.size, self._size))
            A[layout.volts] = in_parts(volts_per_unknown).real
            A[layout.summary, unknowns] = np.eye(layout.summary_size)
            B = np.zeros((layout.size, own.size))
            B[layout.volts] = in_parts(volts_per_boundary).real
            B[layout.factors, own.factors] = np.eye(len(B[layout.factors]))
            found[subarea.name] = OutputRows(A, B)
        return found


def regular(covariance: Reals) -> Reals:
    """Make invertible a covariance in which a phase has no customer, or two signals are the same."""
    return np.asarray(covariance + np.eye(covariance.shape[-1]) * (1e-9 * covariance + 1e-10))


def stack_layers(areas: Sequence[Area], prior: Prior) -> list[LearnedLayer]:
    """From the leaves up, each area's summary prior becomes part of its parent's layer."""
    layers: dict[str, LearnedLayer] = {}
    volts = usual_voltages([area.model for area in areas], prior.customers, prior.mean_power)
    for area in reversed(areas):
        below = [layers[name].summary_prior() for name in area.subareas]
        layers[area.name] = LearnedLayer(area, prior.of(area.model.customers), below, volts[area.name])
    return [layers[area.name] for area in areas]
