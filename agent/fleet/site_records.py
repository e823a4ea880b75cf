"""One site's records from the collector's database, for the report."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from agent.errors import InputError, some, suggestion
from agent.fleet.database import Sql
from agent.fleet.rows import unpacked
from agent.fleet.sites import status_in
from agent.loads.history import DAY
from agent.messaging.payloads import About, EstimateMessage
from agent.network.model import Customer

_END_OF_TIME = 1e12  # seconds since 1970
# A page at a time, each from where the last one ended, so that a year of records need not fit in memory.
_NEXT_PAGE = """SELECT start, stream, seq, body FROM records
    WHERE site = :site AND start >= :start AND start < :end AND (start, stream, seq) > (:start, :stream, :seq)
    ORDER BY start, stream, seq LIMIT 500"""


class StoredSite:
    def __init__(self, db: Sql, site: str) -> None:
        self._db = db
        self._site = site
        found = db.run("SELECT status, latest_time FROM sites WHERE site = ?", site)
        if not found:
            names = [name for (name,) in db.run("SELECT site FROM sites ORDER BY site")]
            raise InputError(
                f"{db.name} has no site {site!r}{suggestion(site, names)}. It has: {some(names) or 'none'}."
            )
        status_text, latest_time = found[0]
        status = status_in(status_text)
        self._newest = latest_time or 0.0
        self.about: About | None = status.about if status else None
        self._last: EstimateMessage | None = None

    def records(self, start: float | None, end: float | None, days: float) -> Iterator[EstimateMessage]:
        """Those of that period, or else of its last days, and a few around them."""
        if not start:
            start = min(end or self._newest, self._newest) - days * DAY
        after = {"start": start - DAY, "stream": "", "seq": -1}
        while rows := self._db.run_named(_NEXT_PAGE, site=self._site, end=end or _END_OF_TIME, **after):
            last_start, last_stream, last_seq, _ = rows[-1]
            after = {"start": last_start, "stream": last_stream, "seq": last_seq}
            for *_, body in rows:
                self._last = unpacked(body)
                yield self._last

    def customers(self) -> list[Customer]:
        """As the last record that was read names them. Those of release 0.1.0 name none."""
        if self._last is None:
            return []
        phases: dict[tuple[str, str], list[Any]] = defaultdict(list)
        for point in self._last.voltages:
            for name in point.customers:
                phases[name, point.bus].append(point.phase)
        return [Customer(name, bus, tuple(own)) for (name, bus), own in phases.items()]
