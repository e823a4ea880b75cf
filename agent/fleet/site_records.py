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


class StoredSite:
    def __init__(self, db: Sql, site: str) -> None:
        self._db = db
        self._site = site
        if not (found := db.run("SELECT status, latest_time FROM sites WHERE site = ?", site)):
            names = [name for (name,) in db.run("SELECT site FROM sites ORDER BY site")]
            raise InputError(
                f"{db.name} has no site {site!r}{suggestion(site, names)}. It has: {some(names) or 'none'}."
            )
        status = status_in(found[0][0])
        self._newest = found[0][1] or 0.0
        self.about: About | None = status.about if status else None
        self._last: EstimateMessage | None = None

    def records(self, start: float | None, end: float | None, days: float) -> Iterator[EstimateMessage]:
        """Those of that period, or else of its last days, and a few around them."""
        after = (start or min(end or self._newest, self._newest) - days * DAY) - DAY
        page = """SELECT start, stream, seq, body FROM records WHERE site = ? AND start >= ? AND start < ?
            AND (start, stream, seq) > (?, ?, ?) ORDER BY start, stream, seq LIMIT 500"""
        key = [after, "", -1]
        while rows := self._db.run(page, self._site, key[0], end or 1e12, *key):
            key = list(rows[-1][:3])
            for *_, body in rows:
                self._last = unpacked(body)
                yield self._last

    def customers(self) -> list[Customer]:
        """As the last record that was read names them. Those of release 0.1.0 name none."""
        phases: dict[tuple[str, str], list[Any]] = defaultdict(list)
        for point in self._last.voltages if self._last else ():
            for name in point.customers:
                phases[name, point.bus].append(point.phase)
        return [Customer(name, bus, tuple(own)) for (name, bus), own in phases.items()]
