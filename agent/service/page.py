"""Feed the status page with snapshots. The page's threads never touch the gateway."""

import math
from collections.abc import Callable, Mapping

from agent.files.rules import Rule
from agent.monitoring.agreement import Agreement
from agent.monitoring.snapshot import Snapshot, site_map
from agent.service.clock import Clock
from agent.service.gateway import Gateway
from agent.service.past import Past
from agent.site.config import WebConfig
from agent.storage.state import VALIDATION, SavedValidation
from agent.web.routes import GatewayRoutes
from agent.web.server import WebServer

Truth = Callable[[], Mapping[tuple[str, int], float]]  # only the demo knows the true voltages
SHOW_EVERY = 0.25  # seconds, and after each step
LOOK_EVERY = 10.0  # seconds, for a new result of `validate`


class Page:
    def __init__(self, web: WebConfig, gateway: Gateway, rule: Rule, clock: Clock, truth: Truth | None = None) -> None:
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
        if self._clock.monotonic() - self._looked >= LOOK_EVERY:
            self._looked = self._clock.monotonic()
            self._validation = self._gateway.store.recall(VALIDATION, SavedValidation)
        return Snapshot(
            site=self._map,
            time=self._clock.wall(),
            taken=self._clock.monotonic(),
            health=self._gateway.health(),
            latest=stepper.latest,
            steps=stepper.steps,
            estimate_age=stepper.age,
            patience=stepper.patience,
            trend=self._past.trend,
            episodes=self._past.episodes,
            sensors=tuple(self._agreement.pairs.values()),
            validation=self._validation,
            truth=self._truth() if self._truth else {},
        )

    def close(self) -> None:
        self._past.close()
        self.server.close()
