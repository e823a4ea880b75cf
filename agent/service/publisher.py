"""What the gateway publishes: records, models, boundaries and its status."""

import hashlib
from collections.abc import Callable

from agent.estimation.result import Estimate
from agent.messaging.agent_data import DATA_FORMAT
from agent.messaging.broker import Broker
from agent.messaging.codec import boundary_message, pack_layer
from agent.messaging.connection import BrokerConnection, Inbound
from agent.messaging.outbound import Outbound
from agent.messaging.payloads import About, Health, Limits, ModelMessage, Payload, QualityField, StatusMessage
from agent.moments import moment
from agent.service.clock import Clock
from agent.service.connections import GatewayConnections
from agent.service.delivery import Delivery
from agent.service.inbox import Inbox
from agent.site.assembly import Assembly
from agent.storage.store import Store

STATUS_EVERY = 300.0  # seconds, and at each change
MODELS_EVERY = 60.0


def about(assembly: Assembly) -> About:
    site = assembly.site
    feeder = assembly.estimator.feeder
    pushed = assembly.network_pushed
    return About(
        timezone=site.timezone,
        customers=len(feeder.customers),
        limits=Limits.model_validate(assembly.rule, from_attributes=True),
        transformer_kva=feeder.transformer_kva,
        transformer_amperes=feeder.supply.rated_amperes(feeder.transformer_kva),
        network=assembly.estimator.network_digest[:12],
        network_pushed=moment(pushed) if pushed else None,
        accepts=[*site.remote.accept],
    )


def _brief(health: Health) -> Health:
    """The status must get through a broker's limit when nothing else does. The alarms' own messages name everybody."""
    alarms = [alarm.model_copy(update={"customers": alarm.customers[:1]}) for alarm in health.alarms]
    return health.model_copy(update={"alarms": alarms})


class Publisher:
    def __init__(
        self,
        assembly: Assembly,
        store: Store,
        inbox: Inbox,
        clock: Clock,
        wake: Callable[[], object],
        on_push: Callable[[Inbound], object] | None,
    ) -> None:
        self._site, self._estimator, self._clock = site, estimator, _ = assembly.site, assembly.estimator, clock
        self._store = store
        self._connections = GatewayConnections(assembly, inbox, wake, self._last_words, on_push)
        self._about = about(assembly)
        self._has_local_broker = assembly.local_broker is not None
        self._delivering = self.records
        self.delivery = Delivery(site.site, store, self.records, clock.monotonic)
        self._status_sent: dict[BrokerConnection, tuple[int, object, float]] = {}

        self._inbox = inbox
        self._started = clock.monotonic()
        self._served = [area for area in estimator.subareas if site.areas.serves(area.name)]
        self._seq = {area.name: 0 for area in self._served}
        # Areas of an earlier run, whose retained models must go.
        self._retired = sorted(set(store.recall("areas", list[str]) or ()) - {area.name for area in self._served})
        self._model_id = ""
        self._models = dict[str, str]()
        self._models_sent = -1
        self._models_sent_at = clock.monotonic()
        self._model_messages = dict[str, Outbound]()
        self.new_model()

    @property
    def retained_areas(self) -> list[str]:
        return [*self._models, *self._retired]

    @property
    def records(self) -> BrokerConnection:
        return self._connections.records

    @property
    def live(self) -> BrokerConnection:
        return self._connections.live

    @property
    def _with_status(self) -> list[BrokerConnection]:
        return [self.records, self.live] if self._has_local_broker else [self.records]

    def _last_words(self, broker: Broker) -> tuple[str, bytes]:
        offline = StatusMessage(time=moment(self._clock.wall()), state="offline")
        return broker.topic(self._site.site, "status"), offline.encode()

    def new_model(self) -> None:
        """Call it when the estimator has a new prior."""
        layers = {layer.area.name: layer for layer in self._estimator.method.layers}
        self._models = {area.name: pack_layer(layers[area.name]) for area in self._served}
        model_id = hashlib.sha256("".join(self._models.values()).encode()).hexdigest()[:16]
        if model_id != self._model_id:
            self._model_id = model_id
            self._models_sent = -1

    def _send_models(self) -> None:
        """At each connect too, since a broker that restarts may have lost them.

        Where the broker retains nothing, those of handed-over areas are repeated for an agent that comes later.
        One that was too large is tried again, as the limit may have been raised.
        """
        now = self._clock.monotonic()
        is_new = self._models_sent != self.live.connections
        if not self.live.connected or not (is_new or now - self._models_sent_at >= MODELS_EVERY):
            return
        again = {name for name, sent in self._model_messages.items() if sent.state == "too large"}
        again |= set(() if self.live.offer.retain else self._site.areas.agents)
        self._models_sent = self.live.connections
        self._models_sent_at = now
        self._withdraw_models()
        for area in (area for area in self._served if is_new or area.name in again):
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
            sent = self.live.send(self._site.live_topic("model", name=area.name), message.encode(), retain=True)
            self._model_messages[area.name] = sent

    def _withdraw_models(self) -> None:
        while self._retired:
            self.live.send(self._site.live_topic("model", name=self._retired.pop()), b"", retain=True)

    def send_boundaries(self, time: float, estimate: Estimate) -> None:
        if not self.live.connected or not self._seq:
            return
        self._send_models()
        supply = self._estimator.feeder.supply
        when = moment(time)
        quality = QualityField.of(estimate.quality)
        fed_by_agents = self._fed_by_agents()
        for area, seq in self._seq.items():
            if area in fed_by_agents or area not in estimate.boundaries:
                continue
            message = boundary_message(estimate.boundaries[area], supply, area, self._model_id, seq + 1, when, quality)
            if self.live.send_live(self._site.live_topic("boundary", name=area), message.encode()):
                self._seq[area] = seq + 1

    def answer(self, message: Payload) -> None:
        """To a push. If it is lost, the office asks again."""
        self.records.send_live(self.records.broker.topic(self._site.site, "pushed"), message.encode())

    def _fed_by_agents(self) -> set[str]:
        """An agent feeds the areas below its own. Once it has missed two readings, the gateway stands in for it."""
        since = self._clock.monotonic() - (2 * self._site.interval + 0.5)
        alive = {name for name in self._site.areas.agents if self._inbox.agents_heard.get(name, self._started) >= since}
        return {below for area in self._served if area.name in alive for below in area.subareas}

    def tend(self, summary: object, health: Callable[[], Health]) -> None:
        """`summary` changes when the status is worth sending again."""
        self._connections.tend()
        if self._delivering is not self.records:  # the two connections have become one
            self.delivery.collect()
            self._delivering = self.records
            self._models_sent = -1
            self.delivery = Delivery(self._site.site, self._store, self.records, self._clock.monotonic)
        self.delivery.pump()
        self._send_models()
        now = self._clock.monotonic()
        for connection in self._with_status:
            connections, told, then = self._status_sent.get(connection, (0, None, now))
            changed = (told != summary and now - then >= 1) or now - then >= STATUS_EVERY
            if connection.connected and (connections != connection.connections or changed):
                self._status_sent[connection] = connection.connections, summary, now
                status = StatusMessage(
                    time=moment(self._clock.wall()), state="online", health=_brief(health()), about=self._about
                )
                connection.send(connection.broker.topic(self._site.site, "status"), status.encode(), retain=True)

    def close(self, offline: bool, moving: bool = False) -> None:
        """Send what is left, and note what the broker takes of it. A site that is `moving` leaves no model behind."""
        try:
            self.delivery.pump()
        finally:
            if moving:
                self._retired += self._models
                self._withdraw_models()
            for connection in self._with_status if offline or moving else ():
                connection.send(*self._last_words(connection.broker), retain=True)
            self._connections.close()
            self.delivery.collect()
