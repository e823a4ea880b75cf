"""The learned method's ACKF. It follows the main area's summary, which is all that the measurements can see.

`states.py` explains each state, and `model.py` builds H and Q. `predict` and `update` change nothing.

    predict     every state decays, and its error grows                                 equation 5
    update      1. restart   if the filter has diverged
                2. prepare   a lost phase and a runaway factor get room, and the inverters' Q follows their laws
                3. gate      a measurement that nothing confirms must be near enough    equation 14
                4. correct   with the current phasors, then with real measurements      equation 6
                5. adapt     the variances follow what the currents show
                6. watch     sensors whose offsets have jumped, or are too large, are named

`projection.py` then turns the states into voltages.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.diagnosis.network import Jump
from agent.estimation import ackf
from agent.estimation.ackf import Belief, Rows
from agent.estimation.learned.model import CommonModel, Measurement, Scalar, SlotModel
from agent.estimation.learned.reports import weigh_report
from agent.loads.alignment import Alignment
from agent.measurements.bad_data import GATE, Gate
from agent.measurements.meter import Busbar
from agent.measurements.observe import Observation
from agent.measurements.sensor import Sample
from agent.measurements.series import Recent
from agent.quality import Flag, Reason

CHECK_EVERY = 30  # steps
TIDY_EVERY = 300  # steps
WILDEST_CURRENT = 1e6  # amperes
WILDEST_FACTOR = 1e3  # standard deviations
SURPRISING = 4.0  # standard deviations
LATE = 1.5  # steps

ADAPTATION_TIME = 3600.0  # seconds
ADAPT_EVERY = 180.0  # seconds; a departure lasts ten minutes, so more looks would add little
FASTEST_RATE = 0.15  # of the difference, in one look
LARGEST_LEAP = 30.0  # one look counts as at most this many times the present scale
LEAST_REACTIVE_SCALE = 0.15  # of the active one
#: The filter must be ready for the next appliance too. So this share of the active scale is added to what is unknown.
READY_SHARE = 0.42
USELESS_SCALE = 10.0  # times the usual one
LARGEST_SCALE = 1000.0


class Scales(NamedTuple):
    """They multiply the learned variances, by how far the measured currents really deviate from the prior."""

    active: float  # of the departures of P, with the Q that follows it
    reactive: float  # of the rest of Q

    def towards(self, seen: "Scales", seconds: float, usual: float) -> "Scales":
        """A running mean of the scales that each look shows."""
        rate = min(1 - math.exp(-seconds / ADAPTATION_TIME), FASTEST_RATE)
        if self.active > USELESS_SCALE * usual and seen.active < self.active:
            rate = FASTEST_RATE  # a scale that large comes from nonsense, so it is left soon
        active = self.active + rate * (min(seen.active, LARGEST_LEAP * self.active) - self.active)
        reactive = self.reactive + rate * (min(seen.reactive, LARGEST_LEAP * self.reactive) - self.reactive)
        active = min(max(active, 0.3 * usual), LARGEST_SCALE)
        reactive = min(max(reactive, LEAST_REACTIVE_SCALE * active), LARGEST_SCALE)
        return Scales(active, reactive)


@dataclass(kw_only=True)
class State:
    """`predict` and `update` each work on a copy, and replace its parts. A state that they have returned stays."""

    belief: Belief
    scales: Scales
    #: What each cause's spread is multiplied by, as of the last look at the currents: see `spreads.py`.
    by_cause: Sequence[float]
    #: That of the last step. The departures in x are relative to its spreads.
    model: SlotModel | None = None
    #: Until the first step they have no spread, since that depends on the slot.
    has_departures: bool = False
    clock: float = 0.0  # seconds
    steps: int = 0

    # The slow memories
    unadapted: float = 0.0  # seconds of known currents since the scales last moved
    alignment: Alignment
    gate: Gate
    jumped: Mapping[str, float]  # by sensor: when its offset last did
    past_signals: Recent[Reals]  # the loads' part of each, as it was estimated

    # What the last update was given, and what it found. A prediction holds the busbar's voltages as they were.
    busbar: Busbar
    is_cut_off: bool = False  # every phase is dead
    rejected: Mapping[str, Reason]
    flags: Sequence[Flag] = ()

    def copy(self) -> "State":
        """It shares its parts with this one. The `copy` module does the same, in five times the time."""
        other = object.__new__(State)
        other.__dict__.update(self.__dict__)
        return other


def first_state(common: CommonModel) -> State:
    """Equation 4."""
    supply = common.area.model.supply
    x = np.zeros(common.states.augmented.size, complex)
    if common.laws:
        x[common.states.laws] = common.laws.first_shares()
    return State(
        belief=Belief(x, common.fixed_spread),
        scales=Scales(common.usual_scale, common.usual_scale),
        by_cause=[common.usual_scale] * (len(supply.phases) + 2),
        alignment=Alignment(),
        gate=Gate(),
        jumped={},
        past_signals=Recent(),
        busbar=Busbar.unknown(supply),
        rejected={},
    )


def predict(before: State, model: SlotModel, seconds: float) -> State:
    """The state some seconds later, if nothing more is measured. `model` is that of the later time."""
    state = before.copy()
    if model is not state.model:
        _change_slot(state, model)
    F, Q = model.transition(seconds, state.by_cause, state.busbar.sd)
    state.belief = ackf.predict(state.belief, Q, F)
    state.clock += seconds
    return state


def _change_slot(state: State, model: SlotModel) -> None:
    """Take the departures over into another slot, whose spreads differ."""
    if not state.has_departures:
        _make_room(state, np.tensordot(state.by_cause, model.spreads.causes, 1))
    elif state.model is not None:
        state.belief = ackf.transform(state.belief, model.carried_from(state.model))
    state.model = model
    state.has_departures = True
    state.alignment = model.common.shift_test.in_slot(state.alignment, model.number)


def _make_room(state: State, Q: Phasors) -> None:
    state.belief = Belief(state.belief.x, state.belief.P + Q)


def update(predicted: State, model: SlotModel, observation: Observation) -> State:
    """The state once it has taken in one step's measurements."""
    state = predicted.copy()
    _note(state, model, observation)
    _restart_if_diverged(state, model, observation)
    if observation.dead_phases:
        _allow_for_lost_phases(state, model)
    is_look_due = _count_towards_look(state, observation)
    if is_look_due:
        _free_runaways(state, model)
    _follow_laws(state, model, observation)
    _take_measurements(state, model, observation)
    if model.sun:
        state.belief = ackf.within(state.belief, model.sun)
    if is_look_due:
        _adapt(state, model)
    if model.common.area.signals:
        _watch_sensors(state, model)
    return state


def _note(state: State, model: SlotModel, observation: Observation) -> None:
    """Keep what the projection and the test for a shift need."""
    busbar = observation.busbar
    if busbar.sd != state.busbar.sd:
        # The meter's error is new at each step, so nothing else in P depends on it yet.
        block = model.common.states.busbar
        P = state.belief.P.copy()
        P[block, block] = np.diag(busbar.sd) ** 2
        state.belief = Belief(state.belief.x, P)
    state.steps += 1
    state.busbar = busbar
    state.is_cut_off = observation.dead_phases == len(busbar.volts)
    if not observation.dead_phases:
        state.alignment = state.alignment.plus([current.value.real for current in observation.currents])
    state.rejected = {}
    state.flags = (Flag.HISTORY_SHIFTED,) if state.alignment.shift.hours else ()


def _restart_if_diverged(state: State, model: SlotModel, observation: Observation) -> None:
    must_restart = observation.disproves_past
    if state.steps % CHECK_EVERY == 0:
        must_restart |= has_diverged(state, model.common)
    if state.steps % TIDY_EVERY == 0:
        state.belief = ackf.tidy(state.belief, model.common.states.augmented)
    if must_restart:
        fresh = first_state(model.common)
        fresh.busbar = state.busbar
        fresh = predict(fresh, model, observation.seconds)
        state.belief = fresh.belief
        state.scales = fresh.scales
        state.by_cause = fresh.by_cause
        state.unadapted = 0.0
        state.jumped = fresh.jumped
        state.past_signals = fresh.past_signals
        state.flags = (*state.flags, Flag.FILTER_RESTARTED)


def has_diverged(state: State, common: CommonModel) -> bool:
    """Whether a run of nonsense has been believed. The slowest states would take months to forget it."""
    states = common.states
    wildest = np.where(states.fixed_sd > 0, WILDEST_FACTOR * states.fixed_sd, WILDEST_CURRENT)
    size = np.abs(state.belief.x[: len(states)])
    variance = state.belief.P.diagonal()[: len(states)].real
    is_sound = (size < wildest) & (variance > -1e-9) & (variance < wildest**2)
    return not (is_sound.all() and all(0 < scale <= LARGEST_SCALE for scale in state.scales))


def _allow_for_lost_phases(state: State, model: SlotModel) -> None:
    """That a dead phase draws nothing says nothing about the other customers, or about the sun."""
    if state.is_cut_off:
        return
    is_dead = np.array(state.busbar.volts) <= model.common.area.model.supply.dead_below
    _make_room(state, model.spreads.of_change(model.loss_of_phases(is_dead)))


def _count_towards_look(state: State, observation: Observation) -> bool:
    """Whether it is time to look at how far the currents have deviated."""
    is_known = observation.is_confirmed or any(current.whole for current in observation.currents)
    if observation.dead_phases or not is_known:
        return False
    state.unadapted += observation.seconds
    return state.unadapted >= ADAPT_EVERY


def _free_runaways(state: State, model: SlotModel) -> None:
    """A factor that is far beyond its spread shows that the prior is wrong. It must be as free to come back.

    This comes before the measurements, which then keep the band from jumping.
    """
    x, P = state.belief
    for k, spread in model.common.states.may_run_off.items():
        if abs(x[k]) > SURPRISING * spread:
            P = P.copy()
            P[k, k] += x[k] ** 2
            state.belief = Belief(x, P)


def _follow_laws(state: State, model: SlotModel, observation: Observation) -> None:
    laws = model.common.laws
    if laws is None or model.daylight is None:
        return
    watts = observation.watts
    if math.isnan(watts):
        return
    volts = sum(state.busbar.volts) / len(state.busbar.volts)
    renewal = laws.renewal(state.belief.x, model.daylight, volts=volts, watts=watts)
    state.belief = ackf.renew(state.belief, renewal)


def _take_measurements(state: State, model: SlotModel, observation: Observation) -> None:
    """Currents that are whole and confirmed are taken as phasors. Any other measurement is taken as real numbers."""
    phasors = None
    parts = []
    if not state.is_cut_off:  # an outage says nothing about the customers' habits
        if observation.is_confirmed:
            phasors = model.of_phasors(observation.currents)
        else:
            parts = model.of_parts(observation.currents)
    if not (parts or observation.samples):
        _correct(state, phasors)
        return

    reports = [sample for sample in observation.samples if sample.signal in model.report_moves]
    sensed = [sample for sample in observation.samples if sample.signal not in model.report_moves]
    late = [sample for sample in sensed if sample.age > LATE * observation.seconds]
    scale = state.scales.active
    _take_reports(state, model, reports, phasors)
    timely = [model.of_sample(sample, scale) for sample in sensed if sample not in late]
    passed = _gate(state, model, timely + parts)
    _allow_for_surprise(state, model, passed)
    _correct(state, phasors)
    _correct(state, passed.measurement if passed else None)

    # Only now is it known what has changed since the late samples were taken.
    carried = [model.of_sample(_carried_forward(state, model, sample), scale) for sample in late]
    passed = _gate(state, model, carried)
    _allow_for_surprise(state, model, passed)
    _correct(state, passed.measurement if passed else None)


def _take_reports(state: State, model: SlotModel, reports: Sequence[Sample], phasors: Measurement | None) -> None:
    """Whatever is new in a customer's report is that customer's doing, and says nothing about the others."""
    if not reports:
        return
    weighed = [weigh_report(report, state.belief.x, model, phasors) for report in reports]
    passed = _gate(state, model, [each.scalar for each in weighed])
    if passed:
        changes = [each.change for each in weighed if each.scalar.channel in passed.channels]
        _make_room(state, model.spreads.of_change(np.hstack(changes)))
        _correct(state, passed.measurement)


def _carried_forward(state: State, model: SlotModel, sample: Sample) -> Sample:
    """A late sample, moved by the estimated change of its signal since it was taken."""
    now = model.loads_part(state.belief.x)
    then = state.past_signals.at(state.clock - sample.age, now)
    return sample._replace(value=sample.value + now[sample.signal] - then[sample.signal])


class _Passed(NamedTuple):
    channels: list[str]
    measurement: Measurement
    innovation: Phasors
    S: Phasors


def _gate(state: State, model: SlotModel, scalars: Sequence[Scalar]) -> _Passed | None:
    """Equation 14. Returns what has passed, and notes what has not."""
    if not scalars:
        return None
    # e = y - H x, with the covariance S = H P Hᴴ + R
    y, rows, R = model.of_scalars(scalars)
    expected, covariance = ackf.expect(state.belief, rows)
    innovation = y - expected
    S = covariance + R

    passed = []
    for k, scalar in enumerate(scalars):
        state.gate = state.gate.after(scalar.channel, innovation[k], S[k, k], scalar.least_gate)
        if state.gate.refuses(scalar.channel):
            state.rejected = {**state.rejected, scalar.channel: Reason.SPIKE}
        else:
            passed.append(k)
    if not passed:
        return None
    kept = np.ix_(passed, passed)
    measurement = Measurement(y[passed], Rows(rows.H[passed]), R[kept])
    return _Passed([scalars[k].channel for k in passed], measurement, innovation[passed], S[kept])


def _allow_for_surprise(state: State, model: SlotModel, passed: _Passed | None) -> None:
    """What passes the gate and is still far off is a sudden change. It gets room in the fast states, not the slow."""
    if passed is None:
        return
    innovation = passed.innovation
    S = passed.S
    surprise = innovation @ np.linalg.solve(S, innovation) / len(innovation)
    if surprise > (2 * GATE) ** 2:
        _make_room(state, model.spreads.of_sudden_change() * (state.scales.active * surprise / 4))


def _correct(state: State, measurement: Measurement | None) -> None:
    """Equation 6."""
    if measurement is None:
        return
    y, rows, R = measurement
    gain = ackf.kalman_gain(state.belief.P, rows, R)
    state.belief, _ = ackf.update(state.belief.x, y, rows, gain)


def _adapt(state: State, model: SlotModel) -> None:
    """Hold the mean squares of the currents' departures against the prior's variances."""
    # E|H x|² = |H x|² + trace(Hᴴ H P), where the rows H give the deviations in units of their usual spread
    x, P = state.belief
    active, reactive = model.spreads.deviations.dot(x).real.tolist()
    unknown = float(np.vdot(model.spreads.active_form, P).real)
    seen = Scales(math.hypot(*active) ** 2 + unknown, math.hypot(*reactive) ** 2)
    state.scales = state.scales.towards(seen, state.unadapted, model.common.usual_scale)
    by_phase = [each + READY_SHARE * state.scales.active for each in model.unknown.by_phase(x)]
    state.by_cause = [*by_phase, model.common.usual_scale, state.scales.reactive]
    state.unadapted = 0.0

    if model.common.laws and model.daylight:
        state.belief = model.common.laws.without_negative_shares(state.belief)


def _watch_sensors(state: State, model: SlotModel) -> None:
    """Name the sensors that cannot be trusted, and remember the signals for samples that come late."""
    if offsets := model.common.offsets:
        state.belief, state.jumped, faults = offsets.faults(state.belief, state.jumped, state.clock)
        state.rejected = {**state.rejected, **faults}
        state.flags = (*state.flags, *offsets.flags(state.belief))
    state.past_signals = state.past_signals.plus(state.clock, model.loads_part(state.belief.x))


def with_jump(before: State, model: SlotModel, jump: Jump) -> State:
    """The state once the sensors' offsets are known to have jumped."""
    assert model.common.offsets is not None
    state = before.copy()
    state.belief, names = model.common.offsets.jumped(state.belief, jump)
    state.jumped = {**state.jumped, **dict.fromkeys(names, state.clock)}
    state.rejected = {**state.rejected, **dict.fromkeys(names, Reason.OFFSET_CHANGED)}
    return state
