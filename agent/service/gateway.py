"""The gateway without its threads: `on_poll` takes each reading, and `tend` does the rest."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime

from agent import __version__
from agent.loads.history import DAY
from agent.measurements.reading import Quality, Reading, Remote, as_reading
from agent.messaging.payloads import AlarmMessage, Condition, EstimateMessage, Health, Offset, PartHealth, QualityField
from agent.moments import moment
from agent.monitoring.board import Board, Change
from agent.monitoring.figures import Figures, Points
from agent.monitoring.records import Period, parse_records, roll_up
from agent.monitoring.watch import NetworkWatch
from agent.service import memory
from agent.service.clock import Clock, ClockWatch
from agent.service.delivery import Delivery
from agent.service.health import HealthWatch
from agent.service.inbox import Inbox
from agent.service.learning import MeteredLines, Relearning, history_or_none
from agent.service.polling import Poll
from agent.service.publisher import Publisher
from agent.site.assembly import TRANSFORMER, Assembly
from agent.storage.history import REVISION
from agent.storage.retention import Policy
from agent.storage.store import Store

log = logging.getLogger(__name__)
SAVE_FILTER_EVERY = 600.0  # seconds
LOOK_FOR_HISTORY_EVERY = 5.0
ORPHANS_AFTER = 3600.0


class Gateway:
    def __init__(self, assembly: Assembly, clock: Clock, wake: Callable[[], object] = lambda: None) -> None:
        self.site, self.estimator, self.rule = assembly.site, assembly.estimator, assembly.rule
        self.clock, storage = clock, assembly.site.storage
        days = storage.readings_days, storage.outbox_days, storage.rollup_days
        self.store = store = Store(
            self.site.database, Policy(*days, storage.max_megabytes * 2**20, roll_up), clock.monotonic
        )
        self._started = self._stepped = self._committed = self._saved = self._looked = self._learned = clock.monotonic()
        self._clock_watch = ClockWatch(clock, store.recall("time", 0.0))
        self._revision, self._relearning = store.recall(REVISION, 0), list[Relearning]()
        self.estimator.adopt(self.estimator.train(history_or_none(store.path, self.estimator, clock.wall())))
        self.points, self._metered = Points(self.estimator), MeteredLines(self.estimator)
        self.board = Board(clock.monotonic, self._emit)
        self._resume()
        alarms = self.site.alarms
        self._network = NetworkWatch(self.points, self.rule, self.board, alarms.hold, alarms.hysteresis_percent)
        self._health = HealthWatch(self.site, self.board, self._started)
        self._inbox = Inbox(self.site, clock)
        self._publisher = publisher = Publisher(assembly, self._inbox, clock, wake)
        publisher.new_model(self.estimator)
        publisher.retired = [name for name in store.recall("areas", []) if name not in publisher.served.values()]
        self._delivery = Delivery(self.site.site, store, publisher.records, clock.monotonic)
        self._period: Period | None = None
        self._offsets: dict[str, tuple[float, float]] = self.estimator.method.offsets()
        self._checked, self._calm = -math.inf, 0.25
        self._stored_summary: object = None
        self.latest: Figures | None = None
        self.steps, self.started = 0, clock.wall()
        self.on_period: Callable[[Period], object] = lambda period: None

    def _resume(self) -> None:
        try:
            self.board.restore(self.store.recall("alarms", []))
            self.estimator.restore(self.store.recall("filter", {}))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            log.warning("the saved state cannot be used (%s); starting afresh", type(error).__name__)

    @property
    def estimate_age(self) -> float:
        return self.clock.monotonic() - self._stepped

    @property
    def patience(self) -> float:
        """Seconds without a step after which the last estimate is stale."""
        return 3 * self.site.interval + 5

    def on_poll(self, poll: Poll) -> None:
        self._health.polled(poll.name, poll.problem)
        reading = as_reading(poll.values) if poll.values else None
        if poll.name == TRANSFORMER:
            self._step(poll.wall, poll.monotonic, reading)
        elif reading:
            self._inbox.put(poll.name, reading, poll.monotonic)

    def _step(self, time: float, monotonic: float, reading: Reading | None) -> None:
        seconds = monotonic - self._stepped if self.steps else self.site.interval
        doubts = self._clock_watch.look(time, monotonic)
        remotes = [
            Remote(name, values, max(monotonic - taken, 0)) for name, (values, taken) in self._inbox.take().items()
        ]
        estimate = self.estimator.step(time, seconds, reading, remotes)
        if doubts:
            estimate.quality = estimate.quality.merged(Quality("degraded", doubts))
        if self.clock.monotonic() - monotonic < self.patience:
            self._publisher.send_boundaries(time, estimate)

        figures = self.points.figures(time, estimate)
        self.latest, self._stepped, self.steps = figures, monotonic, self.steps + 1
        for remote in remotes + ([Remote(TRANSFORMER, reading)] if reading else []):
            self.store.readings.add(remote.name, time - remote.age, remote.reading, " ".join(doubts))
        if not doubts:
            self.store.metered += self._metered.add(time, estimate.accepted)
        self._record(figures, "clock-stepped" in doubts)
        self._network.observe(figures, seconds)
        self._health.rejections(estimate.quality.rejected)
        if "clock-stepped" in doubts:
            log.warning("the clock has stepped; it now says %s", moment(time))
            self._learned = -math.inf if "clock-unset" not in doubts else self._learned

    def _record(self, figures: Figures, stepped: bool) -> None:
        """Periods follow the wall clock's grid, so that they nest in ten-minute means."""
        length, period = self.site.mqtt.report_interval, self._period
        if period and (stepped or figures.time // length != period.start // length):
            self._close_period()
            period = None
        if period is None:
            joined = self.steps > 1 and not stepped and figures.time % length < self.site.interval
            start = math.nextafter(figures.time // length * length, math.inf) if joined else figures.time
            period = self._period = Period(start, figures)
        period.add(figures, self.site.interval)

    def _close_period(self) -> None:
        period, self._period = self._period, None
        if period:
            length = self.site.mqtt.report_interval
            end = period.start // length * length + max(length, self.site.interval)
            self.store.add("estimate", lambda seq: period.message(seq, self.points.names, end).encode())
            self.on_period(period)

    def _emit(self, change: Change, condition: Condition) -> datetime:
        time, flags = moment(self.clock.wall()), list(self._clock_watch.doubts)
        log.log(logging.INFO if change == "cleared" else logging.WARNING, "alarm %s: %s", change, condition.message)
        self.store.add(
            "alarm", lambda seq: AlarmMessage(time=time, seq=seq, state=change, flags=flags, **dict(condition)).encode()
        )
        return time

    def tend(self) -> None:
        now = self.clock.monotonic()
        if now - self._stepped > self.patience + 5 * self.site.transformer_meter.timeout:
            self.on_poll(Poll(TRANSFORMER, self.clock.wall(), now, None, "the poll has not returned"))
        if now - self._checked >= min(0.5, self.site.interval / 2):
            self._checked = now
            self._check_health(now)
            self._refresh(now)
        summary = self.steps > 0, [ok for ok, _ in self._health.parts.values()], [a.kind for a in self.board.active()]
        changed = summary != self._stored_summary and now - self._committed >= self._calm
        if self.store.unreleased or changed or now - self._committed >= self.site.storage.commit_interval:
            # `status` should see a change soon, but a part that flaps must not wear out the card.
            self._stored_summary, self._calm = summary, 2 * self._calm if changed else 0.25
            self._commit(now)
        self._delivery.pump()
        self._publisher.tend(summary, self.health)

    def _check_health(self, now: float) -> None:
        self._health.tend(now, self._inbox, self.store, self._clock_watch.doubts)
        for part, connection in (("broker", self._publisher.records), ("live broker", self._publisher.live)):
            problem = connection.problem or "connected"
            if refused := part == "broker" and connection.connected and self._delivery.refused:
                problem = "it refuses the records. Check its ACL"
            self._health.parts[part] = connection.connected and not refused, f"{connection.broker}: {problem}"
        if now - self._started > ORPHANS_AFTER and self.latest and self.latest.quality.state != "stale":
            self.board.clear_orphans()

    def _refresh(self, now: float) -> None:
        """Learn again after an import, and daily as history ages and meters add to it."""
        if self._relearning and not self._relearning[0].thread.is_alive():
            if trained := self._relearning.pop().trained:
                self.estimator.adopt(trained)
                self._publisher.new_model(self.estimator)
            memory.release()
        elif not self._relearning and now - self._looked >= LOOK_FOR_HISTORY_EVERY:
            self._looked, revision = now, self.store.recall(REVISION, self._revision)
            if revision != self._revision or now - self._learned >= DAY:
                log.info("learning the load profiles again")
                self._revision, self._learned = revision, now
                self._relearning.append(Relearning(self.store.path, self.estimator, self.clock.wall()))

    def _commit(self, now: float, last: bool = False) -> None:
        store, self._committed = self.store, now
        self._offsets = self.estimator.method.offsets()
        if last or now - self._saved >= SAVE_FILTER_EVERY:
            self._saved = now
            store.remember("filter", self.estimator.snapshot())
        if not self._clock_watch.doubts:
            store.remember("time", self.clock.wall())
        store.remember("areas", [*self._publisher.served.values(), *self._publisher.retired])
        store.remember("alarms", self.board.snapshot())
        store.remember("health", {"time": self.clock.wall(), **self.health().model_dump(mode="json")})
        store.commit()

    def recent_records(self, most: int) -> Iterator[EstimateMessage]:
        return parse_records(self.store.recent_estimates(most))

    def quality(self) -> Quality | None:
        """The latest estimate's, turned stale if no other has followed it."""
        latest = self.latest
        if latest and self.estimate_age > self.patience:
            return replace(latest.quality, state="stale")
        return latest.quality if latest else None

    def health(self) -> Health:
        """Safe to call from another thread."""
        latest, quality, parts = self.latest, self.quality(), dict(self._health.parts)
        live = quality is not None and quality.state != "stale"
        return Health(
            ok=live and all(ok for ok, _ in parts.values()),
            release=__version__,
            uptime=round(self.clock.monotonic() - self._started, 1),
            estimate_age=round(self.estimate_age, 1) if latest else None,
            quality=QualityField.of(quality) if quality else None,
            flow=None if not live or latest is None else "export" if latest.kw < 0 else "import",
            parts={name: PartHealth(ok=ok, detail=detail) for name, (ok, detail) in parts.items()},
            outbox=self.store.backlog,
            outbox_dropped=self.store.dropped,
            database_bytes=self.store.used_bytes,
            dropped_messages=dict(self._inbox.admission.dropped),
            offsets={name: Offset(volts=round(v, 3), sd=round(sd, 3)) for name, (v, sd) in self._offsets.items()},
            alarms=self.board.active(),
        )

    def close(self, offline: bool = True) -> None:
        try:
            self._close_period()
            self._commit(self.clock.monotonic(), last=True)
            self._delivery.pump()
        finally:
            self._publisher.close(offline)
            self._delivery.collect()
            self.store.close()
