"""What the status page shows of the last week: the trend and the alarms."""

import contextlib
import math
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from agent.errors import InputError
from agent.messaging.payloads import AlarmMessage, EstimateMessage, Record
from agent.monitoring.episodes import Episode, with_alarm
from agent.monitoring.records import trusted
from agent.monitoring.snapshot import SiteMap
from agent.monitoring.trend import WEEK, Span, Trend
from agent.storage.database import open_reader
from agent.storage.retention import recent_records

SHORTEST_PERIOD = 30.0  # seconds; with shorter records, less than a week is read


class Past:
    """The stored week is read in a thread of its own, which on a small board takes a while. Records go on meanwhile."""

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
        found = Trend(), tuple[Episode, ...]()
        try:
            for record in self._stored(database, last_stored):
                if self._closed:
                    break
                found = self._with(*found, record)
        finally:
            with self._lock:
                for record in self._meanwhile or ():
                    found = self._with(*found, record)
                (self.trend, self.episodes) = found
                self._meanwhile = None

    def _stored(self, database: Path, last: int) -> Iterator[Record]:
        """Less what is damaged."""
        site = self._site
        most = math.ceil(WEEK / max(site.report_interval, site.interval, SHORTEST_PERIOD))
        with contextlib.suppress(sqlite3.Error, InputError), contextlib.closing(open_reader(database)) as db:
            for topic, payload in recent_records(db, last, most):
                with contextlib.suppress(ValidationError):
                    yield (AlarmMessage if topic == "alarm" else EstimateMessage).model_validate_json(payload)

    def close(self) -> None:
        self._closed = True
