"""The gateway's two connections. Live traffic has its own, so that a backlog of records is never ahead of it."""

import hashlib
from collections.abc import Callable

from agent.estimation.estimator import Estimator
from agent.estimation.result import Estimate
from agent.messaging.codec import DATA_FORMAT, boundary_message, pack_layer
from agent.messaging.connection import Connection
from agent.messaging.payloads import Health, ModelMessage, QualityField, StatusMessage
from agent.messaging.topics import topic
from agent.moments import moment
from agent.service.clock import Clock
from agent.service.inbox import Inbox
from agent.site.assembly import Assembly

STATUS_EVERY = 300.0  # seconds, and at each change


class Publisher:
    def __init__(self, assembly: Assembly, inbox: Inbox, clock: Clock, wake: Callable[[], object]) -> None:
        site, areas = assembly.site, assembly.estimator.areas
        self._site, self._clock, self._status_topic = site, clock, topic(site.site, "status")
        self.records = Connection(assembly.broker, f"feederlens-{site.site}", wake, self._will)
        self.live = Connection(
            assembly.local_broker or assembly.broker,
            f"feederlens-{site.site}-live",
            wake,
            self._will if assembly.local_broker else None,
            inbox.subscriptions,
            inbox.receive,
        )
        self._with_status = [self.records, self.live] if assembly.local_broker else [self.records]
        self._status_sent: dict[Connection, tuple[int, object, float]] = {}

        # An area is served unless only agents' areas are wanted. An agent feeds the areas below its own.
        self._handed = {k for k, placed in enumerate(areas) if placed.area.name in site.areas.agents}
        served = range(1, len(areas)) if site.areas.publish == "all" else sorted(self._handed)
        self.served = {k: areas[k].area.name for k in served}
        self._fed = {
            k: topic(site.site, "boundary", self.served[k]) for k in served if areas[k].parent not in self._handed
        }
        self._seq = dict.fromkeys(self._fed, 0)
        self._model_id, self._models_sent = "", -1
        self.retired: list[str] = []  # areas of an earlier run, whose retained models must go

    def _will(self) -> tuple[str, bytes]:
        return self._status_topic, StatusMessage(time=moment(self._clock.wall()), state="offline").encode()

    def new_model(self, estimator: Estimator) -> None:
        digest = hashlib.sha256()
        for number in self.served:
            digest.update(pack_layer(estimator.method.layers[number]).encode())
        self._estimator = estimator
        if digest.hexdigest()[:16] != self._model_id:
            self._model_id, self._models_sent = digest.hexdigest()[:16], -1

    def _send_models(self) -> None:
        """At each connect too, since a broker that restarts may have lost them."""
        if not self.live.connected or self._models_sent == self.live.connections:
            return
        self._models_sent = self.live.connections
        while self.retired:
            self.live.send(topic(self._site.site, "model", self.retired.pop()), b"", retain=True)
        method = self._estimator.method
        for number, name in self.served.items():
            layer = method.layers[number]
            message = ModelMessage(
                time=moment(self._clock.wall()),
                area=name,
                id=self._model_id,
                method=self._site.method,
                interval=self._site.interval,
                children=layer.area.children,
                handed_over=number in self._handed,
                data_format=DATA_FORMAT,
                data=pack_layer(layer),
            )
            self.live.send(topic(self._site.site, "model", name), message.encode(), retain=True)

    def send_boundaries(self, time: float, estimate: Estimate) -> None:
        if not self.live.connected or not self._fed:
            return
        self._send_models()
        boundaries, when, quality = estimate.boundaries(), moment(time), QualityField.of(estimate.quality)
        for number, name in self._fed.items():
            seq = self._seq[number] + 1
            message = boundary_message(boundaries[number], self.served[number], self._model_id, seq, when, quality)
            if self.live.send_live(name, message.encode()):
                self._seq[number] = seq

    def tend(self, summary: object, health: Callable[[], Health]) -> None:
        """`summary` changes when the status is worth sending again."""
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
        for connection in self._with_status if offline else ():
            connection.send(*self._will(), retain=True)
        self.live.close()
        self.records.close()
