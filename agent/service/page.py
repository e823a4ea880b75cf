"""Feed the status page with snapshots. The page's threads never touch the gateway."""

import math
from collections.abc import Callable, Mapping

from agent.files.rules import Rule
from agent.monitoring.day import DayMemory
from agent.monitoring.records import parse_records
from agent.monitoring.snapshot import Snapshot, site_map
from agent.service.clock import Clock
from agent.service.gateway import Gateway
from agent.site.config import WebConfig

Truth = Callable[[], Mapping[tuple[str, int], float]]  # only the demo knows the true voltages
SHOW_EVERY = 0.25  # seconds, and after each step


class Page:
    def __init__(self, web: WebConfig, gateway: Gateway, rule: Rule, clock: Clock, truth: Truth | None = None) -> None:
        from agent.web.server import WebServer  # a gateway without a page needs no HTTP server

        self._gateway, self._clock, self._truth = gateway, clock, truth
        site, points = gateway.site, gateway.stepper.points
        self._map = site_map(site.site, gateway.estimator, points, rule, site.mqtt.report_interval, clock.wall())
        self._day = DayMemory()
        most = math.ceil(86_400 / max(site.mqtt.report_interval, 30))
        self._day.recall(parse_records(gateway.store.recent_estimates(most)), points.names, clock.wall())
        self._shown = self._snapshot()
        self.server = WebServer(web, self._shown, clock.monotonic)
        gateway.recorder.on_period = self._day.add_period

    def tend(self) -> None:
        if (
            self._gateway.stepper.steps != self._shown.steps
            or self._clock.monotonic() - self._shown.taken >= SHOW_EVERY
        ):
            self._shown = self._snapshot()
            self.server.show(self._shown)

    def _snapshot(self) -> Snapshot:
        stepper = self._gateway.stepper
        return Snapshot(
            site=self._map,
            time=self._clock.wall(),
            taken=self._clock.monotonic(),
            health=self._gateway.health(),
            latest=stepper.latest,
            steps=stepper.steps,
            estimate_age=stepper.age,
            patience=stepper.patience,
            day=self._day.day,
            truth=self._truth() if self._truth else {},
        )

    def close(self) -> None:
        self.server.close()
