"""What the gateway publishes: records, models, boundaries and its status."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

from agent.estimation.estimator import Estimator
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
from agent.site.config import Site
from agent.storage.store import Store

STATUS_EVERY = 300.0  # seconds, and at each change
SOONEST_STATUS = 1.0  # seconds after the one before
MODELS_EVERY = 60.0  # seconds, for those that have to be repeated
AGENT_GRACE = 0.5  # seconds that an agent's second result may be late


def _about(assembly: Assembly) -> About:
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


class _Models:
    """The retained model of each area that is served: what its agent needs, to make use of a boundary."""

    def __init__(self, site: Site, estimator: Estimator, clock: Clock, retained_before: list[str]) -> None:
        self._site = site
        self._estimator = estimator
        self._clock = clock
        self.areas = [area for area in estimator.subareas if site.areas.serves(area.name)]
        self.id = ""  # one for all areas
        self._packed: dict[str, str] = {}  # by area
        # Areas of an earlier run, whose retained models must go.
        self._retired = sorted(set(retained_before) - {area.name for area in self.areas})
        self._sent: dict[str, Outbound] = {}
        self._sent_on: int | None = None  # the connection's count of connects
        self._sent_at = clock.monotonic()

    @property
    def retained(self) -> list[str]:
        return [*self._packed, *self._retired]

    def pack(self) -> None:
        layers = {layer.area.name: layer for layer in self._estimator.method.layers}
        self._packed = {area.name: pack_layer(layers[area.name]) for area in self.areas}
        digest = hashlib.sha256("".join(self._packed.values()).encode()).hexdigest()[:16]
        if digest != self.id:
            self.id = digest
            self.mark_unsent()

    def mark_unsent(self) -> None:
        self._sent_on = None

    def send_if_due(self, live: BrokerConnection) -> None:
        """All go out when they are new, and at each connect, since a broker that restarts may have lost them."""
        now = self._clock.monotonic()
        if not live.connected:
            return
        if self._sent_on != live.connections:
            due = set(self._packed)
        elif now - self._sent_at >= MODELS_EVERY:
            due = self._to_repeat(live)
        else:
            return
        self._sent_on = live.connections
        self._sent_at = now
        self._withdraw_retired(live)
        for area in self.areas:
            if area.name in due:
                self._send(live, area.name, area.subareas)

    def _to_repeat(self, live: BrokerConnection) -> set[str]:
        """One that was too large is tried again, as the limit may have been raised.

        Where the broker retains nothing, those of handed-over areas are repeated for an agent that comes later.
        """
        areas = {name for name, sent in self._sent.items() if sent.state == "too large"}
        if not live.offer.retain:
            areas.update(self._site.areas.agents)
        return areas

    def _send(self, live: BrokerConnection, area: str, children: list[str]) -> None:
        site = self._site
        message = ModelMessage(
            time=moment(self._clock.wall()),
            area=area,
            id=self.id,
            method=site.method,
            interval=site.interval,
            children=children,
            handed_over=area in site.areas.agents,
            data_format=DATA_FORMAT,
            data=self._packed[area],
        )
        self._sent[area] = live.send(site.live_topic("model", name=area), message.encode(), retain=True)

    def withdraw_all(self, live: BrokerConnection) -> None:
        self._retired += self._packed
        self._withdraw_retired(live)

    def _withdraw_retired(self, live: BrokerConnection) -> None:
        while self._retired:
            live.send(self._site.live_topic("model", name=self._retired.pop()), b"", retain=True)


class _SentStatus(NamedTuple):
    connections: int  # the connection's count of connects
    summary: object
    at: float  # on the monotonic clock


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
        site = assembly.site
        self._site = site
        self._supply = assembly.estimator.feeder.supply
        self._store = store
        self._inbox = inbox
        self._clock = clock
        self._started = clock.monotonic()

        self._connections = GatewayConnections(assembly, inbox, wake, self._last_words, on_push)
        self._delivering_on = self.records
        self.delivery = Delivery(site.site, store, self.records, clock.monotonic)

        self._about = _about(assembly)
        self._has_local_broker = assembly.local_broker is not None
        self._status_sent: dict[BrokerConnection, _SentStatus] = {}

        self._models = _Models(site, assembly.estimator, clock, store.recall("areas", list[str]) or [])
        self._models.pack()
        self._boundary_topics = {area.name: site.live_topic("boundary", name=area.name) for area in self._models.areas}
        self._next_seq = dict.fromkeys(self._boundary_topics, 1)  # of each area's boundaries

    @property
    def records(self) -> BrokerConnection:
        return self._connections.records

    @property
    def live(self) -> BrokerConnection:
        return self._connections.live

    @property
    def retained_areas(self) -> list[str]:
        """Those whose models the broker may retain."""
        return self._models.retained

    def new_model(self) -> None:
        """Call it when the estimator has a new prior."""
        self._models.pack()

    # At each reading

    def send_boundaries(self, time: float, estimate: Estimate) -> None:
        """Now or never: a boundary is not kept for a broker that is away."""
        live = self.live
        if not live.connected or not self._boundary_topics:
            return
        self._models.send_if_due(live)  # a boundary is of no use before its model
        # All are packed before any is sent, or else the MQTT thread would wake, and interrupt this one, for each.
        for area, payload in self._boundary_payloads(time, estimate).items():
            if live.send_live(self._boundary_topics[area], payload):
                self._next_seq[area] += 1

    def _boundary_payloads(self, time: float, estimate: Estimate) -> dict[str, bytes]:
        when = moment(time)
        quality = QualityField.of(estimate.quality)
        fed_by_agents = self._fed_by_agents()
        payloads = {}
        for area, seq in self._next_seq.items():
            if area in estimate.boundaries and area not in fed_by_agents:
                boundary = estimate.boundaries[area]
                message = boundary_message(boundary, self._supply, area, self._models.id, seq, when, quality)
                payloads[area] = message.encode()
        return payloads

    def _fed_by_agents(self) -> set[str]:
        """An agent feeds the areas below its own. Once it has missed two readings, the gateway stands in for it."""
        since = self._clock.monotonic() - (2 * self._site.interval + AGENT_GRACE)
        fed = set[str]()
        for area in self._models.areas:
            if area.name in self._site.areas.agents and self._inbox.agents_heard.get(area.name, self._started) >= since:
                fed.update(area.subareas)
        return fed

    # Upkeep

    def tend(self, summary: object, health: Callable[[], Health]) -> None:
        """`summary` changes when the status is worth sending again."""
        self._connections.tend()
        if self._delivering_on is not self.records:  # the two connections have become one
            self.delivery.collect()
            self._delivering_on = self.records
            self.delivery = Delivery(self._site.site, self._store, self.records, self._clock.monotonic)
            self._models.mark_unsent()
        self.delivery.pump()
        self._models.send_if_due(self.live)
        now = self._clock.monotonic()
        for connection in self._with_status:
            if connection.connected and self._status_is_due(connection, summary, now):
                self._status_sent[connection] = _SentStatus(connection.connections, summary, now)
                self._send_status(connection, health())

    @property
    def _with_status(self) -> list[BrokerConnection]:
        """One connection to each broker."""
        return [self.records, self.live] if self._has_local_broker else [self.records]

    def _status_is_due(self, connection: BrokerConnection, summary: object, now: float) -> bool:
        last = self._status_sent.get(connection)
        if last is None or last.connections != connection.connections:
            return True
        wait = STATUS_EVERY if summary == last.summary else SOONEST_STATUS
        return now - last.at >= wait

    def _send_status(self, connection: BrokerConnection, health: Health) -> None:
        status = StatusMessage(
            time=moment(self._clock.wall()), state="online", health=_brief(health), about=self._about
        )
        connection.send(connection.broker.topic(self._site.site, "status"), status.encode(), retain=True)

    def _last_words(self, broker: Broker) -> tuple[str, bytes]:
        offline = StatusMessage(time=moment(self._clock.wall()), state="offline")
        return broker.topic(self._site.site, "status"), offline.encode()

    def answer(self, message: Payload) -> None:
        """To a push. If it is lost, the office asks again."""
        self.records.send_live(self.records.broker.topic(self._site.site, "pushed"), message.encode())

    def close(self, *, offline: bool, moving: bool) -> None:
        """Send what is left, and note what the broker takes of it. A site that is `moving` leaves no model behind."""
        try:
            self.delivery.pump()
        finally:
            if moving:
                self._models.withdraw_all(self.live)
            if offline or moving:
                for connection in self._with_status:
                    connection.send(*self._last_words(connection.broker), retain=True)
            self._connections.close()
            self.delivery.collect()
