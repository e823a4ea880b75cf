"""The gateway's routes, which answer from the latest snapshot."""

import math
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus

from agent.monitoring.snapshot import Snapshot
from agent.web import view
from agent.web.server import JSON, METRICS, Cache, Reply

#: Each with the seconds for which an answer is kept.
_KEPT: dict[str, tuple[Callable[[Snapshot], bytes], float]] = {
    "/api/feeder": (lambda snapshot: view.feeder(snapshot.site), math.inf),
    "/api/state": (view.state, 0.25),
    "/api/loading": (view.loading, 1),
    "/api/alarms": (view.alarms, 0.25),
}
_METRICS_KEPT = 1.0  # seconds
_BY_BUS = {"/api/day": view.day, "/api/week": view.week}


class GatewayRoutes:
    home = "index.html"

    def __init__(self, snapshot: Snapshot, monotonic: Callable[[], float]) -> None:
        self.snapshot = snapshot
        self._monotonic = monotonic
        self._cache = Cache(monotonic)
        self._rendering = threading.Lock()

    def answer(self, path: str, query: Mapping[str, str]) -> Reply | None:
        """One at a time, so that many clients cannot crowd out the polling."""
        now = self.snapshot.at(self._monotonic())
        with self._rendering:
            if path in _KEPT:
                render, seconds = _KEPT[path]
                return HTTPStatus.OK, JSON, self._cache.get(path, lambda: render(now), seconds)
            if path == "/metrics":
                from agent.web import metrics

                text = self._cache.get(path, lambda: metrics.as_text(metrics.of_gateway(now)), _METRICS_KEPT)
                return HTTPStatus.OK, METRICS, text
            if path == "/healthz":
                status = HTTPStatus.OK if now.health.ok else HTTPStatus.SERVICE_UNAVAILABLE
                return status, JSON, view.health(now)
            if path in _BY_BUS:
                found = _BY_BUS[path](now, query.get("bus", ""))
                if found:
                    return HTTPStatus.OK, JSON, found
        return None
