"""The learned method's ACKF. It follows the main area's summary, which is all that the measurements can see.

`states.py` explains each state, and `equations.py` builds F, H and Q. A step is:

    1. predict     every state decays, and its error grows                     equation 5
    2. gate        a measurement that nothing confirms must be near enough     equation 14
    3. update      with the current phasors, then with real measurements       equation 6
    4. adapt       the variances follow how far the currents have strayed
    5. watch       the sensors' offsets are tested for a jump
    6. project     the states become the main area's boundary
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Ackf, Augmented, Decay, Mixture, Rows
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.learned import scalars as real
from agent.estimation.learned.band import widening_factor
from agent.estimation.learned.equations import Equations
from agent.estimation.learned.jumps import WatchedAckf
from agent.estimation.learned.offsets import OffsetWatch, read_offsets
from agent.estimation.learned.scales import ADAPT_EVERY, LARGEST_SCALE, Scales
from agent.estimation.learned.states import States
from agent.estimation.result import RESTARTED, Offset
from agent.measurements.currents import Current
from agent.measurements.gate import GATE, Gate
from agent.measurements.observe import Observations
from agent.measurements.recent import Recent
from agent.measurements.sensor import Sample

CHECK_EVERY = 30  # steps
WILDEST_CURRENT, WILDEST_FACTOR = 1e6, 1e3  # amperes; standard deviations
SURPRISING = 4.0  # standard deviations
HIGH_LEVEL = 2.0  # beyond this, the shares between customers stray in proportion to the level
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


class Spreads(NamedTuple):
    """What the filter is told about the prior's variances."""

    usual_scale: float  # how much more single readings vary than the history's means; the filter adapts it
    unseen_scale: float  # how much more the shares between customers stray, which the meter cannot see
    signal_sd: Reals  # how far each signal usually strays from what the currents explain


class MeterFilter:
    def __init__(self, area: Area, states: States, spreads: Spreads) -> None:
        self._area, self._states, self._spreads = area, states, spreads
        self._supply, self._gate = area.model.supply, Gate()
        self._fixed_spread = states.augmented.independent(states.fixed_sd**2)
        self._busbar_spreads = states.augmented.independent(states.rows(states.busbar))
        self._currents = Augmented(len(self._supply.phases))
        self._wildest = np.where(states.fixed_sd > 0, WILDEST_FACTOR * states.fixed_sd, WILDEST_CURRENT)
        self._seconds, self._clock, self._steps = math.inf, 0.0, 0
        self.start_afresh()

    def start_afresh(self) -> None:
        """Equation 4. The departures get their spread at the next step, since it depends on the slot."""
        states, usual = self._states, self._spreads.usual_scale
        start = states.augmented, np.zeros(states.augmented.size), self._fixed_spread
        self._ackf, self._offsets = Ackf(*start), None
        if len(states.voltage_signals):
            self._ackf = watched = WatchedAckf(*start, states.offset, self._supply.voltage)
            self._offsets = OffsetWatch(self._area, states, watched, self._spreads.signal_sd)
        self.scales, self._has_departures = Scales(usual, usual), False
        self._unadapted = 0.0  # seconds of known currents since the scales last moved
        self._equations: Equations | None = None  # those of the last step
        self._past_signals = Recent[Reals]()

    def run(
        self, equations: Equations, seen: Observations
    ) -> tuple[Boundary, list[dict[str, str]], list[tuple[str, ...]]]:
        """For a stretch of one slot: the main area's boundary, and each step's refused channels and flags."""
        layout, meter, steps = self._area.layout, seen.meter, len(seen.seconds)
        known, outage = np.isfinite(meter.currents), seen.dead_phases == len(self._supply.phases)
        whole = (known & np.isinf(meter.harmless)).sum(axis=1) == len(self._supply.phases)
        confirmed, adapts = (whole & ~outage).tolist(), ((known.sum(axis=1) > 0) & (seen.dead_phases == 0)).tolist()
        # y = I - usual = H x + n, where n has the covariance R
        y = self._currents.of((meter.currents - equations.usual.currents).T).T
        R = self._currents.independent(meter.real_sd**2, meter.imaginary_sd**2)
        busbar_variance = (meter.busbar_sd**2).tolist()

        x, P = np.empty((steps, *self._ackf.x.shape), complex), np.empty((steps, *self._ackf.P.shape), complex)
        scale, rejected, flags = np.empty(steps), [], []
        for k, seconds in enumerate(seen.seconds):
            self._steps += 1
            if restarts := (k == 0 and seen.misled) or (self._check_due() and self._astray()):
                self.start_afresh()
            self._predict(equations, seconds, busbar_variance[k])
            # An outage says nothing about the customers' habits.
            doubtful = () if confirmed[k] or outage[k] else meter.at(k)
            phasors = (y[k], equations.current_rows, R[k]) if confirmed[k] else None
            refused = self._update(equations, phasors, doubtful, seen.sensed[k].samples)
            self._unadapted += seconds * adapts[k]
            if self._unadapted >= ADAPT_EVERY and adapts[k]:
                self._adapt(equations)
            if self._offsets:
                refused |= self._offsets.after_step(self._clock)
            if self._area.signals:
                self._past_signals.add(self._clock, self._signals(equations))
            x[k], P[k] = self._offsets.best_estimate() if self._offsets else (self._ackf.x, self._ackf.P)
            scale[k] = self.scales.active
            rejected.append(refused)
            flags.append((RESTARTED,) * restarts + (self._offsets.flags if self._offsets else ()))

        # boundary = usual + H x, with the covariance H P Hᴴ
        rows = equations.boundary_rows
        vector, covariance = equations.usual_boundary + (x @ rows.H.T).real, (rows.H @ P @ rows.adjoint).real.copy()
        vector[:, layout.magnitudes] += meter.busbar
        if meter.quadrature is not None and meter.quadrature_variance is not None:
            at = np.arange(layout.size)[layout.quadratures]
            vector[:, at] += meter.quadrature
            covariance[:, at, at] += meter.quadrature_variance
        unseen = self._spreads.unseen_scale * np.maximum(vector[:, layout.factors.start] / HIGH_LEVEL, 1) ** 2
        widening = Widening(
            widening_factor(equations.phase_straying, x, scale, ~np.isnan(meter.currents.real)),
            meter.busbar_sd**2,
            meter.busbar,
        )
        boundary = Boundary(layout, equations.slot, vector, covariance, scale * unseen, widening)
        return boundary.without_load(outage) if outage.any() else boundary, rejected, flags

    def _predict(self, equations: Equations, seconds: float, busbar_variance: list[float]) -> None:
        self._clock += seconds
        if equations is not self._equations or abs(seconds - self._seconds) > 0.02 * seconds:
            self._prepare(equations, seconds)
        self._ackf.predict(self._Q.at((*self.scales, 1.0, *busbar_variance)), self._F)

    def _prepare(self, equations: Equations, seconds: float) -> None:
        """F and the parts of Q, for a new slot or a new length of step."""
        if not self._has_departures:
            active, reactive = self.scales
            self._ackf.predict(active * equations.active_spread + reactive * equations.reactive_spread)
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
        area, scale = self._area, self.scales.active
        late = [sample for sample in samples if sample.age > 1.5 * self._seconds]
        timely = [real.of_sample(area, equations, sample, scale) for sample in samples if sample not in late]
        timely += real.of_currents(area, equations, doubtful) if doubtful else []
        refused = self._gated_update(equations, phasors, timely, bool(samples))
        if late:  # only now is it known what has changed since they were taken
            carried = [real.of_sample(area, equations, sample, scale) for sample in self._carried(equations, late)]
            refused += self._gated_update(equations, None, carried, True)
        return dict.fromkeys(refused, "spike")

    def _gated_update(
        self, equations: Equations, phasors: _Measurement | None, scalars: list[real.Scalar], has_samples: bool
    ) -> list[str]:
        """Returns the channels that the gate refused."""
        passed: list[int] = []
        if scalars:
            # e = y - H x, with the covariance S = H P Hᴴ + R
            y, rows, R = real.measurement(self._states.augmented, scalars)
            predicted, covariance = self._ackf.project(rows)
            error, S = y - predicted, covariance + R
            for k, (scalar, miss, variance) in enumerate(zip(scalars, error.tolist(), S.diagonal(), strict=True)):
                passed += [] if self._gate.refuses(scalar.channel, miss, variance, scalar.harmless) else [k]
        if passed:
            kept = np.ix_(passed, passed)
            if self._offsets and has_samples:
                self._offsets.before_samples(self._clock, bool((error**2 > SURPRISING**2 * S.diagonal())[passed].any()))
            # What passes and is still far off is taken for a jump of the loads, and so stays out of the slow states.
            surprise = error[passed] @ np.linalg.solve(S[kept], error[passed]) / len(passed)
            if surprise > (2 * GATE) ** 2:
                self._ackf.predict(equations.jump() * (self.scales.active * surprise / 4))
        if phasors:
            self._ackf.update(*phasors)
        if passed:
            self._ackf.update(y[passed], Rows(rows.H[passed]), R[kept])
        return [scalar.channel for k, scalar in enumerate(scalars) if k not in passed]

    def _signals(self, equations: Equations) -> Reals:
        """The loads' part of each signal, as now estimated."""
        return np.asarray(equations.usual.signals + (equations.signals @ self._ackf.states).real)

    def _carried(self, equations: Equations, samples: Sequence[Sample]) -> list[Sample]:
        """Move each late sample by the estimated change of its signal since it was taken."""
        now, carried = self._signals(equations), []
        for sample in samples:
            then = self._past_signals.at(self._clock - sample.age, now)
            carried.append(sample._replace(value=sample.value + now[sample.signal] - then[sample.signal]))
        return carried

    def _adapt(self, equations: Equations) -> None:
        """Hold the mean squares of the currents' departures against the prior's variances."""
        x, P = self._ackf.x, self._ackf.P
        active, reactive = equations.straying.dot(x).reshape(2, -1).real.tolist()
        seen = Scales(math.hypot(*active) ** 2 + np.vdot(equations.active_form, P).real, math.hypot(*reactive) ** 2)
        self.scales, self._unadapted = self.scales.towards(seen, self._unadapted, self._spreads.usual_scale), 0.0
        # A factor that is far beyond its spread shows that the prior is wrong. It must be as free to come back.
        for k in (self._states.level.start, self._states.reactive.start):
            if abs(x[k]) > SURPRISING * self._states.fixed_sd[k]:
                P[k, k] += x[k] ** 2

    def _check_due(self) -> bool:
        """Now and then, and at once if the states are not even numbers."""
        return self._steps % CHECK_EVERY == 0 or not cmath.isfinite(self._ackf.x[0])

    def _astray(self) -> bool:
        """Whether a run of nonsense has been believed. The slowest states would take months to forget it."""
        variance = self._ackf.P.diagonal()[: len(self._states)].real
        return not (
            (np.abs(self._ackf.states) < self._wildest).all()
            and ((variance > -1e-9) & (variance < self._wildest**2)).all()
            and all(0 < scale <= LARGEST_SCALE for scale in self.scales)
        )

    def offsets(self) -> dict[str, Offset]:
        return read_offsets(self._area, self._states, self._ackf)

    def state(self) -> FilterState:
        whole = FilterState(self._states.augmented_names, self._ackf.x, self._ackf.P, self.scales)
        return whole.only(whole.names if self._has_departures else self._states.lasting)

    def restore(self, saved: FilterState) -> None:
        """Resume in full. If the sensors have changed, keep the factors and the offsets of those that stay."""
        names = self._states.augmented_names
        in_full = set(saved.names) == set(names)
        kept = saved.only(names if in_full else [name for name in self._states.lasting if name in saved.names])
        self.start_afresh()
        at = np.array([names.index(name) for name in kept.names], np.intp)
        self._ackf.x[at], self._ackf.P[np.ix_(at, at)] = kept.x, kept.P
        self._has_departures, self.scales = in_full, saved.scales
        if self._astray():
            self.start_afresh()
