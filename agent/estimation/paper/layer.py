"""One layer of the published method: an ACKF whose states are the linear model's currents I, with F = I.

F, H, Q and R are constant, so P and the gain settle after some steps. From then on a step inverts nothing, and only
corrects x. When the step's length or the sensors change, P is worked out afresh at each step until it settles again.

No method here changes its arguments.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.estimation import ackf
from agent.estimation.ackf import Augmented, Belief, Gain, Rows
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary
from agent.estimation.result import Banded, Outputs
from agent.loads.history import REACTIVE_RATIO
from agent.measurements.bad_data import LEAST_CURRENT_GATE, LEAST_VOLTAGE_GATE, Gate
from agent.measurements.currents import MEASURED_ERROR
from agent.quality import Reason

DIRECTION = 1 - 1j * REACTIVE_RATIO  # a typical load's current per ampere of its active part
EMPTY_VARIANCE = 1e-8  # amperes squared: that of a subarea's phase without a customer
SETTLED = 1e-3  # P has settled when a step changes no variance by more than this share
#: A settled gain serves while the step's length, and each sensor's variance, stay within this share of its own.
STILL_SETTLED = 0.1


@dataclass(frozen=True)
class PseudoData:
    currents: Phasors  # (slots, states): yesterday's
    step_covariance: Reals  # of the active currents from one slot to the next
    day_covariance: Reals  # and from one day to the next
    along: Reals  # by state: how far Q changes with P
    across: Reals  # the variance that lies off that angle, over P's


def load_noise(active_covariance: Reals, pseudo: PseudoData) -> Phasors:
    """Equation 3 for currents that vary mostly along the load's own direction."""
    states = Augmented(len(active_covariance))
    along = states.covariance(np.diag(1 - 1j * pseudo.along), active_covariance)
    across = pseudo.across / 2 * active_covariance.diagonal()
    return along + states.independent(across, imaginary_variance=across)


class ScalingFactors:
    """Equations 11 and 12 for one slot, per phase. As PV takes their sum towards zero, they become shares by size.

    If nobody drew anything yesterday, the currents that have a customer get equal shares.
    """

    def __init__(self, pseudo: Phasors, inflow: Phasors, has_customer: Mask) -> None:
        self.pseudo = pseudo
        self.total = inflow @ pseudo
        member = np.abs(inflow)
        size = np.abs(pseudo) + np.where(has_customer, 1e-6, 0)
        gross = member @ size + 1e-12
        trust = ((np.abs(self.total) / gross - 0.5) / 0.4).clip(0, 1)[:, None]
        # SF = I / ΣI, for each phase and current
        by_sum = member * pseudo / np.where(trust > 0, self.total[:, None], 1)
        by_size = inflow.conj() * size / gross[:, None]
        # A current between two phases takes the mean of theirs.
        self._factors = (trust * by_sum + (1 - trust) * by_size) / member.sum(axis=0)

    def scaled(self, measured: Phasors) -> Phasors:
        # I = SF · I_measured, as a correction
        return np.asarray(self.pseudo + (measured - self.total).dot(self._factors))


class _Sensed(NamedTuple):
    """The sensors' rows of equations 8 to 10."""

    signals: list[int]
    y: Reals
    variance: Reals


_NO_SENSORS = _Sensed([], np.zeros(0), np.zeros(0))


class _Settled(NamedTuple):
    """The gains of a step that leaves P as it was, and what they hold for."""

    ahead: float
    sensed: _Sensed
    by_currents: Gain
    by_sensors: Gain | None

    def has_step(self, ahead: float) -> bool:
        return abs(ahead - self.ahead) <= STILL_SETTLED * self.ahead

    def has_sensors(self, sensed: _Sensed) -> bool:
        if sensed.signals != self.sensed.signals:
            return False
        own = self.sensed.variance
        return not sensed.signals or bool((np.abs(sensed.variance - own) <= STILL_SETTLED * own).all())


class LayerState(NamedTuple):
    x: Phasors | None  # None before the first update
    P: Phasors  # after the last update
    ahead: float = 0.0  # slots since then. The predicted covariance is P + ahead · Q.
    settled: _Settled | None = None
    gate: Gate = Gate()
    rejected: Mapping[str, Reason] = {}  # by the last update


class _Band:
    """The variance of some outputs. The filter sees the meter twice, so its P is too small for that.

    This is the error of yesterday's currents that the area's total does not reveal, and what the total's own adds.
    """

    def __init__(self, rows: Reals, hidden: Reals, share: Reals) -> None:
        self._hidden = np.maximum(np.vecdot(rows @ hidden, rows), 0)
        self._per_total = (rows @ share).T ** 2 / abs(DIRECTION) ** 2

    def variance(self, boundary: Boundary) -> Reals:
        return np.asarray(self._hidden + boundary.current_variance @ self._per_total)


class PaperLayer:
    def __init__(self, area: Area, pseudo: PseudoData) -> None:
        model = area.model
        count = len(model.current_phases)
        self.area = area
        self.pseudo = pseudo
        self.slots = len(pseudo.currents)
        self._count = count
        self._has_customer = pseudo.day_covariance.diagonal() > EMPTY_VARIANCE
        self._states = Augmented(count)
        self._Q = load_noise(pseudo.step_covariance, pseudo)
        self._first_P = load_noise(pseudo.day_covariance, pseudo)
        # Equation 9: the pseudo currents are the states, and the measured ones their sums. Then come the sensors.
        self._H = Rows(self._states.rows(np.vstack([np.eye(count), model.inflow])))
        self._sensor_rows = self._states.real_rows(area.signal_response.per_ampere[: area.own_signals])
        self._least_gates = np.where(area.is_voltage, LEAST_VOLTAGE_GATE * model.supply.voltage, LEAST_CURRENT_GATE)
        self._points = Outputs(model.supply, [point.phase for point in model.points])
        self._branches = Outputs(model.supply, [branch.phase for branch in model.branches])

        day = pseudo.day_covariance
        totals = model.inflow.real
        share = day @ totals.T @ np.linalg.pinv(totals @ day @ totals.T)
        hidden = day - share @ totals @ day
        self._voltage_band = _Band((model.voltage.per_ampere * DIRECTION).real, hidden, share)
        self._current_band = _Band(np.abs(model.current.per_ampere * DIRECTION), hidden, share)
        self._state_band = _Band(np.eye(count) * abs(DIRECTION), hidden, share)
        self._subarea_bands = [_Band((s.voltage.per_ampere * DIRECTION).real, hidden, share) for s in model.subareas]

    @cached_property
    def _R(self) -> Phasors:
        """Equation 10: a block for the pseudo currents, and one for the measured ones at their usual size."""
        inflow = self.area.model.inflow
        usual = np.abs(self.pseudo.currents @ inflow.T).mean(axis=0)
        is_measured = np.tile(np.arange(self._count + len(inflow)) >= self._count, 2)
        R = np.zeros((len(is_measured), len(is_measured)), complex)
        R[np.ix_(~is_measured, ~is_measured)] = self._first_P
        R[is_measured, is_measured] = np.tile(MEASURED_ERROR.of(usual) ** 2, 2)
        return R

    def start(self, *, currents: Phasors | None = None) -> LayerState:
        """Equation 4, or from saved currents that fit. Their covariance settles again within a few steps."""
        if currents is None or len(currents) != self._count:
            return LayerState(None, self._first_P)
        return LayerState(self._states.of(currents), self._first_P)

    def currents_in(self, state: LayerState) -> Phasors | None:
        """x without the conjugates."""
        return None if state.x is None else state.x[: self._count]

    def currents_or_pseudo(self, state: LayerState, model: ScalingFactors) -> Phasors:
        """Yesterday's stand in for them until there has been an update."""
        return model.pseudo if state.x is None else state.x[: self._count]

    def slot_model(self, slot: int) -> ScalingFactors:
        return ScalingFactors(self.pseudo.currents[slot], self.area.model.inflow, self._has_customer)

    def predict(self, state: LayerState, slots: float) -> LayerState:
        """Equation 5. With F = I, x stays. The currents' changes are white noise, so Q grows with the time."""
        return LayerState(state.x, state.P, state.ahead + slots, state.settled, state.gate)

    def expected_inflow(self, state: LayerState, model: ScalingFactors) -> tuple[Phasors, Reals]:
        """The area's currents as the filter predicts them, and the variances of their errors."""
        inflow = self.area.model.inflow
        own = slice(self._count)
        currents = self.currents_or_pseudo(state, model)
        P = state.P[own, own] + state.ahead * self._Q[own, own]
        return inflow @ currents, np.vecdot(inflow, inflow @ P).real

    def daily_spread(self) -> Reals:
        """The variances of the area's currents about yesterday's."""
        inflow = self.area.model.inflow.real
        return np.asarray(np.vecdot(inflow, inflow @ self.pseudo.day_covariance) * abs(DIRECTION) ** 2)

    def update(
        self, state: LayerState, model: ScalingFactors, inflow: Phasors, boundary: Boundary | None
    ) -> LayerState:
        """Equation 6. `inflow` has the area's currents. Its whole `boundary` is needed only if it has sensors."""
        pseudo = model.scaled(inflow)
        x = self._states.of(pseudo) if state.x is None else state.x
        settled = state.settled if state.settled and state.settled.has_step(state.ahead) else None

        # Equation 8: y = [the pseudo currents; the measured ones]
        y = np.concatenate((pseudo, inflow))
        if settled:
            by_currents = settled.by_currents
        else:
            by_currents = ackf.kalman_gain(state.P + state.ahead * self._Q, self._H, self._R)
        belief, _ = ackf.update(x, np.concatenate((y, y.conj())), self._H, by_currents)

        gate = state.gate
        rejected: Mapping[str, Reason] = {}
        sensed = _NO_SENSORS
        if boundary and self.area.own_signals:
            sensed, gate, rejected = self._gated(belief, gate, self._sensed(boundary))
        if settled and not settled.has_sensors(sensed):
            settled = None
        by_sensors = None
        if sensed.signals:
            rows = Rows(self._sensor_rows[sensed.signals])
            by_sensors = settled and settled.by_sensors
            by_sensors = by_sensors or ackf.kalman_gain(belief.P, rows, np.diag(sensed.variance))
            belief, _ = ackf.update(belief.x, sensed.y, rows, by_sensors)

        if not settled:
            belief = ackf.tidy(belief, self._states)
            if _has_settled(state.P, belief.P):
                settled = _Settled(state.ahead, sensed, by_currents, by_sensors)
        return LayerState(belief.x, belief.P, 0.0, settled, gate, rejected)

    def _sensed(self, boundary: Boundary) -> _Sensed:
        """The boundary carries the sensors' values. One without a variance is absent."""
        signals = np.flatnonzero(boundary.signal_variance[: self.area.own_signals]).tolist()
        per_volt = self.area.signal_response.per_volt[signals]
        y = boundary.signals[signals] - (per_volt @ boundary.volts).real
        return _Sensed(signals, y, boundary.signal_variance[signals] + _from_above(per_volt, boundary))

    def _gated(self, belief: Belief, gate: Gate, sensed: _Sensed) -> tuple[_Sensed, Gate, dict[str, Reason]]:
        """Equation 14. Returns what has passed, the gate after it, and what it has refused."""
        expected, covariance = ackf.expect(belief, Rows(self._sensor_rows[sensed.signals]))
        innovation = sensed.y - expected
        variance = covariance.diagonal() + sensed.variance
        passed = []
        rejected = {}
        for k, signal in enumerate(sensed.signals):
            name = self.area.signals[signal]
            gate = gate.after(name, innovation[k], variance[k], self._least_gates[signal])
            if gate.refuses(name):
                rejected[name] = Reason.SPIKE
            else:
                passed.append(k)
        signals = [sensed.signals[k] for k in passed]
        return _Sensed(signals, sensed.y[passed], sensed.variance[passed]), gate, rejected

    # Equation 13. The currents x and the boundary may have a leading axis of steps.

    def voltages(self, x: Phasors, boundary: Boundary) -> Banded:
        response = self.area.model.voltage
        variance = self._voltage_band.variance(boundary) + _from_above(response.per_volt, boundary)
        return self._points.banded(response.at(x.T, boundary.volts.T).T, variance, boundary)

    def currents(self, x: Phasors, boundary: Boundary) -> Banded:
        phasors = self.area.model.current.at(x.T, boundary.volts.T).T
        return self._branches.banded(phasors, self._current_band.variance(boundary), boundary)

    def boundaries(self, x: Phasors, boundary: Boundary) -> dict[str, Boundary]:
        """Those of the area's subareas."""
        area = self.area
        if not area.model.subareas:
            return {}
        state_variance = self._state_band.variance(boundary)
        below = {}
        for k, subarea in enumerate(area.model.subareas):
            layout = area.subarea_layouts[k]
            currents = area.model.subarea_currents[k]
            signals = area.subarea_signals[k]
            volts = subarea.voltage.at(x.T, boundary.volts.T).T
            variance = self._subarea_bands[k].variance(boundary) + _from_above(subarea.voltage.per_volt, boundary)
            vector = layout.pack(volts, x[..., currents], boundary.signals[..., signals])
            covariance = layout.independent(
                variance[..., :-1], state_variance[..., currents], boundary.signal_variance[..., signals]
            )
            below[subarea.name] = Boundary(layout, boundary.slot, vector, covariance, boundary.scale, boundary.widening)
        return below


def _has_settled(before: Phasors, after: Phasors) -> bool:
    variance = after.diagonal().real
    return bool((np.abs(variance - before.diagonal().real) <= SETTLED * variance).all())


def _from_above(per_volt: Phasors, boundary: Boundary) -> Reals:
    """The variance that the voltages of the boundary's live conductors bring."""
    return np.asarray(boundary.voltage_variance @ per_volt[:, :-1].real.T ** 2)
