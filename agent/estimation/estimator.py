"""The estimator that `replay` and the gateway both run."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import groupby, islice
from typing import Literal

import numpy as np

from agent.arrays import Phasors
from agent.estimation.area import Area, build_areas
from agent.estimation.basis import Basis
from agent.estimation.boundary import Boundary
from agent.estimation.learned.method import LearnedMethod, LearnedState
from agent.estimation.outage import with_outages
from agent.estimation.paper.method import PaperMethod, PaperState
from agent.estimation.result import Estimate, Offset, Stretch
from agent.estimation.selfcheck import SelfCheck, failed_stretch, require_finite
from agent.estimation.unverified import RecordBand
from agent.estimation.usual import UsualCurrents
from agent.loads.history import History, LocalTime
from agent.loads.profiles import learn_prior
from agent.loads.yesterday import learn_yesterday
from agent.measurements.cts import CtMemory
from agent.measurements.observe import Observations, Observer
from agent.measurements.reading import TRANSFORMER, Reading, Remote, Step
from agent.measurements.signals import Place, find_signals
from agent.network.areas import cut_areas
from agent.network.doubt import record_doubt
from agent.network.model import Network, digest
from agent.network.plausible import LEAST_DROP, MOST_DROP, usual_peak, worst_drop
from agent.network.reduction import build_feeder
from agent.network.responses import linear_models

MethodName = Literal["learned", "paper"]
METHODS = ("learned", "paper")
Method = LearnedMethod | PaperMethod
MethodState = LearnedState | PaperState
METER_VOLTAGE_SD = 0.05
MOST_VALUES = 2**19  # in the largest array of one stretch


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Trained:
    """What was learned from one history."""

    method: Method
    usual: UsualCurrents
    basis: Basis
    peak_drop: float  # at the usual peak, as a share of nominal voltage
    flags: tuple[str, ...]


@dataclass(frozen=True)
class State:
    """All that an estimator has learned from its readings."""

    method: MethodState
    meters: Mapping[str, CtMemory]
    basis: Basis | None  # release 0.1.0 saved none
    without_supply: tuple[str, ...] = ()  # sensors' voltages


class Estimator:
    """Build it, `adopt` what `train` returns, then `step` once per reading."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.settings = settings
        keep = [*settings.boundaries, *(place.bus for place in settings.places if place.bus)]
        sensed = [(place.bus, phase) for place in settings.places if place.bus for phase in place.phases]
        self.feeder = feeder = build_feeder(network, keep, settings.all_buses, sensed)
        models = linear_models(feeder, cut_areas(feeder, settings.layers, settings.boundaries))
        signals = find_signals(feeder, settings.places)
        reported = feeder.reported | {signal.bus for signal in signals if signal.kind == "v" and settings.sensed_buses}
        self.areas, self.signals = build_areas(models, signals, reported, feeder.feeds, record_doubt(network, feeder))
        #: The places of an estimate's voltages and currents. The busbar's points come first.
        self.points = [point for area in self.areas for point in area.model.points]
        self.branches = [branch for area in self.areas for branch in area.model.branches]
        self._observer = self._new_observer()
        self._records = RecordBand(self.areas)
        self.records, self.calibrated_on = network.records or "unverified", network.calibrated_on
        self._check = SelfCheck(feeder.supply, [point.phase for point in self.points])
        self._local, self.network_digest = LocalTime(settings.zone), digest(network)
        self._trained: Trained | None = None
        self._has_just_failed = False

    def _new_observer(self) -> Observer:
        main = self.areas[0]
        return Observer(self.feeder, main.model, self.signals, main.signal_response.per_volt, self.settings.voltage_sd)

    @property
    def subareas(self) -> list[Area]:
        """Every area but the main one."""
        _, *below = self.areas
        return below

    @property
    def parents(self) -> dict[str, str]:
        """Each subarea's parent, by name."""
        return {name: area.name for area in self.areas for name in area.subareas}

    @property
    def method(self) -> Method:
        assert self._trained is not None
        return self._trained.method

    def through_transformer(self, top: Boundary) -> Phasors:
        """P + jQ on each live conductor."""
        return top.voltage * (top.current + self.areas[0].model.idle_currents(top.voltage)).conj()

    def train(self, history: History) -> Trained:
        """This changes nothing, so it may run in another thread while steps go on."""
        feeder, interval = self.feeder, self.settings.interval
        prior = learn_prior(feeder, history)
        method: Method
        if self.settings.method == "paper":
            method = PaperMethod(self.areas, learn_yesterday(feeder, history))
        else:
            method = LearnedMethod(
                self.areas,
                prior,
                self.signals,
                interval,
                usual_scale=history.hidden_variance(interval),
                unseen_scale=history.aged_variance,
            )
        has_history = bool(history.known().any())
        usual = UsualCurrents(feeder, prior, self.settings.places, has_history)
        drop = worst_drop([area.model for area in self.areas], prior.customers, usual_peak(prior.active))
        implausible = drop > MOST_DROP or (has_history and drop < LEAST_DROP)
        flags = history.flags(feeder, interval) + ("network-implausible",) * implausible
        flags += ("network-unverified",) * (self.records == "unverified")
        return Trained(method, usual, Basis.of(self.network_digest, feeder, prior), drop, flags)

    def adopt(self, trained: Trained) -> None:
        """Change to a new prior, and carry the state over if it is much like the old one."""
        state = self._trained and self.state()
        self._trained = trained
        if state:
            self.restore(state)

    def state(self) -> State:
        assert self._trained is not None
        return State(
            self.method.state(), self._observer.memories(), self._trained.basis, self._observer.without_supply()
        )

    def restore(self, state: State) -> bool:
        """False if it was learned under another network or other profiles. Another method's is passed over."""
        assert self._trained is not None
        self._observer.resume_outages(state.without_supply)
        if state.basis and not state.basis.is_like(self._trained.basis):
            self._observer.remember({})
            return False
        self._observer.remember(state.meters)
        match self.method, state.method:
            case LearnedMethod() as learned, LearnedState() as saved:
                learned.restore(saved)
            case PaperMethod() as paper, PaperState() as currents:
                paper.restore(currents)
        return True

    def offsets(self) -> Mapping[str, Offset]:
        return self.method.offsets()

    def step(self, time: float, seconds: float, reading: Reading | None, remotes: Sequence[Remote] = ()) -> Estimate:
        seen, stretch = self._stretch([Step(time, seconds, reading, remotes)])
        accepted: dict[str, Reading] = {}
        if seen:
            accepted |= seen.sensed[0].accepted
            if reading:
                accepted[TRANSFORMER] = seen.meter.accepted[0].tolist()
        return Estimate(stretch.top, stretch.layers, stretch.voltages, stretch.qualities[0], accepted, stretch.fault)

    def run(self, steps: Iterable[Step]) -> Iterator[Stretch]:
        """The same as a `step` for each, but the steps of one slot go through each stage together."""
        slot_seconds, size = self.method.slot_seconds, self.areas[0].layout.size
        longest = max(MOST_VALUES // (size * max(len(self.points), len(self.branches), size)), 1)
        for _, slot in groupby(steps, lambda step: self._local(step.time) // slot_seconds):
            while some := list(islice(slot, longest)):
                _, stretch = self._stretch(some)
                yield stretch

    def _stretch(self, steps: Sequence[Step]) -> tuple[Observations | None, Stretch]:
        """No fault of the calculation, foreseen or not, may end a run that nobody attends."""
        try:
            found = self._estimated(steps)
        except Exception as fault:
            self._recover()
            return None, failed_stretch(self.areas, np.array([step.time for step in steps]), fault)
        self._has_just_failed = False
        return found

    def _recover(self) -> None:
        """The method starts afresh. What is known of the meters is dropped only if that has not helped."""
        self.method.start_afresh()
        self._check.note_restart()
        if self._has_just_failed:
            without_supply = self._observer.without_supply()
            self._observer = self._new_observer()
            self._observer.resume_outages(without_supply)
        self._has_just_failed = True

    def _estimated(self, steps: Sequence[Step]) -> tuple[Observations, Stretch]:
        assert self._trained is not None
        trained, local_time = self._trained, self._local(steps[0].time)
        seen = self._observer.observe(steps, trained.method.begin(local_time), trained.usual.at(local_time))
        top, layers, rejected, flags = trained.method.run(seen)
        layers = with_outages(self._records.around(layers), self.areas, [sensed.rejected for sensed in seen.sensed])
        voltages = layers.voltages(top)
        require_finite(top, voltages)
        checks = self._check.flags(seen.seconds, seen.meter.busbar, voltages, flags)
        qualities = seen.qualities(trained.flags, rejected, checks)
        return seen, Stretch(np.array([step.time for step in steps]), top, layers, voltages, qualities)
