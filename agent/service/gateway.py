"""The gateway without its threads. It only joins its parts: `on_poll` takes each reading, and `tend` does the rest.

A reading of the transformer's meter goes through these parts, in `Gateway._step`:

    inbox        adds what sensors and other meters have sent since the last one
    stepper      checks the clock, and steps the estimator
    publisher    sends each subarea's boundary to its agent
    stepper      works out the figures that operators watch
    recorder     keeps the reading, and adds the figures to the period's record
    watches      raise and clear the alarms of the network and of the measurements
"""

import math
from collections.abc import Callable, Sequence
from datetime import datetime

from agent.estimation.result import Estimate
from agent.measurements.reading import TRANSFORMER, Reading, Remote, as_reading
from agent.messaging.payloads import Condition, Health
from agent.monitoring.alarms import AlarmChange, Board
from agent.monitoring.conductors import ConductorWatch
from agent.monitoring.limits import NetworkWatch
from agent.monitoring.records import roll_up
from agent.quality import Flag
from agent.service.clock import Clock
from agent.service.health import HealthWatch
from agent.service.inbox import Inbox
from agent.service.learning import Learner
from agent.service.polling import Poll
from agent.service.publisher import Publisher
from agent.service.recording import Recorder
from agent.service.saving import Saver
from agent.service.stepping import Stepper
from agent.site.assembly import Assembly
from agent.site.config import Site
from agent.site.network import retired
from agent.storage.retention import Policy
from agent.storage.state import NETWORK, SavedNetwork
from agent.storage.store import Store

LOST_POLL_TIMEOUTS = 5  # of the meter, after the estimate has turned stale, until the poll is given up
HEALTH_EVERY = 0.5  # seconds between checks of the health, unless the polls are faster


def _open_store(site: Site, clock: Clock) -> Store:
    storage = site.storage
    policy = Policy(
        readings_days=storage.readings_days,
        outbox_days=storage.outbox_days,
        rollup_days=storage.rollup_days,
        max_bytes=storage.max_megabytes * 2**20,
        roll_up=roll_up,
    )
    store = Store(site.database, policy, clock.monotonic)
    superseded = retired(site, store.recall(NETWORK, SavedNetwork))
    if superseded:
        store.remember(NETWORK, superseded.model_dump())
    return store


class Gateway:
    def __init__(self, assembly: Assembly, clock: Clock, *, wake: Callable[[], object] = lambda: None) -> None:
        """Other threads call `wake` when there is something for `tend` to do."""
        site = assembly.site
        store = _open_store(site, clock)
        self.site = site
        self.store = store
        self.estimator = assembly.estimator
        self._clock = clock
        self.left_out = dict(assembly.left_out)  # optional parts that could not be started, each with the cause
        self.on_step: Callable[[float, Estimate, Sequence[Remote]], object] = lambda time, estimate, remotes: None

        # Estimating, and keeping the results
        self.learner = Learner(self.estimator, store, clock)
        self.stepper = Stepper(self.estimator, clock, store.recall("time", float) or 0.0)
        self.recorder = Recorder(site, store, self.stepper.points, self.estimator.network_digest)
        board = Board(clock.monotonic, self._record_alarm)
        self._saver = Saver(store, self.estimator, board, clock, site.storage.commit_interval)
        self._saver.resume()

        # Messages
        self.inbox = Inbox(site, self.estimator.signals, clock)
        self.remote = None
        on_push = None
        if site.remote.accept:
            from agent.service.remote import Receiver  # most sites need none of it

            self.remote = Receiver(assembly, store, self.inbox.admission, clock, wake)
            on_push = self.remote.receive
        self.publisher = Publisher(assembly, store, self.inbox, clock, wake, on_push)

        # Alarms
        alarms = site.alarms
        self._network = NetworkWatch(self.stepper.points, assembly.rule, board, alarms.hold, alarms.hysteresis_percent)
        has_sensors = bool(self.stepper.points.voltage_signals)
        self._conductors = ConductorWatch(self.estimator.feeder, board, alarms.hold, has_sensors=has_sensors)
        self._health = HealthWatch(site, board, self.stepper, self.inbox, store, self.publisher, clock, self.left_out)
        self._check_every = min(HEALTH_EVERY, site.interval / 2)
        self._checked = -math.inf
        self._poll_lost_after = self.stepper.patience + LOST_POLL_TIMEOUTS * site.transformer_meter.timeout
        board.clear_all_but(self._network.keys() | self._conductors.keys() | self._health.keys())

    def on_poll(self, poll: Poll) -> None:
        self._health.polled(poll.name, poll.problem)
        reading = as_reading(poll.values) if poll.values else None
        if poll.name == TRANSFORMER:
            self._step(poll.wall, poll.monotonic, reading)
        elif reading:
            self.inbox.put(poll.name, reading, poll.monotonic)

    def _step(self, time: float, monotonic: float, reading: Reading | None) -> None:
        remotes = self.inbox.take(monotonic)
        stepped = self.stepper.step(time, monotonic, reading, remotes, self.learner.flags)
        if self.stepper.age < self.stepper.patience:  # a poll that has waited that long is of no use to agents
            self.publisher.send_boundaries(time, stepped.estimate)

        figures = self.stepper.figures(stepped)
        readings = list(remotes)
        if reading:
            readings.append(Remote(TRANSFORMER, reading))
        self.recorder.add(stepped, figures, readings)
        self._network.observe(figures, stepped.seconds)
        self._conductors.observe(figures)
        self._health.stepped(figures.quality)

        if Flag.CLOCK_STEPPED in stepped.clock_flags and Flag.CLOCK_UNSET not in stepped.clock_flags:
            self.learner.learn_soon()  # the profiles were learned for another date
        self.on_step(time, stepped.estimate, remotes)

    def _record_alarm(self, change: AlarmChange, condition: Condition, worst: Condition | None) -> datetime:
        return self.recorder.alarm(change, condition, worst, self._clock.wall(), self.stepper.clock_watch.doubts)

    def tend(self) -> None:
        """Check the health, answer pushes, commit the store, and send what is committed."""
        now = self._clock.monotonic()
        if self.stepper.age > self._poll_lost_after:
            self.on_poll(Poll(TRANSFORMER, self._clock.wall(), now, None, "the poll has not returned"))
        if now - self._checked >= self._check_every:
            self._checked = now
            self._health.tend()
            if self.learner.tend():
                self.publisher.new_model()
        if self.remote:
            for answer in self.remote.tend():
                self.publisher.answer(answer)
        summary = self._health.summary()
        if self._saver.due(summary):
            self._commit()
        self.publisher.tend(summary, self.health)

    def _commit(self, *, last: bool = False) -> None:
        clock_is_good = not self.stepper.clock_watch.doubts
        self._saver.commit(self.health(), self.publisher.retained_areas, clock_is_good=clock_is_good, last=last)

    def health(self) -> Health:
        return self._health.report(self.estimator.offsets())

    def close(self, *, offline: bool = True, moving: bool = False) -> None:
        """Not `offline` if another gateway follows at once. `moving` if that has another name or broker."""
        try:
            if self.remote:
                self.remote.close()
            self.recorder.close_period()
            self._commit(last=True)
        finally:
            self.publisher.close(offline=offline, moving=moving)
            self.store.close()
