"""One layer of the published method: an ACKF whose states are the linear model's currents I, with F = I."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.estimation.ackf import Ackf, Augmented, Rows
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary
from agent.estimation.result import Banded, Outputs, Solution
from agent.loads.history import REACTIVE_RATIO
from agent.measurements.currents import meter_error
from agent.measurements.gate import HARMLESS_CURRENT, HARMLESS_VOLTAGE, Gate

DIRECTION = 1 - 1j * REACTIVE_RATIO  # a typical load's current per ampere of its active part
EMPTY_VARIANCE = 1e-8  # amperes squared: that of a subarea's phase without a customer


@dataclass(frozen=True)
class PseudoData:
    currents: Phasors  # (slots, states): yesterday's
    step_covariance: Reals  # of the active currents from one slot to the next
    day_covariance: Reals  # and from one day to the next
    along: Reals  # by state: how far Q changes with P
    across: Reals  # the variance that lies off that angle, over P's


@dataclass(frozen=True)
class Result:
    """One step of one layer, or of all."""

    voltage: Banded
    current: Banded
    below: Mapping[str, Boundary]
    rejected: Mapping[str, str]


@dataclass(frozen=True)
class Results:
    """The `Layers` of a stretch. Each layer has a memory, so every step has been worked out already."""

    steps: Sequence[Result]

    def voltages(self, top: Boundary) -> Banded:
        return Banded(*map(np.array, zip(*(step.voltage for step in self.steps), strict=True)))

    def currents(self, top: Boundary) -> Banded:
        return Banded(*map(np.array, zip(*(step.current for step in self.steps), strict=True)))

    def boundaries(self, top: Boundary) -> Mapping[str, Boundary]:
        return {name: Boundary.stretch([step.below[name] for step in self.steps]) for name in self.steps[0].below}


def solution(tops: Sequence[Boundary], steps: Sequence[Result]) -> Solution:
    return Solution(Boundary.stretch(tops), Results(steps), [step.rejected for step in steps], [()] * len(steps))


def load_noise(active_covariance: Reals, pseudo: PseudoData) -> Phasors:
    """Equation 3 for currents that vary mostly along the load's own direction."""
    states, across = Augmented(len(active_covariance)), pseudo.across / 2 * active_covariance.diagonal()
    along = states.covariance(np.diag(1 - 1j * pseudo.along), active_covariance)
    return along + states.independent(across, across)


def scale_pseudo(pseudo: Phasors, inflow: Phasors, measured: Phasors, has_customer: Mask | bool = True) -> Phasors:
    """Equations 11 and 12, per phase. As PV takes their sum towards zero, the factors become shares by size.

    If nobody drew anything yesterday, the currents that have a customer get equal shares.
    """
    member = np.abs(inflow)
    size = np.abs(pseudo) + np.where(has_customer, 1e-6, 0)
    total, gross = inflow @ pseudo, member @ size + 1e-12
    trust = np.clip((np.abs(total) / gross - 0.5) / 0.4, 0, 1)
    # SF = I / ΣI, for each phase and current
    by_sum = member * pseudo / np.where(trust > 0, total, 1)[:, None]
    by_size = inflow.conj() * size / gross[:, None]
    factors = trust[:, None] * by_sum + (1 - trust[:, None]) * by_size
    # I = SF · I_measured, as a correction. A current between two phases takes the mean of theirs.
    return np.asarray(pseudo + (measured - total) @ factors / member.sum(axis=0))


class _Band:
    """The variance of some outputs. The filter sees the meter twice, so its P is too small for that.

    This is the error of yesterday's currents that the area's total does not reveal, and what the total's own adds.
    """

    def __init__(self, rows: Reals, hidden: Reals, share: Reals) -> None:
        self._hidden = np.maximum(np.vecdot(rows @ hidden, rows), 0)
        self._per_total = (rows @ share) ** 2 / abs(DIRECTION) ** 2

    def variance(self, boundary: Boundary) -> Reals:
        return np.asarray(self._hidden + self._per_total @ boundary.current_variance)


class PaperLayer:
    def __init__(self, area: Area, pseudo: PseudoData) -> None:
        self.area, self.pseudo, self.slots = area, pseudo, len(pseudo.currents)
        model, count = area.model, len(area.model.current_phases)
        self._states, self._measured = Augmented(count), Augmented(count + len(model.supply.phases))
        self._ackf: Ackf | None = None
        self._gate = Gate()
        self._has_customer = pseudo.day_covariance.diagonal() > EMPTY_VARIANCE
        self._Q, self._R = load_noise(pseudo.step_covariance, pseudo), load_noise(pseudo.day_covariance, pseudo)
        self._H = Rows(self._states.rows(np.vstack([np.eye(count), model.inflow])))  # equation 9, without the sensors
        self._points = Outputs(model.supply, [point.phase for point in model.points])
        self._branches = Outputs(model.supply, [branch.phase for branch in model.branches])

        day, totals = pseudo.day_covariance, model.inflow.real
        share = day @ totals.T @ np.linalg.pinv(totals @ day @ totals.T)
        hidden = day - share @ totals @ day
        self._voltage_band = _Band((model.voltage.per_ampere * DIRECTION).real, hidden, share)
        self._current_band = _Band(np.abs(model.current.per_ampere * DIRECTION), hidden, share)
        self._state_band = _Band(np.eye(count) * abs(DIRECTION), hidden, share)
        self._subarea_bands = [_Band((s.voltage.per_ampere * DIRECTION).real, hidden, share) for s in model.subareas]

    def state(self) -> Phasors | None:
        return None if self._ackf is None else self._ackf.states.copy()

    def start_afresh(self) -> None:
        self._ackf = None
        self._gate = Gate()

    def resume(self, x: Phasors | None) -> None:
        """Start from saved currents. Their covariance settles again within a few steps."""
        if x is not None and len(x) == len(self.area.model.current_phases):
            self._ackf = Ackf(self._states, self._states.of(x), self._R)

    def forecast(self, slot: int, scale: float) -> tuple[Phasors, Reals]:
        """The area's currents as the filter expects them, and the variances of their errors."""
        x, P = (self.pseudo.currents[slot], self._R) if self._ackf is None else (self._ackf.states, self._ackf.P)
        inflow, covariance = self.area.model.inflow, (P + scale * self._Q)[: len(x), : len(x)]
        return inflow @ x, np.vecdot(inflow, inflow @ covariance).real

    def daily_spread(self) -> Reals:
        """The variances of the area's currents about yesterday's."""
        inflow = self.area.model.inflow.real
        return np.asarray(np.vecdot(inflow, inflow @ self.pseudo.day_covariance) * abs(DIRECTION) ** 2)

    def step(self, boundary: Boundary) -> Solution:
        """Estimate this area alone, as an agent does."""
        return solution([boundary], [self.estimate(boundary)])

    def estimate(self, boundary: Boundary) -> Result:
        yesterday = self.pseudo.currents[boundary.slot]
        pseudo = scale_pseudo(yesterday, self.area.model.inflow, boundary.current, self._has_customer)
        ackf = self._ackf = self._ackf or Ackf(self._states, self._states.of(pseudo), self._R)
        # The currents' changes are white noise, so Q grows with the step's length, which `scale` carries.
        ackf.predict(boundary.scale * self._Q)
        # Equation 8: y = [the pseudo currents; the measured ones]
        ackf.update(self._measured.of(np.concatenate([pseudo, boundary.current])), self._H, self._noise(boundary))
        rejected = self._use_sensors(ackf, boundary)
        return self._result(ackf.states, boundary, rejected)

    def _noise(self, boundary: Boundary) -> Phasors:
        """Equation 10: a block for the pseudo currents, and one for the measured ones."""
        count, phases = len(self.area.model.current_phases), len(boundary.current)
        is_measured = np.tile(np.arange(count + phases) >= count, 2)
        R = np.zeros((len(is_measured), len(is_measured)), complex)
        R[np.ix_(~is_measured, ~is_measured)] = self._R
        R[is_measured, is_measured] = np.tile(meter_error(np.abs(boundary.current)) ** 2, 2)
        return R

    def _use_sensors(self, ackf: Ackf, boundary: Boundary) -> dict[str, str]:
        """The other rows of equations 8 to 10. The boundary carries their values; one without variance is absent."""
        area, response, rejected = self.area, self.area.signal_response, {}
        for k in np.flatnonzero(boundary.signal_variance[: area.own_signals]).tolist():
            rows = Rows(self._states.real_rows(response.per_ampere[[k]]))
            y = boundary.signals[k] - (response.per_volt[k] @ boundary.volts).real
            R = boundary.signal_variance[k] + _from_above(response.per_volt[k], boundary)
            predicted, spread = (value.item() for value in ackf.project(rows))
            harmless = HARMLESS_VOLTAGE * area.model.supply.voltage if area.is_voltage[k] else HARMLESS_CURRENT
            if self._gate.refuses(area.signals[k], y - predicted, spread + R.item(), harmless):
                rejected[area.signals[k]] = "spike"
            else:
                ackf.update(y, rows, R)
        return rejected

    def _result(self, x: Phasors, boundary: Boundary, rejected: Mapping[str, str]) -> Result:
        """Equation 13."""
        area, model, volts = self.area, self.area.model, boundary.volts
        voltage_variance = self._voltage_band.variance(boundary) + _from_above(model.voltage.per_volt, boundary)
        voltage = self._points.banded(model.voltage.at(x, volts), voltage_variance, boundary)
        current_variance = self._current_band.variance(boundary)
        current = self._branches.banded(model.current.at(x, volts), current_variance, boundary)

        below, state_variance = {}, self._state_band.variance(boundary)
        for k, subarea in enumerate(model.subareas):
            layout, currents, signals = area.subarea_layouts[k], model.subarea_currents[k], area.subarea_signals[k]
            *variance, _ = self._subarea_bands[k].variance(boundary) + _from_above(subarea.voltage.per_volt, boundary)
            vector = layout.pack(subarea.voltage.at(x, volts), x[currents], boundary.signals[signals])
            spread = layout.independent(np.array(variance), state_variance[currents], boundary.signal_variance[signals])
            below[subarea.name] = Boundary(layout, boundary.slot, vector, spread, boundary.scale, boundary.widening)
        return Result(voltage, current, below, rejected)


def _from_above(per_volt: Phasors, boundary: Boundary) -> Reals:
    """The variance that the boundary's own voltages bring."""
    return np.asarray(per_volt.real**2 @ np.append(boundary.voltage_variance, 0))
