"""The estimator that `replay` and the gateway both run. Each reading goes through five calls:

    model       = method.slot_model(state, time)            what the prior gives for this time of day
    observation = observer.observe(step, model.usual)       what is believed of the measurements
    state       = method.predict(state, model, seconds)     equation 5
    state       = method.update(state, model, observation)  equation 6
    projection  = method.project(state, model)              equation 13: the boundary, and all below it

With voltage sensors, the network is tested between the last two, and what that finds is added to the projection.
The method's calls change nothing. The estimator holds the state from one reading to the next.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import lru_cache, partial
from itertools import groupby, islice
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from agent.arrays import Mask, Phasors
from agent.diagnosis.findings import NetworkFault
from agent.diagnosis.meter import CtMemory
from agent.estimation.area import Area, build_areas
from agent.estimation.boundary import Boundary
from agent.estimation.learned.method import LearnedMemory, LearnedMethod
from agent.estimation.outage import Outages
from agent.estimation.paper.method import PaperMemory, PaperMethod
from agent.estimation.result import Banded, Estimate, Projection, SensorOffset, Stretch
from agent.estimation.selfcheck import NoProjection, SelfCheck, require_finite
from agent.estimation.sensors import Added, SensorWatch, WithFaults, stacked
from agent.estimation.subarea import Layer
from agent.estimation.unverified import RecordBand
from agent.estimation.usual import Basis, UsualValues
from agent.loads.history import History, LocalTime
from agent.loads.inverters import USUAL_LAWS, Law, Reach
from agent.loads.profiles import learn_prior
from agent.loads.yesterday import learn_yesterday
from agent.measurements.observe import Observation, Observer
from agent.measurements.reading import Reading, Remote, Step
from agent.measurements.signals import Place, find_signals
from agent.network.areas import cut_areas
from agent.network.doubt import record_doubt
from agent.network.linear import Point
from agent.network.model import Network, digest
from agent.network.plausible import LEAST_DROP, MOST_DROP, shows_no_load, usual_peak, worst_drop
from agent.network.reduction import build_feeder
from agent.network.responses import linear_models
from agent.quality import Flag, Quality, Reason, judge_quality

MethodName = Literal["learned", "paper"]
METHODS = ("learned", "paper")
MethodMemory = LearnedMemory | PaperMemory
METER_VOLTAGE_SD = 0.05
MOST_VALUES = 2**19  # in the largest array of one stretch
RESTART_SHOWN_FOR = 600.0  # seconds
FAILURE = Quality("stale", (Flag.ESTIMATOR_FAILED,))


class Method(Protocol):
    """Each method has its own kind of state and of slot model.

    Every slot model has `usual`. Every state has `rejected` and `flags`, which say what its last update found.
    """

    @property
    def slot_seconds(self) -> float: ...

    @property
    def layers(self) -> Sequence[Layer]: ...

    def start(self) -> Any:
        """The state before any reading: equation 4."""

    def slot_model(self, state: Any, local_time: float) -> Any: ...

    def predict(self, state: Any, model: Any, seconds: float) -> Any: ...

    def update(self, state: Any, model: Any, observation: Observation) -> Any: ...

    def project(self, state: Any, model: Any) -> Projection: ...

    def project_together(self, states: Sequence[Any], model: Any) -> Projection:
        """The same for several steps of one slot, which is quicker than one by one."""

    def offsets(self, state: Any) -> Mapping[str, SensorOffset]: ...

    def memory(self, state: Any) -> MethodMemory:
        """What of a state is worth keeping across a restart, or for a new prior."""

    def resume(self, memory: object) -> Any:
        """The state that goes on from a memory. It starts afresh if that is another method's, or cannot be right."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: MethodName = "learned"
    layers: int | None = None
    boundaries: tuple[str, ...] = ()
    places: tuple[Place, ...] = ()
    all_buses: bool = False
    sensed_buses: bool = False  # the voltage is also given where a sensor measures it
    interval: float = 60.0
    zone: tzinfo = UTC
    voltage_sd: float = METER_VOLTAGE_SD
    laws: tuple[Law, ...] = USUAL_LAWS  # that the inverters may follow


@dataclass(frozen=True)
class Trained:
    """What was learned from one history."""

    method: Method
    usual: UsualValues
    basis: Basis
    peak_drop: float  # at the usual peak, as a share of nominal voltage
    flags: tuple[Flag, ...]


@dataclass(frozen=True)
class Memory:
    """All that an estimator has learned from its readings."""

    method: MethodMemory
    meters: Mapping[str, CtMemory]
    basis: Basis | None  # the first release saved none
    without_supply: tuple[str, ...] = ()  # sensors' voltages
    troubles: Sequence[str] = ()  # the network's faults that are sure


class _Updated(NamedTuple):
    """One step, up to its projection."""

    observation: Observation
    state: Any
    flags: tuple[Flag, ...] = ()  # of the network's test
    findings: Sequence[NetworkFault] = ()
    explained: Collection[str] = ()  # the signals that a fault has moved, so that they are no spikes
    added: Added | None = None


class Estimator:
    """Build it, `adopt` what `train` returns, and then `step` once for each reading."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.settings = settings
        self.records = network.records or "unverified"
        self.calibrated_on = network.calibrated_on
        self.network_digest = digest(network)

        at_buses = [(place.bus, place.phases) for place in settings.places if place.bus]
        keep = [*settings.boundaries, *(bus for bus, _ in at_buses)]
        sensed = [(bus, phase) for bus, phases in at_buses for phase in phases]
        feeder = build_feeder(network, keep=keep, all_buses=settings.all_buses, sensed=sensed)
        models = linear_models(feeder, cut_areas(feeder, layers=settings.layers, boundaries=settings.boundaries))
        signals = find_signals(feeder, settings.places)
        reported = set(feeder.reported)
        if settings.sensed_buses:
            reported |= {signal.bus for signal in signals if signal.kind == "v"}
        doubt = record_doubt(network, feeder)
        self.feeder = feeder
        self.areas, self.signals = build_areas(models, signals, reported, feeds=feeder.feeds, records=doubt)
        #: The places of an estimate's voltages and currents. The busbar's points come first.
        self.points = [point for area in self.areas for point in area.model.points]
        self.branches = [branch for area in self.areas for branch in area.model.branches]

        self._local = LocalTime(settings.zone)
        self._observer = self._new_observer()
        boundaries = [Point(area.name, phase) for area in self.subareas for phase in feeder.supply.phases]
        self._sensors = SensorWatch(feeder, self.signals, doubt, self.points + boundaries)
        self._record_band = RecordBand(self.areas)
        self._outages = Outages(self.areas)
        self._check = SelfCheck(feeder.supply, [point.phase for point in self.points])
        self._trained: Trained | None = None
        #: The method's state after the last reading.
        self.state: Any = None
        self._since_restart = math.inf  # seconds
        self._has_just_failed = False

    def _new_observer(self) -> Observer:
        main = self.areas[0]
        return Observer(self.feeder, main.model, self.signals, main.signal_response.per_volt, self.settings.voltage_sd)

    @property
    def subareas(self) -> list[Area]:
        """Every area but the main one."""
        return self.areas[1:]

    @property
    def parents(self) -> dict[str, str]:
        """Each subarea's parent, by name."""
        return {name: area.name for area in self.areas for name in area.subareas}

    @property
    def trained(self) -> Trained:
        assert self._trained is not None
        return self._trained

    @property
    def method(self) -> Method:
        return self.trained.method

    def through_transformer(self, top: Boundary) -> Phasors:
        """P + jQ on each live conductor."""
        current = top.current + self.areas[0].model.idle_currents(top.voltage)
        return top.voltage * current.conj()

    def offsets(self) -> Mapping[str, SensorOffset]:
        return self.method.offsets(self.state)

    # Learning from history, and remembering readings

    def train(self, history: History) -> Trained:
        """This changes nothing, so it may run in another thread while steps go on."""
        feeder = self.feeder
        interval = self.settings.interval
        has_history = bool(history.known().any())
        prior = learn_prior(feeder, history)
        scale = history.hidden_variance(interval)
        usual = UsualValues(feeder, prior, self.settings.places, scale=scale, has_history=has_history)
        method: Method
        if self.settings.method == "paper":
            method = PaperMethod(self.areas, learn_yesterday(feeder, history), usual)
        else:
            method = LearnedMethod(
                self.areas,
                prior,
                usual,
                self.signals,
                laws=self.settings.laws,
                reach=Reach.of(feeder, prior.reactive.inverter),
                interval=interval,
                usual_scale=scale,
                unseen_scale=history.aged_variance,
            )

        flags = list(history.flags(feeder, interval))
        if has_history and shows_no_load(prior.active):
            flags.append(Flag.HISTORY_NO_LOAD)
        drop = worst_drop([area.model for area in self.areas], prior.customers, usual_peak(prior.active))
        if drop > MOST_DROP or (has_history and drop < LEAST_DROP):
            flags.append(Flag.NETWORK_IMPLAUSIBLE)
        if self.records == "unverified":
            flags.append(Flag.NETWORK_UNVERIFIED)
        return Trained(method, usual, Basis.of(self.network_digest, feeder, prior), drop, tuple(flags))

    def adopt(self, trained: Trained) -> None:
        """Change to a new prior, and carry the state over if it is much like the old one."""
        before = self._trained
        state = trained.method.start()
        if before and before.basis.is_like(trained.basis):
            state = trained.method.resume(before.method.memory(self.state))
        elif before:
            self._observer.remember({})
        self._trained = trained
        self.state = state

    def memory(self) -> Memory:
        observer = self._observer
        method = self.method.memory(self.state)
        return Memory(
            method, observer.memories(), self.trained.basis, observer.without_supply(), self._sensors.memory()
        )

    def resume(self, memory: Memory) -> bool:
        """False if it was learned under another network or other profiles."""
        self._observer.resume_outages(memory.without_supply)
        self._sensors.remember(memory.troubles)
        if memory.basis and not memory.basis.is_like(self.trained.basis):
            self._observer.remember({})
            return False
        self._observer.remember(memory.meters)
        self.state = self.method.resume(memory.method)
        return True

    # The step

    def step(self, time: float, seconds: float, reading: Reading | None, *, remotes: Sequence[Remote] = ()) -> Estimate:
        """No fault of the calculation, foreseen or not, may end a run that nobody attends."""
        method = self.method
        try:
            model = method.slot_model(self.state, self._local(time))
            updated = self._update(self.state, model, Step(time, seconds, reading, remotes))
            outages = np.array(self._outages.sensed(updated.observation.rejected))
            projection, voltages, (flags,) = self._finish(method.project(updated.state, model), outages, updated.added)
        except Exception as fault:
            self._recover()
            nothing = NoProjection(self.areas, ())
            return Estimate(nothing, nothing.voltages(), FAILURE, fault=fault)
        self.state = updated.state
        cut = updated.observation.may_be_cut
        return Estimate(
            projection,
            voltages,
            self._judge(updated, flags),
            updated.observation.accepted,
            findings=updated.findings,
            may_be_dead=self._sensors.beyond(cut)[: len(self.points)] if cut else None,
        )

    def run(self, steps: Iterable[Step]) -> Iterator[Stretch]:
        """The same as a `step` for each, but the steps of one slot are projected together."""
        slot_seconds = self.method.slot_seconds
        size = self.areas[0].layout.size
        values_a_step = size * max(len(self.points), len(self.branches), size)
        longest = max(MOST_VALUES // values_a_step, 1)
        for _, slot in groupby(steps, lambda step: self._local(step.time) // slot_seconds):
            while some := list(islice(slot, longest)):
                yield self._stretch(some)

    def _stretch(self, steps: Sequence[Step]) -> Stretch:
        method = self.method
        times = np.array([step.time for step in steps])
        try:
            model = method.slot_model(self.state, self._local(steps[0].time))
            state = self.state
            each_step = []
            for step in steps:
                each_step.append(self._update(state, model, step))
                state = each_step[-1].state
            outages = np.array([self._outages.sensed(each.observation.rejected) for each in each_step])
            together = method.project_together([each.state for each in each_step], model)
            projection, voltages, flags = self._finish(together, outages, stacked([each.added for each in each_step]))
        except Exception as fault:
            self._recover()
            nothing = NoProjection(self.areas, times.shape)
            return Stretch(times, nothing, nothing.voltages(), [FAILURE] * len(steps), fault)
        self.state = state
        qualities = list(map(self._judge, each_step, flags))
        return Stretch(times, projection, voltages, qualities, findings=[each.findings for each in each_step])

    def _update(self, state: Any, model: Any, step: Step) -> _Updated:
        """Observe, predict and update. Then test the network, if the method has learned the sensors' offsets."""
        method = self.method
        sensors = self._sensors
        observation = self._observer.observe(step, model.usual)
        state = method.predict(state, model, observation.seconds)
        trusted = (
            observation._replace(samples=sensors.trusted(observation.samples)) if sensors.withheld else observation
        )
        state = method.update(state, model, trusted)
        if not sensors.has_voltages:
            return _Updated(observation, state)

        if isinstance(method, LearnedMethod):
            samples = [*observation.samples, *observation.far_samples]
            predicted = method.sensed_voltages(state, model)
            loads = partial(method.sensed_loads, state, model)
            if jump := sensors.judge(observation.seconds, samples, predicted, self.trained.usual.prior, loads):
                state = method.with_jump(state, model, jump)
        added = sensors.added(observation.may_be_cut, observation.busbar.volts)
        return _Updated(observation, state, sensors.flags, sensors.findings, sensors.explained, added)

    def _finish(
        self, projection: Projection, outages: Mask, added: Added | None
    ) -> tuple[Projection, Banded, list[list[Flag]]]:
        """Add what no method knows of: the doubt about the records, outages, and the network's faults.

        The voltages are checked before the last, since a broken neutral does give impossible ones.
        """
        projection = self._outages.around(self._record_band.around(projection), outages)
        voltages = projection.voltages()
        flags = self._check.flags(projection.top, voltages)
        if added:
            projection = WithFaults(projection, added, [area.name for area in self.subareas])
            voltages = projection.voltages()
            require_finite(projection.top, voltages)
        self._has_just_failed = False
        return projection, voltages, flags

    def _judge(self, updated: _Updated, self_check: Sequence[Flag]) -> Quality:
        observation = updated.observation
        state = updated.state
        flags = [*self.trained.flags, *observation.flags, *state.flags, *updated.flags, *self_check]
        self._since_restart += observation.seconds
        if Flag.FILTER_RESTARTED in state.flags:
            self._since_restart = 0.0
        if self._since_restart < RESTART_SHOWN_FOR:
            flags.append(Flag.FILTER_RESTARTED)
        rejected = {**observation.rejected, **state.rejected}
        for name in updated.explained:
            if rejected.get(name) == Reason.SPIKE:
                del rejected[name]
        if not rejected:
            return _without_rejections(*flags)
        return judge_quality(tuple(dict.fromkeys(flags)), rejected, has_current=observation.has_current)

    def _recover(self) -> None:
        """The method starts afresh. What is known of the meters is dropped only if that has not helped."""
        self.state = self.method.start()
        self._since_restart = 0.0
        if self._has_just_failed:
            without_supply = self._observer.without_supply()
            self._observer = self._new_observer()
            self._observer.resume_outages(without_supply)
            self._sensors.remember(())
        self._has_just_failed = True


@lru_cache(maxsize=8)
def _without_rejections(*flags: Flag) -> Quality:
    """Most steps have the flags of the one before."""
    return judge_quality(tuple(dict.fromkeys(flags)), {}, has_current=True)
