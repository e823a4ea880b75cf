"""The routes of the fleet's page. They read the database on a connection of their own."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from http import HTTPStatus

from agent.errors import InputError
from agent.fleet import view
from agent.fleet.collector import Collector
from agent.fleet.database import BadValue, Sql
from agent.fleet.schema import open_fleet
from agent.fleet.sites import SiteState, read_sites
from agent.web.metrics import as_text
from agent.web.server import JSON, METRICS, TEXT, Reply
from agent.web.shown import as_json

SHARE = 0.1  # of the time may go into listing the sites
MOST_SHOWN = 200


class FleetRoutes:
    home = "fleet.html"

    def __init__(self, database: str, collector: Collector, *, wall: Callable[[], float] = time.time) -> None:
        self._database = database
        self._collector = collector
        self._wall = wall
        self._db: Sql | None = None
        self._lock = threading.Lock()
        self._sites = list[SiteState]()
        self._good_until = 0.0

    def answer(self, path: str, query: Mapping[str, str]) -> Reply | None:
        if path == "/healthz":
            problems = self._collector.problems + self._collector.absent
            status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
            return status, JSON, as_json({"ok": not problems, "problems": problems})
        if path not in ("/api/sites", "/api/fleet", "/api/site", "/metrics"):
            return None
        with self._lock:
            try:
                self._db = self._db or open_fleet(self._database)
                self._db.check()
                return self._from_database(self._db, path, query)
            except BadValue:
                return None
            except InputError:
                self.close()
                if path == "/metrics":
                    return HTTPStatus.OK, METRICS, as_text(view.metrics([], self._collector.counts, is_well=False))
                return HTTPStatus.SERVICE_UNAVAILABLE, TEXT, b"The database cannot be read; the log has the cause\n"

    def _from_database(self, db: Sql, path: str, query: Mapping[str, str]) -> Reply | None:
        if path == "/api/site":
            found = read_sites(db, self._wall(), query.get("site", ""))
            return (HTTPStatus.OK, JSON, as_json(view.detail(db, found[0]))) if found else None
        if (start := time.monotonic()) >= self._good_until:
            self._sites = read_sites(db, self._wall())
            self._good_until = start + (time.monotonic() - start) / SHARE
        sites = self._sites
        collector = self._collector
        if path == "/metrics":
            return (
                HTTPStatus.OK,
                METRICS,
                as_text(view.metrics(sites, collector.counts, is_well=not collector.problems + collector.absent)),
            )
        if path == "/api/sites":
            return HTTPStatus.OK, JSON, as_json([view.listed(site) for site in sites])
        words = query.get("search", "").lower().split()
        need = query.get("need")
        found = [site for site in sites if all(word in site.name.lower() for word in words)]
        found = [site for site in found if not need or any(each.kind == need for each in site.needs)]
        page = {
            "problems": collector.problems,
            "absent": collector.absent,
            "total": len(sites),
            "levels": Counter(site.needs[0].level for site in sites if site.needs),
            "needs": Counter(each.kind for site in sites for each in site.needs),
            "found": len(found),
            "sites": [view.listed(site) for site in found[:MOST_SHOWN]],
        }
        return HTTPStatus.OK, JSON, as_json(page)

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = None
