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
from agent.web.view import as_json

LISTING_SHARE = 0.1  # of the time may go into listing the sites
MOST_SHOWN = 200  # sites on the page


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
            found = read_sites(db, self._wall(), only=query.get("site", ""))
            if not found:
                return None
            return HTTPStatus.OK, JSON, as_json(view.detail(db, found[0]))
        sites = self._all_sites(db)
        if path == "/metrics":
            is_well = not self._collector.problems and not self._collector.absent
            return HTTPStatus.OK, METRICS, as_text(view.metrics(sites, self._collector.counts, is_well=is_well))
        if path == "/api/sites":
            return HTTPStatus.OK, JSON, as_json([view.listed(site) for site in sites])
        return HTTPStatus.OK, JSON, as_json(self._overview(sites, query))

    def _all_sites(self, db: Sql) -> list[SiteState]:
        """The longer they take to read, the longer they are kept."""
        start = time.monotonic()
        if start >= self._good_until:
            self._sites = read_sites(db, self._wall())
            took = time.monotonic() - start
            self._good_until = start + took / LISTING_SHARE
        return self._sites

    def _overview(self, sites: list[SiteState], query: Mapping[str, str]) -> dict[str, object]:
        words = query.get("search", "").lower().split()
        found = [site for site in sites if all(word in site.name.lower() for word in words)]
        if wanted := query.get("need"):
            found = [site for site in found if any(need.kind == wanted for need in site.needs)]
        return {
            "problems": self._collector.problems,
            "absent": self._collector.absent,
            "total": len(sites),
            "levels": Counter(site.needs[0].level for site in sites if site.needs),
            "needs": Counter(need.kind for site in sites for need in site.needs),
            "found": len(found),
            "sites": [view.listed(site) for site in found[:MOST_SHOWN]],
        }

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = None
