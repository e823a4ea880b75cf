"""The slot model: all of the learned method that depends only on the prior and the time of day.

It is made once for each slot, and holds H and Q of equations 2 and 3, the usual values, and the layers' gains.
A quantity is its usual value plus its rows times the states.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import IMAGINARY, REAL, Mask, Phasors, Reals
from agent.estimation.ackf import Augmented, Bounds, Decay, Mixture, Rows
from agent.estimation.area import Area
from agent.estimation.learned.gains import Gains
from agent.estimation.learned.laws import Daylight, InverterLaws
from agent.estimation.learned.layer import LearnedLayer, regular
from agent.estimation.learned.offsets import Offsets
from agent.estimation.learned.spreads import Order, Spreads
from agent.estimation.learned.states import FAST, States
from agent.estimation.learned.unknown import UnknownLoad
from agent.estimation.usual import UsualValues
from agent.loads import factors
from agent.loads.alignment import ShiftTest
from agent.loads.history import DAY, HOUR
from agent.measurements.currents import Current
from agent.measurements.sensor import Sample

LOOK_AHEAD_FROM = 20.0  # seconds between readings
CLEAR_SKY = 2.2  # spreads above the usual sun
NEW_LOADS_RATIO = 0.3  # the spread of Q over P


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


class _FixedRows(NamedTuple):
    """The parts of H that are the same in every slot. Each has a column for each state."""

    volts: Reals  # V of the main area's linear model
    current: Reals  # the departures of the transformer's currents
    signals: Reals  # those of the loads' part of each signal
    sensor_errors: Phasors  # what a sensor reads beyond that part

    @classmethod
    def of(cls, area: Area, states: States) -> "_FixedRows":
        pick = states.rows
        volts = np.concatenate([pick(states.busbar), np.zeros((1, len(states)))])
        current = pick(states.fast_current) + pick(states.slow_current)
        # A sensor's voltage is held against the meter's, so it also has the meter's error, and its own offset.
        sensor_errors = area.signal_response.per_volt @ volts
        sensor_errors[states.voltage_signals] += pick(states.offset)
        return cls(
            volts=volts,
            current=current,
            signals=pick(states.fast_signal) + pick(states.slow_signal),
            sensor_errors=sensor_errors,
        )


class CommonModel:
    """What the slot models of one prior have in common."""

    def __init__(
        self,
        layers: Sequence[LearnedLayer],
        states: States,
        usual: UsualValues,
        *,
        laws: InverterLaws | None,
        is_reported: Sequence[bool],
        interval: float,
        usual_scale: float,
        unseen_scale: float,
    ) -> None:
        """`is_reported` says which signals are a customer's own power. Each has its P, and then its Q."""
        main = layers[0]
        self.area = main.area
        self.prior = main.prior
        self.summary = main.summary_prior()
        self.slot_seconds = DAY / self.prior.slots_a_day
        self.states = states
        self.usual = usual
        self.laws = laws
        self.order = Order.of(self.area, is_reported)
        self.shift_test = self._shift_test()
        self.gains = Gains(layers, look_ahead=interval >= LOOK_AHEAD_FROM)
        #: How much more single readings vary than the history's means. The filter adapts it.
        self.usual_scale = usual_scale
        #: How much more the shares between customers vary, which the meter cannot see.
        self.unseen_scale = unseen_scale
        self.offsets = Offsets(self.area, states, self._signal_sd()) if len(states.voltage_signals) else None

        self.fixed_rows = _FixedRows.of(self.area, states)
        self.fixed_spread = states.augmented.independent(states.fixed_sd**2)
        self.busbar_spreads = states.augmented.independent(states.rows(states.busbar))  # per V² on each phase
        # R of the current phasors is a sum over the variances of each one's real and imaginary part.
        self.currents = Augmented(len(self.area.model.supply.phases))
        parts = np.eye(2 * self.currents.variables)
        noise = self.currents.independent(parts[:, REAL], imaginary_variance=parts[:, IMAGINARY])
        self.current_noise = Mixture(noise)

    def _shift_test(self) -> ShiftTest:
        prior = self.prior
        real = self.area.layout.summary_real
        weekday = slice(prior.slots_a_day)
        loading = self.summary.loading[weekday, real]
        in_full_sun = -loading[..., factors.place("haze")]
        by_clouds = in_full_sun * prior.sun_sd[:, None]
        # A slot's own variance rests on few days, so the whole day's counts as much. Haze and clouds add one each.
        loads = self.summary.covariance[weekday, real, real]
        covariance = (loads + loads.mean(axis=0)) / 2 + 2 * by_clouds[:, :, None] * by_clouds[:, None]
        return ShiftTest(loading[..., factors.place("level")], in_full_sun * prior.sun[:, None], covariance)

    def _signal_sd(self) -> Reals:
        """How far each signal usually is from what the currents explain, over the whole day."""
        currents = self.area.layout.summary_current
        signals = self.area.layout.summary_signals
        C = regular(self.summary.covariance.mean(axis=0))
        explained = C[signals, currents] @ np.linalg.solve(C[currents, currents], C[currents, signals])
        return np.asarray(np.sqrt(np.abs((C[signals, signals] - explained).diagonal())))


class SlotModel:
    def __init__(self, common: CommonModel, local_time: float, shift_hours: int, *, more_ratio: float) -> None:
        """The loads may run an hour off their history, but the sun does not.

        `more_ratio` is the reactive factor as it stands: the var that a watt brings, beyond the prior's.
        """
        prior = common.prior
        layout = common.area.layout
        self.common = common
        self.number = int(local_time // common.slot_seconds)  # counted from 1970
        self.slot = prior.slot(local_time + HOUR * shift_hours)  # of the prior
        self.gains = common.gains.at(self.slot)

        # summary = loading · factors + a departure
        time_of_day = prior.time_of_day(local_time)
        loading = common.summary.loading[self.slot]
        usual_factors = factors.usual_values(prior, time_of_day)
        usual = loading @ usual_factors
        currents = layout.summary_to_current @ usual
        self.usual = common.usual.at(local_time, self.slot, currents, usual[layout.summary_signals])
        self.usual_boundary = np.zeros(layout.size)
        self.usual_boundary[layout.summary] = usual
        self.usual_boundary[layout.factors] = usual_factors

        self.daylight = self._daylight(loading, time_of_day)
        self._prepare_rows(loading, factors.units(prior, time_of_day), more_ratio)
        self._prepare_spreads(loading, more_ratio)
        self.sun = self._sun_bounds(time_of_day)

    def _sun_bounds(self, time_of_day: int) -> Bounds | None:
        """No roof draws power, and none makes more than under a clear sky. None in the dark."""
        prior = self.common.prior
        if not prior.awake[time_of_day]:
            return None
        sun = float(prior.sun[time_of_day])
        row = self._factor_row("haze") + self._factor_row("clouds")
        return Bounds(row, lowest=-sun, highest=CLEAR_SKY * float(prior.sun_sd[time_of_day]))

    def _daylight(self, loading: Reals, time_of_day: int) -> Daylight | None:
        """None while no inverter runs."""
        prior = self.common.prior
        if not self.common.laws or not prior.awake[time_of_day]:
            return None
        sun = float(prior.sun[time_of_day])
        area = self.common.area
        watts = area.model.supply.voltage * loading[area.layout.summary_real].sum(axis=0)
        return Daylight(
            consumption=float(watts[factors.place("level")]),
            generation=max(-float(watts[factors.place("haze")]), 1.0),
            sun=sun,
            strongest_sun=sun + CLEAR_SKY * float(prior.sun_sd[time_of_day]),
        )

    def _prepare_rows(self, loading: Reals, factor_units: Reals, more_ratio: float) -> None:
        """H of the currents, of the sensors' signals, and of the boundary."""
        layout = self.common.area.layout
        states = self.common.states
        fixed = self.common.fixed_rows

        # factors = usual + unit · state
        factor_rows = factor_units[:, None] * states.rows(states.factors)
        # A higher level brings its Q at the ratio that has been learned.
        factor_rows[factors.place("reactive")] += more_ratio * factor_rows[factors.place("level")]
        # current = loading · factors + fast + slow, and the same for the loads' part of each signal
        common = loading @ factor_rows
        self.current: Phasors = layout.summary_to_current @ common + fixed.current
        self.signals: Reals = common[layout.summary_signals] + fixed.signals
        self.sensed: Phasors = self.signals + fixed.sensor_errors

        self.current_rows = Rows(states.augmented.rows(self.current))
        boundary = layout.rows(fixed.volts, self.current, self.signals, factor_rows)
        self.boundary_rows = Rows(states.augmented.real_rows(boundary))

    def _prepare_spreads(self, loading: Reals, more_ratio: float) -> None:
        common = self.common
        layout = common.area.layout
        covariance = regular(common.summary.covariance[self.slot])
        self.signal_variance = covariance.diagonal()[layout.summary_signals]
        self.spreads = Spreads(common.states, common.order, covariance, more_ratio=more_ratio)
        self._mixture = Mixture(np.concatenate([self.spreads.causes, [common.fixed_spread], common.busbar_spreads]))
        self._last_transition: _Transition | None = None

        #: By the number of each reported signal: how the summary moves with it, and how it may move besides.
        self.report_moves: dict[int, Reals] = {}
        for p, q in common.order.reported.reshape(-1, 2).tolist():
            moves = self.spreads.moves(np.array([p, q]))
            # A new load's Q is unknown, unless that is reported too.
            self.report_moves[p - layout.summary_signals.start] = moves * [1, NEW_LOADS_RATIO]
            self.report_moves[q - layout.summary_signals.start] = moves[:, 1:]

        usual = self.spreads.unreported @ loading[:, factors.place("level")]
        absorbing = loading[layout.summary_imaginary, factors.place("inverters")]
        self.unknown = UnknownLoad(
            self.spreads,
            usual,
            level=usual[:, None] * self._factor_row("level"),
            absorbed=absorbing[:, None] * self._factor_row("inverters"),
            scale=common.usual_scale,
            has_history=common.usual.has_history,
        )

    @cached_property
    def usual_voltages(self) -> Reals:
        """The voltage sensors' signals."""
        return np.array(self.usual.signals)[self.common.states.voltage_signals]

    @cached_property
    def voltage_rows(self) -> Rows:
        """H of those, without the departures that only they show."""
        states = self.common.states
        voltages = self.common.order.voltages
        own = self.spreads.root[np.ix_(voltages, voltages)] @ self.spreads.voltages
        return Rows(states.augmented.real_rows(self.sensed[states.voltage_signals]) - own)

    def _factor_row(self, name: str) -> Phasors:
        """Per unit of x: a factor's value, less its usual one."""
        return np.asarray(self.boundary_rows.H[self.common.area.layout.factor(name)])

    def loss_of_phases(self, is_dead: Mask) -> Reals:
        """Changes of the summary, each a column, that are as large as the whole load of these phases."""
        order = self.common.order
        amperes = (np.abs(self.unknown.usual) + np.abs(self.usual.currents))[is_dead]
        places = np.concatenate([order.real[is_dead], order.imaginary[is_dead]])
        return np.asarray(self.spreads.moves(places) * np.tile(amperes, 2))

    def transition(self, seconds: float, scales: Sequence[float], busbar_sd: Sequence[float]) -> tuple[Decay, Phasors]:
        """F and Q of one step, with a scale for each cause. Most steps are like the one before, so the last is kept."""
        asked = seconds, scales, busbar_sd
        if self._last_transition is None or self._last_transition.asked != asked:
            F = self.common.states.decay(seconds)
            # Q = (1 - F²) P∞, which holds a state that is not measured at its spread P∞
            spread = self._mixture.at([*scales, 1.0, *[sd * sd for sd in busbar_sd]])
            self._last_transition = _Transition(asked, F, F.renewed * spread)
        return self._last_transition.F, self._last_transition.Q

    def carried_from(self, earlier: "SlotModel") -> Phasors:
        """F from one slot to the next: a departure keeps its size against the usual spread, which changes."""
        states = self.common.states
        # departure = root · (earlier root)⁻¹ · earlier departure. That is widely linear in the phasors.
        change = self.spreads.root @ earlier.spreads.whitened - np.eye(len(self.spreads.root))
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
        return Measurement(y, self.current_rows, self.common.current_noise.at(variances))

    def of_parts(self, currents: Sequence[Current]) -> list[Scalar]:
        """Those of the transformer's currents' real and imaginary parts that are known."""
        phases = self.common.area.model.supply.phases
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
            channel=self.common.area.signals[k],
            row=self.sensed[k],
            value=sample.value - self.usual.signals[k],
            sd=math.sqrt(sample.sd**2 + forgotten),
            least_gate=sample.least_gate,
        )

    def of_scalars(self, scalars: Sequence[Scalar]) -> Measurement:
        y = np.array([scalar.value for scalar in scalars])
        H = self.common.states.augmented.real_rows(np.array([scalar.row for scalar in scalars]))
        R = np.diag([scalar.sd**2 for scalar in scalars])
        return Measurement(y, Rows(H), R)

    def loads_part(self, x: Phasors) -> Reals:
        """Of each signal."""
        return np.asarray(self.usual.signals + (self.signals @ x[: len(self.common.states)]).real)
