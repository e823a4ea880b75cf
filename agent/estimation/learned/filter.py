"""The learned method's ACKF. It follows the main area's summary, which is all that the measurements can see.

`states.py` explains each state, and `model.py` builds H and Q. No function here changes its arguments.

    predict     every state decays, and its error grows                                 equation 5
    update      1. restart   if the filter has diverged
                2. gate      a measurement that nothing confirms must be near enough    equation 14
                3. correct   with the current phasors, then with real measurements      equation 6
                4. adapt     the variances follow how far the currents have deviated
                5. watch     the sensors' offsets are tested for a jump
    project     the states become the main area's boundary, and the gains take it down  equation 13
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.estimation import ackf
from agent.estimation.ackf import Belief, Rows
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.learned.gains import Descent, widening_factor
from agent.estimation.learned.model import FeederModel, Measurement, Scalar, SlotModel
from agent.estimation.learned.offsets import OffsetWatch
from agent.loads.alignment import Alignment
from agent.measurements.bad_data import GATE, Gate
from agent.measurements.meter import Busbar
from agent.measurements.observe import Observation
from agent.measurements.sensor import Sample
from agent.measurements.series import Recent
from agent.quality import Flag, Reason

CHECK_EVERY = 30  # steps
WILDEST_CURRENT = 1e6  # amperes
WILDEST_FACTOR = 1e3  # standard deviations
SURPRISING = 4.0  # standard deviations
LATE = 1.5  # steps
HIGH_LEVEL = 2.0  # beyond this, the shares between customers vary in proportion to the level

ADAPTATION_TIME = 3600.0  # seconds
ADAPT_EVERY = 180.0  # seconds; a departure lasts ten minutes, so more looks would add little
FASTEST_RATE = 0.15  # of the difference, in one look
LARGEST_LEAP = 30.0  # one look counts as at most this many times the present scale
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
            rate = FASTEST_RATE  # a band that wide is of no use, so it is left soon
        active = self.active + rate * (min(seen.active, LARGEST_LEAP * self.active) - self.active)
        reactive = self.reactive + rate * (min(seen.reactive, LARGEST_LEAP * self.reactive) - self.reactive)
        active = min(max(active, 0.3 * usual), LARGEST_SCALE)
        reactive = min(max(reactive, 0.5 * active), LARGEST_SCALE)
        return Scales(active, reactive)


class Adaptation(NamedTuple):
    scales: Scales
    waited: float = 0.0  # seconds of known currents since they last moved


class SensorMemory(NamedTuple):
    offsets: OffsetWatch | None  # None without a voltage sensor
    past_signals: Recent[Reals]  # the loads' part of each, as it was estimated


class State(NamedTuple):
    belief: Belief
    #: That of the last step. The departures in x are relative to its spreads.
    model: SlotModel | None
    #: Until the first step they have no spread, since that depends on the slot.
    has_departures: bool
    clock: float  # seconds
    steps: int

    # The slow memories
    adaptation: Adaptation
    alignment: Alignment
    gate: Gate
    sensors: SensorMemory

    # What the last update was given, and what it found. A prediction holds the busbar's voltages as they were.
    busbar: Busbar
    is_cut_off: bool  # every phase is dead
    is_measured: Sequence[bool]  # each phase's current
    rejected: Mapping[str, Reason] = {}
    flags: Sequence[Flag] = ()

    @property
    def scales(self) -> Scales:
        return self.adaptation.scales


def start(feeder: FeederModel) -> State:
    """Equation 4."""
    supply = feeder.area.model.supply
    offsets = feeder.offset_test.start() if feeder.offset_test else None
    return State(
        belief=Belief(np.zeros(feeder.states.augmented.size, complex), feeder.fixed_spread),
        model=None,
        has_departures=False,
        clock=0.0,
        steps=0,
        adaptation=Adaptation(Scales(feeder.usual_scale, feeder.usual_scale)),
        alignment=Alignment(),
        gate=Gate(),
        sensors=SensorMemory(offsets, Recent()),
        busbar=Busbar.unknown(supply),
        is_cut_off=False,
        is_measured=[False] * len(supply.phases),
    )


def predict(state: State, model: SlotModel, seconds: float) -> State:
    """The state some seconds later, if nothing more is measured. `model` is that of the later time."""
    if model is not state.model:
        state = _in_slot(state, model)
    F = model.feeder.states.decay(seconds)
    # Q = (1 - F²) P∞, which holds a state that is not measured at its spread P∞
    active, reactive = state.adaptation.scales
    Q = F.renewed * model.spread(active, reactive, state.busbar.sd)
    sensors = state.sensors
    if sensors.offsets:
        sensors = sensors._replace(offsets=sensors.offsets.decayed(F))
    return state._replace(
        belief=ackf.predict(state.belief, Q, F),
        clock=state.clock + seconds,
        sensors=sensors,
        is_measured=[False] * len(state.is_measured),
    )


def _in_slot(state: State, model: SlotModel) -> State:
    """Take the departures over into another slot, whose spreads differ."""
    belief = state.belief
    sensors = state.sensors
    if not state.has_departures:
        spread = state.scales.active * model.active_spread + state.scales.reactive * model.reactive_spread
        belief = Belief(belief.x, belief.P + spread)
    elif state.model is not None:
        F = model.carried_from(state.model)
        belief = ackf.transform(belief, F)
        if sensors.offsets:
            sensors = sensors._replace(offsets=sensors.offsets.transformed(F))
    alignment = model.feeder.shift_test.in_slot(state.alignment, model.number)
    return state._replace(belief=belief, model=model, has_departures=True, alignment=alignment, sensors=sensors)


def update(state: State, model: SlotModel, observation: Observation) -> State:
    """The predicted state, once it has taken in one step's measurements."""
    state = _begin_update(state, model, observation)
    if observation.disproves_past or (state.steps % CHECK_EVERY == 0 and has_diverged(state, model.feeder)):
        state = _restart(state, model, observation)
    state = _take_measurements(state, model, observation)
    state = _adapt(state, model, observation)
    if model.feeder.area.signals:
        state = _watch_sensors(state, model)
    return state


def _begin_update(state: State, model: SlotModel, observation: Observation) -> State:
    belief = state.belief
    states = model.feeder.states
    if state.steps % CHECK_EVERY == 0:
        belief = ackf.tidy(belief, states.augmented)
    if observation.busbar.sd != state.busbar.sd:
        # The meter's error is new at each step, so nothing else in P depends on it yet.
        P = belief.P.copy()
        P[states.busbar, states.busbar] = np.diag(observation.busbar.sd) ** 2
        belief = Belief(belief.x, P)
    return state._replace(
        belief=belief,
        steps=state.steps + 1,
        alignment=state.alignment.plus(observation.watts),
        busbar=observation.busbar,
        is_cut_off=observation.dead_phases == len(observation.currents),
        is_measured=[not math.isnan(current.value.real) for current in observation.currents],
        rejected={},
        flags=(Flag.HISTORY_SHIFTED,) if state.alignment.shift.hours else (),
    )


def has_diverged(state: State, feeder: FeederModel) -> bool:
    """Whether a run of nonsense has been believed. The slowest states would take months to forget it."""
    states = feeder.states
    wildest = np.where(states.fixed_sd > 0, WILDEST_FACTOR * states.fixed_sd, WILDEST_CURRENT)
    size = np.abs(state.belief.x[: len(states)])
    variance = state.belief.P.diagonal()[: len(states)].real
    is_sound = (size < wildest) & (variance > -1e-9) & (variance < wildest**2)
    return not (is_sound.all() and all(0 < scale <= LARGEST_SCALE for scale in state.scales))


def _restart(state: State, model: SlotModel, observation: Observation) -> State:
    fresh = predict(start(model.feeder)._replace(busbar=observation.busbar), model, observation.seconds)
    return state._replace(
        belief=fresh.belief,
        adaptation=fresh.adaptation,
        sensors=fresh.sensors,
        flags=(*state.flags, Flag.FILTER_RESTARTED),
    )


def _take_measurements(state: State, model: SlotModel, observation: Observation) -> State:
    """Currents that are whole and confirmed are taken as phasors. Any other measurement is taken as real numbers."""
    phasors = None
    parts = []
    if state.is_cut_off:
        pass  # an outage says nothing about the customers' habits
    elif all(current.is_confirmed for current in observation.currents):
        phasors = model.of_phasors(observation.currents)
    else:
        parts = model.of_parts(observation.currents)
    if phasors and not observation.samples:
        return _correct(state, phasors)

    scale = state.scales.active
    late = [sample for sample in observation.samples if sample.age > LATE * observation.seconds]
    timely = [model.of_sample(sample, scale) for sample in observation.samples if sample not in late]
    state, passed = _gate(state, model, timely + parts, has_samples=bool(observation.samples))
    for measurement in filter(None, (phasors, passed)):
        state = _correct(state, measurement)

    if late:  # only now is it known what has changed since they were taken
        carried = [model.of_sample(_carried_forward(state, model, sample), scale) for sample in late]
        state, passed = _gate(state, model, carried, has_samples=True)
        if passed:
            state = _correct(state, passed)
    return state


def _carried_forward(state: State, model: SlotModel, sample: Sample) -> Sample:
    """A late sample, moved by the estimated change of its signal since it was taken."""
    now = model.loads_part(state.belief.x)
    then = state.sensors.past_signals.at(state.clock - sample.age, now)
    return sample._replace(value=sample.value + now[sample.signal] - then[sample.signal])


def _gate(
    state: State, model: SlotModel, scalars: Sequence[Scalar], *, has_samples: bool
) -> tuple[State, Measurement | None]:
    """Equation 14. Returns the state, which notes what was refused, and what has passed."""
    if not scalars:
        return state, None
    # e = y - H x, with the covariance S = H P Hᴴ + R
    y, rows, R = model.of_scalars(scalars)
    expected, covariance = ackf.expect(state.belief, rows)
    innovation = y - expected
    S = covariance + R

    gate = state.gate
    rejected = dict(state.rejected)
    passed = []
    for k, scalar in enumerate(scalars):
        gate = gate.after(scalar.channel, innovation[k], S[k, k], scalar.least_gate)
        if gate.refuses(scalar.channel):
            rejected[scalar.channel] = Reason.SPIKE
        else:
            passed.append(k)
    state = state._replace(gate=gate, rejected=rejected)
    if not passed:
        return state, None

    kept = np.ix_(passed, passed)
    state = _allow_for_surprise(state, model, innovation[passed], S[kept], has_samples=has_samples)
    return state, Measurement(y[passed], Rows(rows.H[passed]), R[kept])


def _allow_for_surprise(state: State, model: SlotModel, innovation: Phasors, S: Phasors, *, has_samples: bool) -> State:
    """What passes the gate and is still far off may be a sensor's jump, or a sudden change of the loads."""
    belief = state.belief
    sensors = state.sensors
    test = model.feeder.offset_test
    if test and sensors.offsets and has_samples:
        is_surprising = bool((innovation**2 > SURPRISING**2 * S.diagonal()).any())
        sensors = sensors._replace(offsets=test.before_samples(sensors.offsets, state.clock, surprised=is_surprising))
    # A sudden change gets room in the fast states, and so stays out of the slow ones.
    surprise = innovation @ np.linalg.solve(S, innovation) / len(innovation)
    if surprise > (2 * GATE) ** 2:
        belief = Belief(belief.x, belief.P + model.sudden_change() * (state.scales.active * surprise / 4))
    return state._replace(belief=belief, sensors=sensors)


def _correct(state: State, measurement: Measurement) -> State:
    """Equation 6."""
    y, rows, R = measurement
    gain = ackf.kalman_gain(state.belief.P, rows, R)
    updated = ackf.update(state.belief.x, y, rows, gain)
    sensors = state.sensors
    if sensors.offsets:
        sensors = sensors._replace(offsets=sensors.offsets.updated(rows, updated))
    return state._replace(belief=updated.belief, sensors=sensors)


def _adapt(state: State, model: SlotModel, observation: Observation) -> State:
    """Now and then, hold the mean squares of the currents' departures against the prior's variances."""
    if observation.dead_phases or not any(current.whole for current in observation.currents):
        return state
    waited = state.adaptation.waited + observation.seconds
    if waited < ADAPT_EVERY:
        return state._replace(adaptation=Adaptation(state.scales, waited))

    # E|H x|² = |H x|² + trace(H P Hᴴ), where the rows H give the deviations in units of their usual spread
    x, P = state.belief
    active = model.active_deviation.H.dot(x)
    reactive = model.reactive_deviation.H.dot(x)
    unknown = np.vdot(model.active_deviation.H, model.active_deviation.H.dot(P))
    seen = Scales(float((np.vdot(active, active) + unknown).real), float(np.vdot(reactive, reactive).real))
    scales = state.scales.towards(seen, waited, model.feeder.usual_scale)

    # A factor that is far beyond its spread shows that the prior is wrong. It must be as free to come back.
    states = model.feeder.states
    for k in states.may_run_off:
        if abs(x[k]) > SURPRISING * states.fixed_sd[k]:
            P = P.copy()
            P[k, k] += x[k] ** 2
    return state._replace(belief=Belief(x, P), adaptation=Adaptation(scales))


def _watch_sensors(state: State, model: SlotModel) -> State:
    """Take up a jump of the offsets, and remember the signals for samples that come late."""
    offsets = state.sensors.offsets
    test = model.feeder.offset_test
    if test and offsets:
        belief, offsets, faults = test.after_step(state.belief, offsets, state.clock)
        flags = (*state.flags, *test.flags(belief, offsets))
        state = state._replace(belief=belief, rejected={**state.rejected, **faults}, flags=flags)
    past_signals = state.sensors.past_signals.plus(state.clock, model.loads_part(state.belief.x))
    return state._replace(sensors=SensorMemory(offsets, past_signals))


class _Outcome(NamedTuple):
    """What a boundary is made from. Each may have a leading axis of steps."""

    x: Phasors
    P: Phasors
    scale: Reals
    volts: Reals
    volts_sd: Reals
    quadrature: Reals
    quadrature_sd: Reals
    is_measured: Mask
    is_cut_off: Mask


def project(state: State, model: SlotModel) -> Descent:
    """The main area's boundary, from which every voltage and current follows."""
    outcome = _Outcome(*map(np.asarray, _outcome(state, model)))
    return Descent(model.gains, _boundary(outcome, model))


def project_together(states: Sequence[State], model: SlotModel) -> Descent:
    """The same for several steps of one slot."""
    each_field = zip(*(_outcome(state, model) for state in states), strict=True)
    outcome = _Outcome(*map(np.array, each_field))
    return Descent(model.gains, _boundary(outcome, model))


def _outcome(state: State, model: SlotModel) -> tuple[object, ...]:
    """The fields of `_Outcome` for one step."""
    belief = state.belief
    test = model.feeder.offset_test
    if test and state.sensors.offsets:
        belief = test.best_estimate(belief, state.sensors.offsets)
    return *belief, state.scales.active, *state.busbar, state.is_measured, state.is_cut_off


def _boundary(outcome: _Outcome, model: SlotModel) -> Boundary:
    layout = model.feeder.area.layout
    # boundary = usual + H x, with the covariance H P Hᴴ
    departure, covariance = ackf.expect(Belief(outcome.x, outcome.P), model.boundary_rows)
    vector = model.usual_boundary + departure
    vector[..., layout.magnitudes] += outcome.volts
    vector[..., layout.quadratures] += outcome.quadrature
    covariance = covariance.copy()  # a real part lies scattered in memory, which slows every product with it
    covariance[..., layout.quadrature_places, layout.quadrature_places] += outcome.quadrature_sd**2

    level = vector[..., layout.factor("level")]
    scale = outcome.scale * model.feeder.unseen_scale * np.maximum(level / HIGH_LEVEL, 1) ** 2
    deviation = (outcome.x @ model.phase_deviation.H.T).real
    factor = widening_factor(deviation, outcome.scale, outcome.is_measured)
    widening = Widening(factor, outcome.volts_sd**2, outcome.volts)
    boundary = Boundary(layout, model.slot, vector, covariance, scale, widening)
    return boundary.without_load(outcome.is_cut_off) if outcome.is_cut_off.any() else boundary
