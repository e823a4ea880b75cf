"""The gateway's two connections. Live traffic has its own, so that a backlog of records is never ahead of it."""

import hashlib
from collections.abc import Callable

from agent.estimation.result import Estimate
from agent.messaging.agent_data import DATA_FORMAT
from agent.messaging.codec import boundary_message, pack_layer
from agent.messaging.connection import Connection
from agent.messaging.payloads import Health, ModelMessage, QualityField, StatusMessage
from agent.messaging.topics import topic
from agent.moments import moment
from agent.service.clock import Clock
from agent.service.delivery import Delivery
from agent.service.inbox import Inbox
from agent.site.assembly import Assembly
from agent.storage.store import Store

STATUS_EVERY = 300.0  # seconds, and at each change


class Publisher:
    def __init__(
        self, assembly: Assembly, store: Store, inbox: Inbox, clock: Clock, wake: Callable[[], object]
    ) -> None:
        self._site, self._estimator, self._clock = site, estimator, _ = assembly.site, assembly.estimator, clock
        self._status_topic = topic(site.site, "status")
        self.records = Connection(assembly.broker, f"feederlens-{site.site}", wake, self._will)
        self.live = Connection(
            assembly.local_broker or assembly.broker,
            f"feederlens-{site.site}-live",
            wake,
            self._will if assembly.local_broker else None,
            inbox.subscriptions,
            inbox.receive,
        )
        self.delivery = Delivery(site.site, store, self.records, clock.monotonic)
        self._with_status = [self.records, self.live] if assembly.local_broker else [self.records]
        self._status_sent: dict[Connection, tuple[int, object, float]] = {}

        # An area is served unless only agents' areas are wanted. An agent feeds the areas below its own.
        agents, parents = site.areas.agents, estimator.parents
        self._served = [area for area in estimator.subareas if site.areas.publish == "all" or area.name in agents]
        self._seq = {area.name: 0 for area in self._served if parents[area.name] not in agents}
        # Areas of an earlier run, whose retained models must go.
        self._retired = sorted(set(store.recall("areas", list[str]) or ()) - {area.name for area in self._served})
        self._model_id, self._models, self._models_sent = "", dict[str, str](), -1
        self.new_model()

    @property
    def retained_areas(self) -> list[str]:
        return [*self._models, *self._retired]

    def _will(self) -> tuple[str, bytes]:
        return self._status_topic, StatusMessage(time=moment(self._clock.wall()), state="offline").encode()

    def new_model(self) -> None:
        """Call it when the estimator has a new prior."""
        layers = {layer.area.name: layer for layer in self._estimator.method.layers}
        self._models = {area.name: pack_layer(layers[area.name]) for area in self._served}
        model_id = hashlib.sha256("".join(self._models.values()).encode()).hexdigest()[:16]
        if model_id != self._model_id:
            self._model_id, self._models_sent = model_id, -1

    def _send_models(self) -> None:
        """At each connect too, since a broker that restarts may have lost them."""
        if not self.live.connected or self._models_sent == self.live.connections:
            return
        self._models_sent = self.live.connections
        while self._retired:
            self.live.send(topic(self._site.site, "model", self._retired.pop()), b"", retain=True)
        for area in self._served:
            message = ModelMessage(
                time=moment(self._clock.wall()),
                area=area.name,
                id=self._model_id,
                method=self._site.method,
                interval=self._site.interval,
                children=area.subareas,
                handed_over=area.name in self._site.areas.agents,
                data_format=DATA_FORMAT,
                data=self._models[area.name],
            )
            self.live.send(topic(self._site.site, "model", area.name), message.encode(), retain=True)

    def send_boundaries(self, time: float, estimate: Estimate) -> None:
        if not self.live.connected or not self._seq:
            return
        self._send_models()
        supply, when, quality = self._estimator.feeder.supply, moment(time), QualityField.of(estimate.quality)
        for area, seq in self._seq.items():
            message = boundary_message(estimate.boundaries[area], supply, area, self._model_id, seq + 1, when, quality)
            if self.live.send_live(topic(self._site.site, "boundary", area), message.encode()):
                self._seq[area] = seq + 1

    def tend(self, summary: object, health: Callable[[], Health]) -> None:
        """`summary` changes when the status is worth sending again."""
        self.delivery.pump()
        self.live.tend()
        self.records.tend()
        self._send_models()
        now = self._clock.monotonic()
        for connection in self._with_status:
            connections, told, then = self._status_sent.get(connection, (0, None, now))
            changed = (told != summary and now - then >= 1) or now - then >= STATUS_EVERY
            if connection.connected and (connections != connection.connections or changed):
                self._status_sent[connection] = connection.connections, summary, now
                status = StatusMessage(time=moment(self._clock.wall()), state="online", health=health())
                connection.send(self._status_topic, status.encode(), retain=True)

    def close(self, offline: bool) -> None:
        """Send what is left, and note what the broker takes of it."""
        try:
            self.delivery.pump()
        finally:
            for connection in self._with_status if offline else ():
                connection.send(*self._will(), retain=True)
            self.live.close()
            self.records.close()
            self.delivery.collect()
