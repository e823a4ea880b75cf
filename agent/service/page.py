"""Feed the status page with snapshots. The page's threads never touch the gateway."""

import contextlib
import math
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from pydantic import ValidationError

from agent.errors import InputError
from agent.files.rules import Rule
from agent.messaging.payloads import AlarmMessage, EstimateMessage, Record
from agent.monitoring.agreement import Agreement
from agent.monitoring.alarms import Episode, with_alarm
from agent.monitoring.records import trusted
from agent.monitoring.snapshot import SiteMap, Snapshot, site_map
from agent.monitoring.trend import WEEK, Span, Trend
from agent.service.clock import Clock
from agent.service.gateway import Gateway
from agent.site.config import WebConfig
from agent.storage.database import open_reader
from agent.storage.retention import recent_records
from agent.storage.state import VALIDATION, SavedValidation
from agent.web.routes import GatewayRoutes
from agent.web.server import WebServer

Truth = Callable[[], Mapping[tuple[str, int], float]]  # only the demo knows the true voltages
SHOW_EVERY = 0.25  # seconds, and after each step
LOOK_FOR_VALIDATION_EVERY = 10.0  # seconds
SHORTEST_PERIOD = 30.0  # seconds; with shorter records, less than a week is read


class Past:
    """What the page shows of the last week: the trend and the alarms.

    The stored week is read in a thread of its own, which on a small board takes a while. Records go on meanwhile.
    """

    def __init__(self, site: SiteMap, database: Path, last_stored: int) -> None:
        self._site = site
        self._lock = threading.Lock()
        self._closed = False
        self.trend = Trend()
        self.episodes = tuple[Episode, ...]()
        self._meanwhile: list[Record] | None = []
        self._reader = threading.Thread(target=self._recall, args=(database, last_stored), daemon=True)

    def start(self) -> None:
        self._reader.start()
        self._reader.join(0.3)  # so that a short history is there at once

    def add(self, record: Record) -> None:
        with self._lock:
            self.trend, self.episodes = self._with(self.trend, self.episodes, record)
            if self._meanwhile is not None:
                self._meanwhile.append(record)

    def _with(self, trend: Trend, episodes: tuple[Episode, ...], record: Record) -> tuple[Trend, tuple[Episode, ...]]:
        if isinstance(record, AlarmMessage):
            return trend, with_alarm(episodes, record)
        if isinstance(record, EstimateMessage) and trusted(record):
            return trend.added(Span.of(record, self._site.points, self._site.supply.phases)), episodes
        return trend, episodes

    def _recall(self, database: Path, last_stored: int) -> None:
        trend = Trend()
        episodes = tuple[Episode, ...]()
        try:
            for record in self._stored(database, last_stored):
                if self._closed:
                    break
                trend, episodes = self._with(trend, episodes, record)
        finally:
            with self._lock:
                for record in self._meanwhile or ():
                    trend, episodes = self._with(trend, episodes, record)
                self.trend = trend
                self.episodes = episodes
                self._meanwhile = None

    def _stored(self, database: Path, last: int) -> Iterator[Record]:
        """Less what is damaged."""
        site = self._site
        most = math.ceil(WEEK / max(site.report_interval, site.interval, SHORTEST_PERIOD))
        with contextlib.suppress(sqlite3.Error, InputError), contextlib.closing(open_reader(database)) as db:
            for topic, payload in recent_records(db, last, most):
                kind = AlarmMessage if topic == "alarm" else EstimateMessage
                with contextlib.suppress(ValidationError):
                    yield kind.model_validate_json(payload)

    def close(self) -> None:
        self._closed = True


class Page:
    def __init__(
        self, web: WebConfig, gateway: Gateway, rule: Rule, clock: Clock, *, truth: Truth | None = None
    ) -> None:
        self._gateway = gateway
        self._clock = clock
        self._truth = truth
        site = gateway.site
        points = gateway.stepper.points
        self._map = site_map(site.site, gateway.estimator, points, rule, site.mqtt.report_interval, clock.wall())
        self._validation: SavedValidation | None = None
        self._looked = -math.inf
        self._past = Past(self._map, site.database, gateway.store.last_id)
        self._agreement = Agreement(gateway.estimator)
        self._routes = GatewayRoutes(self._snapshot(), clock.monotonic)
        self.server = WebServer(web, routes=self._routes)
        self._past.start()
        gateway.recorder.on_record = self._past.add
        gateway.on_step = self._agreement.add

    def tend(self) -> None:
        shown = self._routes.snapshot
        if self._gateway.stepper.steps != shown.steps or self._clock.monotonic() - shown.taken >= SHOW_EVERY:
            self._routes.snapshot = self._snapshot()

    def _snapshot(self) -> Snapshot:
        stepper = self._gateway.stepper
        if self._clock.monotonic() - self._looked >= LOOK_FOR_VALIDATION_EVERY:
            self._looked = self._clock.monotonic()
            self._validation = self._gateway.store.recall(VALIDATION, SavedValidation)
        return Snapshot(
            site=self._map,
            time=self._clock.wall(),
            taken=self._clock.monotonic(),
            health=self._gateway.health(),
            latest=stepper.latest.completed() if stepper.latest else None,
            steps=stepper.steps,
            estimate_age=stepper.age,
            patience=stepper.patience,
            trend=self._past.trend,
            episodes=self._past.episodes,
            sensors=tuple(self._agreement.comparisons.values()),
            validation=self._validation,
            truth=self._truth() if self._truth else {},
        )

    def close(self) -> None:
        self._past.close()
        self.server.close()
