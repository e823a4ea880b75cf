"""The slot model: all of the learned method that depends only on the prior and the time of day.

It is made once for each slot, and holds H and Q of equations 2 and 3, the usual values, and the layers' gains.
A quantity is its usual value plus its rows times the states.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import IMAGINARY, REAL, Phasors, Reals
from agent.estimation.ackf import Augmented, Decay, Mixture, Rows
from agent.estimation.area import Area
from agent.estimation.learned.gains import Gains
from agent.estimation.learned.layer import LearnedLayer, regular
from agent.estimation.learned.offsets import OffsetTest
from agent.estimation.learned.states import FAST, SLOW_SHARE, States
from agent.estimation.usual import UsualValues
from agent.loads import factors
from agent.loads.alignment import ShiftTest
from agent.loads.history import DAY, HOUR
from agent.measurements.currents import Current
from agent.measurements.sensor import Sample

LOOK_AHEAD_FROM = 20.0  # seconds between readings


class Measurement(NamedTuple):
    """y = H x + n, where n has the covariance R."""

    y: Phasors
    rows: Rows
    R: Phasors


class Scalar(NamedTuple):
    """A real measurement, less its usual value: Re(row · states) + noise."""

    channel: str
    row: Phasors
    value: float
    sd: float
    least_gate: float  # an innovation under this always passes the gate; infinite for what needs no gate


class _Transition(NamedTuple):
    asked: object
    F: Decay
    Q: Phasors


class FeederModel:
    """What the slot models of one prior have in common."""

    def __init__(
        self,
        layers: Sequence[LearnedLayer],
        states: States,
        usual: UsualValues,
        shift_test: ShiftTest,
        *,
        interval: float,
        usual_scale: float,
        unseen_scale: float,
    ) -> None:
        main = layers[0]
        self.area = main.area
        self.prior = main.prior
        self.summary = main.summary_prior()
        self.slot_seconds = DAY / self.prior.slots_a_day
        self.states = states
        self.usual = usual
        self.shift_test = shift_test
        self.gains = Gains(layers, look_ahead=interval >= LOOK_AHEAD_FROM)
        #: How much more single readings vary than the history's means. The filter adapts it.
        self.usual_scale = usual_scale
        #: How much more the shares between customers vary, which the meter cannot see.
        self.unseen_scale = unseen_scale
        self.offset_test = OffsetTest(self.area, states, self._signal_sd()) if len(states.voltage_signals) else None

        self.fixed_spread = states.augmented.independent(states.fixed_sd**2)
        self.busbar_spreads = states.augmented.independent(states.rows(states.busbar))  # per V² on each phase
        # R of the current phasors is a sum over the variances of each one's real and imaginary part.
        self.currents = Augmented(len(self.area.model.supply.phases))
        parts = np.eye(2 * self.currents.variables)
        noise = self.currents.independent(parts[:, REAL], imaginary_variance=parts[:, IMAGINARY])
        self.current_noise = Mixture(noise)

    def _signal_sd(self) -> Reals:
        """How far each signal usually is from what the currents explain, over the whole day."""
        currents = self.area.layout.summary_current
        signals = self.area.layout.summary_signals
        C = regular(self.summary.covariance.mean(axis=0))
        explained = C[signals, currents] @ np.linalg.solve(C[currents, currents], C[currents, signals])
        return np.asarray(np.sqrt(np.abs((C[signals, signals] - explained).diagonal())))


class SlotModel:
    def __init__(self, feeder: FeederModel, local_time: float, shift_hours: int) -> None:
        """The loads may run an hour off their history, but the sun does not."""
        prior = feeder.prior
        layout = feeder.area.layout
        self.feeder = feeder
        self.number = int(local_time // feeder.slot_seconds)  # counted from 1970
        self.slot = prior.slot(local_time + HOUR * shift_hours)  # of the prior
        self.gains = feeder.gains.at(self.slot)

        # summary = loading · factors + a departure
        time_of_day = prior.time_of_day(local_time)
        loading = feeder.summary.loading[self.slot]
        usual_factors = factors.usual_values(prior, time_of_day)
        usual = loading @ usual_factors
        self.usual = feeder.usual.at(local_time, layout.summary_to_current @ usual, usual[layout.summary_signals])
        self.usual_boundary = np.zeros(layout.size)
        self.usual_boundary[layout.summary] = usual
        self.usual_boundary[layout.factors] = usual_factors

        self._prepare_rows(feeder.area, loading, factors.units(prior, time_of_day))
        self._prepare_spreads(feeder.area, regular(feeder.summary.covariance[self.slot]))

    def _prepare_rows(self, area: Area, loading: Reals, factor_units: Reals) -> None:
        """H of the currents, of the sensors' signals, and of the boundary."""
        layout = area.layout
        states = self.feeder.states
        pick = states.rows

        # factors = usual + unit · state
        factor_rows = factor_units[:, None] * pick(states.factors)
        # current = loading · factors + fast + slow, and the same for the loads' part of each signal
        common = loading @ factor_rows
        self.current: Phasors = (
            layout.summary_to_current @ common + pick(states.fast_current) + pick(states.slow_current)
        )
        self.signals: Reals = common[layout.summary_signals] + pick(states.fast_signal) + pick(states.slow_signal)
        # A sensor's voltage is held against the meter's, so it also has the meter's error, and its own offset.
        volts = np.concatenate([pick(states.busbar), np.zeros((1, len(states)))])
        self.sensed: Phasors = self.signals + area.signal_response.per_volt @ volts
        self.sensed[states.voltage_signals] += pick(states.offset)

        self.current_rows = Rows(states.augmented.rows(self.current))
        boundary = layout.rows(volts, self.current, self.signals, factor_rows)
        self.boundary_rows = Rows(states.augmented.real_rows(boundary))

    def _prepare_spreads(self, area: Area, covariance: Reals) -> None:
        """P∞, the states' covariance when nothing is measured, from the covariance of the summary's departure."""
        layout = area.layout
        feeder = self.feeder
        states = feeder.states
        summary = np.arange(layout.summary_size)
        real = summary[layout.summary_current][REAL]
        imaginary = summary[layout.summary_current][IMAGINARY]
        variance = covariance.diagonal()
        self.signal_variance = variance[layout.summary_signals]

        # covariance = root · rootᵀ. Some of the root's columns account for the currents' real parts, some for what
        # that leaves of their imaginary parts, and the rest for what both leave of the signals.
        order = np.concatenate([real, imaginary, summary[layout.summary_signals]])
        self.root = np.zeros_like(covariance)
        self.root[order[:, None], order] = np.linalg.cholesky(covariance[order[:, None], order])
        reactive = self.root[:, imaginary] @ self.root[:, imaginary].T

        # The part of Q that does not follow P has a scale of its own.
        self.active_spread = self._spread(covariance - reactive)
        self.reactive_spread = self._spread(reactive)
        parts = [self.active_spread, self.reactive_spread, feeder.fixed_spread, *feeder.busbar_spreads]
        self._spreads = Mixture(np.array(parts))
        self._last_transition: _Transition | None = None

        # The currents' deviations, in units of their usual spread: along the load's own angle, and across it.
        departure = states.rows(states.fast_current) + states.rows(states.slow_current)
        slope = np.linalg.solve(covariance[real[:, None], real], covariance[real[:, None], imaginary]).T
        along = departure / math.sqrt(variance[real].sum())
        across = (-1j * departure - slope @ departure) / math.sqrt(reactive.diagonal()[imaginary].sum())
        active_rows = states.augmented.real_rows(along)
        self.deviations = np.array([active_rows, states.augmented.real_rows(across)])
        self.active_form = active_rows.conj().T @ active_rows
        #: The same for each phase's active current alone, as (states, phases).
        self.phase_deviations = active_rows.T * np.sqrt(variance[real].sum() / variance[real])

    def _spread(self, covariance: Reals) -> Phasors:
        """Of the fast and the slow states, which share a covariance of the summary between them."""
        states = self.feeder.states
        return states.fast.covariance((1 - SLOW_SHARE) * covariance) + states.slow.covariance(SLOW_SHARE * covariance)

    def transition(self, seconds: float, scales: Sequence[float], busbar_sd: Sequence[float]) -> tuple[Decay, Phasors]:
        """F and Q of one step. Most steps are like the one before, so the last answer is kept."""
        asked = seconds, scales, busbar_sd
        if self._last_transition is None or self._last_transition.asked != asked:
            F = self.feeder.states.decay(seconds)
            # Q = (1 - F²) P∞, which holds a state that is not measured at its spread P∞
            spread = self._spreads.at([*scales, 1.0, *[sd * sd for sd in busbar_sd]])
            self._last_transition = _Transition(asked, F, F.renewed * spread)
        return self._last_transition.F, self._last_transition.Q

    def sudden_change(self) -> Phasors:
        """Q of a sudden change of the loads."""
        return self.feeder.states.fast.covariance((1 - SLOW_SHARE) * self.root @ self.root.T)

    def carried_from(self, earlier: "SlotModel") -> Phasors:
        """F from one slot to the next: a departure keeps its size against the usual spread, which changes."""
        states = self.feeder.states
        # departure = root · (earlier root)⁻¹ · earlier departure. That is widely linear in the phasors.
        change = self.root @ np.linalg.inv(earlier.root) - np.eye(len(self.root))
        return np.eye(states.augmented.size) + states.fast.moved(change) + states.slow.moved(change)

    # What is measured, as the filter takes it

    def of_phasors(self, currents: Sequence[Current]) -> Measurement:
        """The transformer's currents, where each is whole."""
        departures = []
        variances = []
        for current, usual in zip(currents, self.usual.currents, strict=True):
            departures.append(current.value - usual)
            variances += [current.real_sd**2, current.imaginary_sd**2]
        # y = [I - usual; its conjugate]
        y = np.array(departures + [departure.conjugate() for departure in departures])
        return Measurement(y, self.current_rows, self.feeder.current_noise.at(variances))

    def of_parts(self, currents: Sequence[Current]) -> list[Scalar]:
        """Those of the transformer's currents' real and imaginary parts that are known."""
        phases = self.feeder.area.model.supply.phases
        parts = []
        for phase, current, row, usual in zip(phases, currents, self.current, self.usual.currents, strict=True):
            departure = current.value - usual
            parts.append(Scalar(f"p{phase}", row, departure.real, current.real_sd, current.least_gate))
            parts.append(Scalar(f"q{phase}", -1j * row, departure.imag, current.imaginary_sd, current.least_gate))
        return [part for part in parts if not math.isnan(part.value)]

    def of_sample(self, sample: Sample, scale: float) -> Scalar:
        k = sample.signal
        # The loads have moved on since the sample was taken: 2 σ² (1 - exp(-age / τ)) counts as more noise.
        forgotten = 2 * scale * self.signal_variance[k] * (1 - math.exp(-sample.age / FAST))
        return Scalar(
            channel=self.feeder.area.signals[k],
            row=self.sensed[k],
            value=sample.value - self.usual.signals[k],
            sd=math.sqrt(sample.sd**2 + forgotten),
            least_gate=sample.least_gate,
        )

    def of_scalars(self, scalars: Sequence[Scalar]) -> Measurement:
        y = np.array([scalar.value for scalar in scalars])
        H = self.feeder.states.augmented.real_rows(np.array([scalar.row for scalar in scalars]))
        R = np.diag([scalar.sd**2 for scalar in scalars])
        return Measurement(y, Rows(H), R)

    def loads_part(self, x: Phasors) -> Reals:
        """Of each signal."""
        return np.asarray(self.usual.signals + (self.signals @ x[: len(self.feeder.states)]).real)
