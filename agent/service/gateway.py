"""The gateway without its threads. It only joins its parts: `on_poll` takes each reading, and `tend` does the rest."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime

from agent.estimation.result import Estimate
from agent.measurements.reading import TRANSFORMER, Reading, Remote, as_reading
from agent.messaging.payloads import Condition, Health
from agent.monitoring.alarms import AlarmChange, Board
from agent.monitoring.limits import NetworkWatch
from agent.monitoring.records import roll_up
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
from agent.site.network import retired
from agent.storage.retention import Policy
from agent.storage.state import NETWORK, SavedNetwork
from agent.storage.store import Store


class Gateway:
    def __init__(self, assembly: Assembly, clock: Clock, *, wake: Callable[[], object] = lambda: None) -> None:
        self.site = site = assembly.site
        self.estimator = assembly.estimator
        self._clock = clock
        storage = site.storage
        alarms = site.alarms
        days = storage.readings_days, storage.outbox_days, storage.rollup_days
        self.store = store = Store(
            site.database, Policy(*days, storage.max_megabytes * 2**20, roll_up), clock.monotonic
        )
        if superseded := retired(site, store.recall(NETWORK, SavedNetwork)):
            store.remember(NETWORK, superseded.model_dump())
        self.learner = Learner(self.estimator, store, clock)
        self.stepper = Stepper(self.estimator, clock, store.recall("time", float) or 0.0)
        self.recorder = Recorder(site, store, self.stepper.points, self.estimator.network_digest)
        board = Board(clock.monotonic, self._record_alarm)
        self._saver = Saver(store, self.estimator, board, clock, storage.commit_interval)
        self._saver.resume()
        self._network = NetworkWatch(self.stepper.points, assembly.rule, board, alarms.hold, alarms.hysteresis_percent)
        self.inbox = Inbox(site, self.estimator.signals, clock)
        self.remote = None
        if site.remote.accept:
            from agent.service.remote import Receiver  # most sites need none of it

            self.remote = Receiver(assembly, store, self.inbox.admission, clock, wake)
        self.publisher = Publisher(
            assembly, store, self.inbox, clock, wake, self.remote.receive if self.remote else None
        )
        self._health = HealthWatch(site, board, self.stepper, self.inbox, store, self.publisher, clock)
        self.left_out = self._health.left_out = dict(assembly.left_out)
        self.on_step: Callable[[float, Estimate, Sequence[Remote]], object] = lambda time, estimate, remotes: None
        self._checked = -math.inf
        board.clear_all_but(self._network.keys() | self._health.keys())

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
        self.recorder.add(stepped, figures, [*remotes, Remote(TRANSFORMER, reading)] if reading else remotes)
        self._network.observe(figures, stepped.seconds)
        self._health.stepped(figures.quality)
        if "clock-stepped" in stepped.clock_flags and "clock-unset" not in stepped.clock_flags:
            self.learner.learn_soon()
        self.on_step(time, stepped.estimate, remotes)

    def _record_alarm(self, change: AlarmChange, condition: Condition, worst: Condition | None) -> datetime:
        return self.recorder.alarm(change, condition, worst, self._clock.wall(), self.stepper.clock_watch.doubts)

    def tend(self) -> None:
        now = self._clock.monotonic()
        if self.stepper.age > self.stepper.patience + 5 * self.site.transformer_meter.timeout:
            self.on_poll(Poll(TRANSFORMER, self._clock.wall(), now, None, "the poll has not returned"))
        if now - self._checked >= min(0.5, self.site.interval / 2):
            self._checked = now
            self._health.tend()
            if self.learner.tend():
                self.publisher.new_model()
        for answer in self.remote.tend() if self.remote else ():
            self.publisher.answer(answer)
        summary = self._health.summary()
        if self._saver.due(summary):
            self._commit()
        self.publisher.tend(summary, self.health)

    def _commit(self, last: bool = False) -> None:
        self._saver.commit(self.health(), self.publisher.retained_areas, not self.stepper.clock_watch.doubts, last)

    def health(self) -> Health:
        return self._health.report(self.estimator.offsets())

    def close(self, *, offline: bool = True, moving: bool = False) -> None:
        try:
            if self.remote:
                self.remote.close()
            self.recorder.close_period()
            self._commit(last=True)
        finally:
            self.publisher.close(offline, moving)
            self.store.close()
