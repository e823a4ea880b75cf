"""One layer of the learned method.

An area meets the rest of the feeder only through its summary: its three currents, and the signals of the sensors in
it. Going up, each area gives its parent the summary's prior. Going down, it takes the summary's estimate as a
measurement and makes a Kalman update of its own states, with a gain that depends on the time of day alone. So
layering loses nothing, but for the small part of the earth current that depends on where in a subarea the load is.

A layer's states are real: each customer's active and reactive current, the imbalance of each terminal of a customer
with several, and each subarea's summary. Arrays carry a leading axis of time slots, so several are prepared at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Indices, Phasors, Reals
from agent.estimation.area import CURRENT, FACTORS, FIXED_SIZE, NEUTRAL, Area, Boundary
from agent.estimation.result import AreaResult, mask_dead
from agent.loads.history import Watts

REACTIVE_RATIO = 0.3  # Q over P of a typical household; the filter learns the feeder's own
REACTIVE_SPREAD = 0.1  # of that ratio between customers
IMBALANCE = 0.25  # a terminal's own variation, as a share of its customer's


@dataclass(frozen=True)
class LearnedModel:
    """An area's own customers' profiles, and its subareas' priors, padded with zeros to one size."""

    gross: Watts  # (slots, customers)
    variance: Watts
    roof: Reals
    child_loading: Reals  # (slots, subareas, summary, 3): their mean per unit of each common factor
    child_covariance: Reals  # (slots, subareas, summary, summary)


@dataclass(frozen=True)
class Gains:
    """A layer's Kalman update for some slots."""

    variance: Reals  # of the own states
    child_covariance: Reals
    summary_covariance: Reals
    summary_loading: Reals
    response: Reals  # (slots, states, boundary); the summary's part is the gain


class Outputs:
    """Real quantities that are linear in a layer's states and in its boundary's vector."""

    def __init__(self, by_state: Reals, by_boundary: Reals, own: int) -> None:
        self._by_state, self._by_boundary = np.ascontiguousarray(by_state), by_boundary
        self._own, self._children = self._by_state[:, :own], self._by_state[:, own:]
        self._own_squared = (self._own**2).T

    def response(self, gains: Gains) -> Reals:
        """(slots, quantities, boundary)."""
        response = self._by_state @ gains.response
        response += self._by_boundary
        return response

    def variance(self, gains: Gains, response: Reals) -> Reals:
        """What stays unknown even if the boundary is known exactly."""
        gain = response[..., CURRENT.start : FACTORS.start]
        prior = gains.variance @ self._own_squared + np.vecdot(
            _by_blocks(self._children, gains.child_covariance), self._children
        )
        return np.asarray(prior - quadratic(gain, gains.summary_covariance))

    def covariance(self, gains: Gains, response: Reals) -> Reals:
        gain = response[..., CURRENT.start : FACTORS.start]
        prior = (self._own * gains.variance[:, None]) @ self._own.T + _by_blocks(
            self._children, gains.child_covariance
        ) @ self._children.T
        return prior - sandwich(gain, gains.summary_covariance)


def _by_blocks(rows: Reals, blocks: Reals) -> Reals:
    """The rows times each slot's block-diagonal matrix, which is never formed."""
    slots, count, size, _ = blocks.shape
    product = rows.reshape(len(rows), count, size).swapaxes(0, 1) @ blocks
    return product.swapaxes(1, 2).reshape(slots, *rows.shape)


def quadratic(rows: Reals, covariance: Reals) -> Reals:
    return np.asarray(np.vecdot(rows @ covariance, rows))


def sandwich(rows: Reals, covariance: Reals) -> Reals:
    return rows @ covariance @ rows.swapaxes(-1, -2)


@dataclass(frozen=True)
class Known:
    """A boundary for some slots. Its vector is `mean` times the weights that a step brings."""

    mean: Reals  # (slots, boundary, weights)
    covariance: Reals
    scale: float = 1.0


class LearnedLayer:
    def __init__(self, area: Area, model: LearnedModel) -> None:
        self.area, self.model = area, model
        self._size = FIXED_SIZE + len(area.signals)
        customers, of_terminal = len(model.roof), area.terminal_customer
        terminals = np.arange(len(of_terminal))
        share = 1 / np.bincount(of_terminal, minlength=1)[of_terminal] / area.nominal_voltage
        uneven = terminals[share < 0.9 / area.nominal_voltage]
        self._uneven = of_terminal[uneven]
        self._own = 2 * customers + len(uneven)
        self._child_start = self._own + model.child_loading.shape[2] * np.arange(len(area.children) + 1)

        # Each column's current per unit of each state: watts and var for the own, amperes for the subareas.
        self._columns = np.zeros((len(area.column_phase), self._child_start[-1]), complex)
        self._columns[terminals, of_terminal] = share * (1 - 1j * REACTIVE_RATIO)
        self._columns[terminals, customers + of_terminal] = share * -1j
        self._columns[uneven, 2 * customers + np.arange(len(uneven))] = share[uneven] * (1 - 1j * REACTIVE_RATIO)
        for child, start in enumerate(self._child_start[:-1]):
            first = len(terminals) + 3 * child
            self._columns[first : first + 3, start : start + 6] = np.kron(np.eye(3), [1, 1j])

        signals = (area.signal_rows[:, :-1] @ self._columns).real
        for child, start in enumerate(self._child_start[:-1]):
            count = area.child_signals[child]
            signals[area.signals_of(child), start + 6 : start + 6 + count] += np.eye(count)
        totals = (area.column_phase == np.arange(3)[:, None]) @ self._columns
        self._summary = np.vstack([np.stack([totals.real, totals.imag], axis=1).reshape(6, -1), signals])
        self._voltage = self._voltages(area.voltage, area.point_phase)
        self._ports = [self._port(child) for child in range(len(area.children))]
        self._prepared: tuple[int, Gains] | None = None

    def _voltage_rows(self, rows: Phasors, phases: Indices) -> tuple[Phasors, Phasors]:
        by_boundary = np.zeros((len(rows), self._size), complex)
        by_boundary[np.arange(len(phases)), phases] = 1
        by_boundary[np.arange(len(phases)), phases - 3] = 1j
        by_boundary[:, NEUTRAL] = rows[:, -1:] * [1, 1j]
        return rows[:, :-1] @ self._columns, by_boundary

    def _voltages(self, rows: Phasors, phases: Indices) -> tuple[Outputs, Outputs]:
        by_state, by_boundary = self._voltage_rows(rows, phases)
        return Outputs(by_state.real, by_boundary.real, self._own), Outputs(by_state.imag, by_boundary.imag, self._own)

    @cached_property
    def _current(self) -> tuple[Outputs, Outputs]:
        by_state, nothing = self.area.flow.astype(float) @ self._columns, np.zeros((len(self.area.flow), self._size))
        return Outputs(by_state.real, nothing, self._own), Outputs(by_state.imag, nothing, self._own)

    def _port(self, child: int) -> Outputs:
        """A subarea's boundary vector."""
        states = self._columns.shape[1]
        volts = np.hstack(self._voltage_rows(self.area.ports[child], np.arange(3)))
        start, size = self._child_start[child], 6 + self.area.child_signals[child]
        width = volts.shape[1]
        summary, factors = np.eye(size, width, start), np.eye(3, width, width - 6)
        rows = np.vstack([volts.real, volts[3:].imag, summary, factors, volts[:3].imag])
        return Outputs(rows[:, :states], rows[:, states:], self._own)

    def _prior(self, slots: slice) -> tuple[Reals, Reals, Reals, Reals]:
        """Own variances, the states' loadings, their covariance with the summary, and the subareas' covariance."""
        model = self.model
        gross, variance = model.gross[slots].astype(float), model.variance[slots].astype(float)
        count = gross.shape[1]
        reactive = REACTIVE_SPREAD**2 * (gross**2 + 1.25 * variance)
        own = np.concatenate([variance, reactive, IMBALANCE**2 * variance[:, self._uneven]], axis=1)
        # The factors: active and reactive power per watt of the profile, and the sun.
        loading = np.zeros((len(gross), self._columns.shape[1], 3))
        loading[:, :count, 0], loading[:, :count, 2] = gross, -model.roof
        loading[:, count : 2 * count] = -REACTIVE_RATIO * loading[:, :count]
        loading[:, count : 2 * count, 1] = gross
        loading[:, self._own :] = model.child_loading[slots].reshape(len(gross), self._columns.shape[1] - self._own, 3)
        children, H = model.child_covariance[slots], self._summary
        cross = np.concatenate(
            [own[..., None] * H.T[: self._own], _by_blocks(H[:, self._own :], children).swapaxes(1, 2)], axis=1
        )
        return own, loading, cross, children

    def summary_prior(self) -> tuple[Reals, Reals]:
        """For every slot, the summary's loading on the factors and the covariance of the rest."""
        _, loading, cross, _ = self._prior(slice(None))
        return self._summary @ loading, self._summary @ cross

    def gains(self, slots: slice) -> Gains:
        own, loading, cross, children = self._prior(slots)
        S, M = self._summary @ cross, self._summary @ loading
        K = cross @ np.linalg.inv(regular(S))
        response = np.zeros((*K.shape[:2], self._size))
        response[..., CURRENT.start : FACTORS.start], response[..., FACTORS] = K, loading - K @ M
        return Gains(own, children, S, M, response)

    def voltages(self, gains: Gains, known: Known) -> tuple[Phasors, Reals]:
        """Phasors per weight, and the variance of their magnitudes."""
        return _phasors(self._voltage, gains, known, parts=1)

    def currents(self, gains: Gains, known: Known) -> tuple[Phasors, Reals]:
        return _phasors(self._current, gains, known, parts=2)

    def children(self, gains: Gains, known: Known) -> list[Known]:
        below = []
        for port in self._ports:
            response = port.response(gains)
            covariance = sandwich(response[:, :-3, :-3], known.covariance)
            covariance += known.scale * port.covariance(gains, response)[:, :-3, :-3]
            below.append(Known(response @ known.mean, covariance, known.scale))
        return below

    def step(self, boundary: Boundary) -> AreaResult:
        """Estimate this area alone, as an agent does."""
        slot = boundary.slot
        if self._prepared is None or self._prepared[0] != slot:
            self._prepared = slot, self.gains(slice(slot, slot + 1))
        gains = self._prepared[1]
        known = Known(boundary.mean[None, :, None], boundary.covariance[None], boundary.scale)
        (voltage, voltage_variance), (current, current_variance) = (
            self.voltages(gains, known),
            self.currents(gains, known),
        )
        live = boundary.live(self.area.nominal_voltage)
        return AreaResult(
            *mask_dead(voltage[0, :, 0], voltage_variance[0], live, self.area.point_phase),
            *mask_dead(current[0, :, 0], current_variance[0], live, self.area.branch_phase),
            [Boundary(slot, k.mean[0, :, 0], k.covariance[0], k.scale) for k in self.children(gains, known)],
        )


def regular(covariance: Reals) -> Reals:
    """Make invertible a covariance in which a phase has no customer, or two signals are the same."""
    return np.asarray(covariance + np.eye(covariance.shape[-1]) * (1e-9 * covariance + 1e-10))


def _phasors(outputs: tuple[Outputs, Outputs], gains: Gains, known: Known, parts: int) -> tuple[Phasors, Reals]:
    """A voltage's magnitude moves with its real part alone; a current's may move with either."""
    responses = [output.response(gains) for output in outputs]
    variance = sum(
        known.scale * output.variance(gains, response) + quadratic(response[..., :-3], known.covariance)
        for output, response in zip(outputs[:parts], responses, strict=False)
    )
    return responses[0] @ known.mean + 1j * (responses[1] @ known.mean), np.asarray(variance)
