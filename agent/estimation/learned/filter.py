"""The learned method's ACKF. It follows the main area's summary, which is all that the measurements can see.

`states.py` explains each state, and `equations.py` builds F, H and Q. A step is:

    1. predict     every state decays, and its error grows                     equation 5
    2. gate        a measurement that nothing confirms must be near enough     equation 14
    3. update      with the current phasors, then with real measurements       equation 6
    4. adapt       the variances follow how far the currents have strayed
    5. project     the states become the main area's boundary
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Ackf, Augmented, Decay, Mixture, Rows
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary
from agent.estimation.learned.equations import Equations
from agent.estimation.learned.offsets import read_offsets, weigh_no_offsets
from agent.estimation.learned.scales import ADAPT_EVERY, LARGEST_SCALE, Scales
from agent.estimation.learned.states import FAST, States
from agent.estimation.result import Offset
from agent.measurements.currents import Current
from agent.measurements.gate import GATE, Gate
from agent.measurements.observe import Observations
from agent.measurements.recent import Recent
from agent.measurements.sensor import Sample

CHECK_EVERY = 30  # steps
WILDEST_CURRENT, WILDEST_FACTOR, WILDEST_OFFSET = 1e5, 1e4, 30.0  # amperes; standard deviations; the same
_Measurement = tuple[Phasors, Rows, Phasors]  # y, H and R


@dataclass(frozen=True)
class FilterState:
    names: tuple[str, ...]  # of the augmented states
    x: Phasors
    P: Phasors
    scales: Scales

    def only(self, names: Sequence[str]) -> "FilterState":
        at = np.array([self.names.index(name) for name in names], np.intp)
        return FilterState(tuple(names), self.x[at], self.P[np.ix_(at, at)], self.scales)


class _Scalar(NamedTuple):
    """A real measurement, less its usual value: Re(row · states) + noise."""

    channel: str
    row: Phasors
    value: float
    sd: float
    gated: bool
    is_voltage: bool = False


class MeterFilter:
    def __init__(self, area: Area, states: States, usual_scale: float, unseen_scale: float) -> None:
        """Both scales multiply the prior's variances. The filter adapts the first; the meter cannot see the second."""
        self._area, self._states, self._usual_scale, self._unseen_scale = area, states, usual_scale, unseen_scale
        self._supply, self._gate = area.model.supply, Gate(area.model.supply.voltage)
        self._fixed_spread = states.augmented.independent(states.fixed_sd**2)
        self._busbar_spreads = states.augmented.independent(states.rows(states.busbar))
        self._currents = Augmented(len(self._supply.phases))
        self._has_offsets = len(states.voltage_signals) > 0
        self._wildest = np.where(states.fixed_sd > 0, WILDEST_FACTOR * states.fixed_sd, WILDEST_CURRENT)
        self._wildest[states.offset] = WILDEST_OFFSET * states.fixed_sd[states.offset]
        self._seconds, self._clock, self._steps = math.inf, 0.0, 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Equation 4. The departures get their spread at the next step, since it depends on the slot."""
        self.scales = Scales(self._usual_scale, self._usual_scale)
        self._ackf = Ackf(self._states.augmented, np.zeros(len(self._fixed_spread)), self._fixed_spread)
        self._has_departures = False
        self._unadapted = 0.0  # seconds of whole readings since the scales last moved
        self._equations: Equations | None = None  # those of the last step
        self._past_signals = Recent[Reals]()

    def run(self, equations: Equations, seen: Observations) -> tuple[Boundary, list[dict[str, str]]]:
        """For a stretch of one slot: the main area's boundary, and the channels that the gate refused at each step."""
        layout, meter, steps = self._area.layout, seen.meter, len(seen.seconds)
        whole, outage = np.isfinite(meter.currents.sum(axis=1)), seen.dead_phases == len(self._supply.phases)
        confirmed = (whole & (meter.gated.sum(axis=1) == 0) & ~outage).tolist()
        adapts = (whole & (seen.dead_phases == 0)).tolist()
        # y = I - usual = H x + n, where n has the covariance R
        y = self._currents.of((meter.currents - equations.usual.currents).T).T
        R, busbar_variance = (
            self._currents.independent(meter.real_sd**2, meter.imaginary_sd**2),
            (meter.busbar_sd**2).tolist(),
        )

        x, P = np.empty((steps, *self._ackf.x.shape), complex), np.empty((steps, *self._ackf.P.shape), complex)
        scale, rejected = np.empty(steps), []
        for k, seconds in enumerate(seen.seconds):
            self._predict(equations, seconds, busbar_variance[k])
            # An outage says nothing about the customers' habits.
            doubtful = () if confirmed[k] or outage[k] else meter.at(k)
            phasors = (y[k], equations.current_rows, R[k]) if confirmed[k] else None
            rejected.append(self._update(equations, phasors, doubtful, seen.sensed[k].samples))
            self._unadapted += seconds * adapts[k]
            if self._unadapted >= ADAPT_EVERY and adapts[k]:
                self._adapt(equations)
            if self._area.signals:
                self._past_signals.add(self._clock, self._signals(equations))
            ackf = weigh_no_offsets(self._ackf, self._states) if self._has_offsets else self._ackf
            x[k], P[k], scale[k] = ackf.x, ackf.P, self.scales.active

        # boundary = usual + H x, with the covariance H P Hᴴ
        rows = equations.boundary_rows
        vector, covariance = equations.usual_boundary + (x @ rows.H.T).real, (rows.H @ P @ rows.adjoint).real.copy()
        vector[:, layout.magnitudes] += meter.busbar
        boundary = Boundary(layout, equations.slot, vector, covariance, scale * self._unseen_scale)
        return boundary.without_load(outage) if outage.any() else boundary, rejected

    def _predict(self, equations: Equations, seconds: float, busbar_variance: list[float]) -> None:
        self._clock += seconds
        self._steps += 1
        if self._steps % CHECK_EVERY == 0 and self._astray():
            self._start_afresh()
        if equations is not self._equations or abs(seconds - self._seconds) > 0.02 * seconds:
            self._prepare(equations, seconds)
        self._ackf.predict(self._Q.at((*self.scales, 1.0, *busbar_variance)), self._F)

    def _prepare(self, equations: Equations, seconds: float) -> None:
        """F and the parts of Q, for a new slot or a new length of step."""
        if not self._has_departures:
            self._ackf.predict(
                self.scales.active * equations.active_spread + self.scales.reactive * equations.reactive_spread
            )
        elif self._equations not in (None, equations):
            self._ackf.transform(equations.carried_from(self._equations))
        self._has_departures, self._equations, self._seconds = True, equations, seconds
        # F = exp(-Δt / τ)
        self._F = Decay(self._states.augmented.of(np.exp(-seconds / self._states.lasts)))
        # Q = (1 - F²) P∞, which holds a state that is not measured at its spread P∞
        spreads = [equations.active_spread, equations.reactive_spread, self._fixed_spread, *self._busbar_spreads]
        self._Q = Mixture((1 - self._F.on_P) * np.array(spreads))

    def _update(
        self, equations: Equations, phasors: _Measurement | None, doubtful: Sequence[Current], samples: Sequence[Sample]
    ) -> dict[str, str]:
        """Currents that are whole and confirmed come as `phasors`. Any other measurement is taken as real numbers."""
        if phasors and not samples:
            self._ackf.update(*phasors)
            return {}
        late = [sample for sample in samples if sample.age > 1.5 * self._seconds]
        scalars = [self._sensed(equations, sample) for sample in samples if sample not in late]
        scalars += self._parts(equations, doubtful) if doubtful else []
        kept = self._gated(equations, scalars)
        if phasors:
            self._ackf.update(*phasors)
        if kept:
            self._ackf.update(*self._measurement(kept))
        if late:  # only now is it known what has changed since they were taken
            carried = [self._sensed(equations, sample) for sample in self._carried_forward(equations, late)]
            if kept_late := self._gated(equations, carried):
                self._ackf.update(*self._measurement(kept_late))
            scalars, kept = scalars + carried, kept + kept_late
        passed = {scalar.channel for scalar in kept}
        return {scalar.channel: "spike" for scalar in scalars if scalar.channel not in passed}

    def _parts(self, equations: Equations, currents: Sequence[Current]) -> list[_Scalar]:
        """Those of the currents' real and imaginary parts that are known."""
        parts = []
        for phase, current, row, usual in zip(
            self._supply.phases, currents, equations.current, equations.usual.currents, strict=True
        ):
            parts += [
                _Scalar(f"p{phase}", row, current.value.real - usual.real, current.real_sd, current.gated),
                _Scalar(f"q{phase}", -1j * row, current.value.imag - usual.imag, current.imaginary_sd, current.gated),
            ]
        return [part for part in parts if not math.isnan(part.value)]

    def _sensed(self, equations: Equations, sample: Sample) -> _Scalar:
        k, area = sample.signal, self._area
        # The loads have moved on since the sample was taken: 2 σ² (1 - exp(-age / τ)) counts as more noise.
        forgotten = 2 * self.scales.active * equations.signal_variance[k] * (1 - math.exp(-sample.age / FAST))
        value, sd = sample.value - equations.usual.signals[k], math.sqrt(sample.sd**2 + forgotten)
        return _Scalar(area.signals[k], equations.sensed[k], value, sd, sample.gated, bool(area.is_voltage[k]))

    def _signals(self, equations: Equations) -> Reals:
        """The loads' part of each signal, as now estimated."""
        return np.asarray(equations.usual.signals + (equations.signals @ self._ackf.states).real)

    def _carried_forward(self, equations: Equations, samples: Sequence[Sample]) -> list[Sample]:
        """Move each late sample by the estimated change of its signal since it was taken."""
        now, carried = self._signals(equations), []
        for sample in samples:
            then = self._past_signals.at(self._clock - sample.age, now)
            carried.append(sample._replace(value=sample.value + now[sample.signal] - then[sample.signal]))
        return carried

    def _gated(self, equations: Equations, scalars: list[_Scalar]) -> list[_Scalar]:
        """Those that pass the gate. If they are still far off, make room for a jump of the loads."""
        if not any(scalar.gated for scalar in scalars):
            return scalars
        # e = y - H x, with the covariance S = H P Hᴴ + R
        y, rows, R = self._measurement(scalars)
        predicted, covariance = self._ackf.project(rows)
        error, S = y - predicted, covariance + R
        refused = [
            scalar.gated and self._gate.refuses(scalar.channel, miss, variance, scalar.is_voltage)
            for scalar, miss, variance in zip(scalars, error.tolist(), S.diagonal().tolist(), strict=True)
        ]
        kept = np.flatnonzero(np.logical_not(refused))
        # Left to the usual variances, a sensor's nonsense would go into its offset and the other slow states.
        surprise = error[kept] @ np.linalg.solve(S[kept[:, None], kept], error[kept]) / max(len(kept), 1)
        if surprise > (2 * GATE) ** 2:
            self._ackf.predict(equations.jump() * (self.scales.active * surprise / 4))
        return [scalars[k] for k in kept]

    def _adapt(self, equations: Equations) -> None:
        """Hold the mean squares of the currents' departures against the prior's variances."""
        x, P = self._ackf.x, self._ackf.P
        active, reactive = equations.straying.dot(x).reshape(2, -1).real.tolist()
        seen = Scales(math.hypot(*active) ** 2 + np.vdot(equations.active_form, P).real, math.hypot(*reactive) ** 2)
        self.scales, self._unadapted = self.scales.towards(seen, self._unadapted, self._usual_scale), 0.0

    def _astray(self) -> bool:
        """Whether a run of nonsense has been believed. The slowest states would take months to forget it."""
        variance = self._ackf.P.diagonal()[: len(self._states)].real
        return not (
            (np.abs(self._ackf.states) < self._wildest).all()
            and ((variance > -1e-9) & (variance < self._wildest**2)).all()
            and all(0 < scale <= LARGEST_SCALE for scale in self.scales)
        )

    def offsets(self) -> Mapping[str, Offset]:
        names = (self._area.signals[k] for k in self._states.voltage_signals)
        return dict(zip(names, read_offsets(self._ackf, self._states), strict=True))

    def state(self) -> FilterState:
        whole = FilterState(self._states.augmented_names, self._ackf.x, self._ackf.P, self.scales)
        return whole.only(whole.names if self._has_departures else self._states.lasting)

    def restore(self, saved: FilterState) -> None:
        """Resume in full. If the sensors have changed, keep the factors and the offsets of those that stay."""
        names = self._states.augmented_names
        in_full = set(saved.names) == set(names)
        kept = saved.only(names if in_full else [name for name in self._states.lasting if name in saved.names])
        self._start_afresh()
        at = np.array([names.index(name) for name in kept.names], np.intp)
        self._ackf.x[at], self._ackf.P[np.ix_(at, at)] = kept.x, kept.P
        self._has_departures, self.scales = in_full, saved.scales
        if self._astray():
            self._start_afresh()

    def _measurement(self, scalars: Sequence[_Scalar]) -> tuple[Reals, Rows, Reals]:
        rows = Rows(self._states.augmented.real_rows(np.array([scalar.row for scalar in scalars])))
        return np.array([scalar.value for scalar in scalars]), rows, np.diag([scalar.sd**2 for scalar in scalars])
