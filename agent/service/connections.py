"""The gateway's connections. Live traffic has its own, so that a backlog of records is never ahead of it."""

import logging
import time
from collections.abc import Callable
from functools import partial

from agent.messaging.broker import Broker, topic
from agent.messaging.connection import BrokerConnection, Inbound, Subscriptions
from agent.service.inbox import Inbox
from agent.site.assembly import Assembly
from agent.site.config import Site

log = logging.getLogger(__name__)
EVICTION_GAP = 0.4  # seconds, at most, between one connection being let in and the other being thrown out
EVICTIONS_WITHIN = 60.0  # seconds in which both must have been evicted
MOST_REBUFFS = 2  # of one connection while the other is up


def push_subscriptions(site: Site) -> Subscriptions:
    """On the utility's broker, and never on the local one."""
    pushes = topic(site.site, "push", prefix=site.mqtt.topic_prefix)
    return {pushes: [pushes]} if site.remote.accept else {}


class GatewayConnections:
    """`records` and `live` are the same connection where the broker allows only one."""

    def __init__(
        self,
        assembly: Assembly,
        inbox: Inbox,
        wake: Callable[[], object],
        last_words: Callable[[Broker], tuple[str, bytes]],
        on_push: Callable[[Inbound], object] | None,
    ) -> None:
        site = assembly.site
        broker = assembly.broker
        local = assembly.local_broker
        will = partial(last_words, broker)
        local_will = partial(last_words, local) if local else None
        own_id = broker.client_id or f"feederlens-{site.site}"
        pushes = push_subscriptions(site)

        def receive(message: Inbound) -> None:
            if on_push and message.topic in pushes:
                on_push(message)
            else:
                inbox.receive(message)

        self._only_one = partial(
            BrokerConnection,
            broker,
            own_id,
            wake,
            will=will,
            subscriptions={**inbox.subscriptions, **pushes},
            on_message=receive,
        )
        self._may_join = local is None and site.mqtt.connections is None
        self._evicted: dict[BrokerConnection, float] = {}
        wanted = site.mqtt.connections
        if not wanted:
            wanted = 1 if broker.client_id else 2  # a broker that prescribes the id is unlikely to take a second
        if local is None and wanted == 1:
            self.records = self._only_one()
            self.live = self.records
        else:
            live_id = local.client_id if local and local.client_id else f"{own_id}-live"
            self.records = BrokerConnection(broker, own_id, wake, will=will, subscriptions=pushes, on_message=on_push)
            self.live = BrokerConnection(
                local or broker,
                live_id,
                wake,
                will=local_will,
                subscriptions=inbox.subscriptions,
                on_message=inbox.receive,
            )

    def tend(self) -> None:
        self.live.tend()
        if self._may_join and self.live is not self.records and self._in_each_others_way():
            log.warning("broker %s seems to allow one connection for each login; using one", self.records.broker)
            self.close(0)
            self.records = self._only_one()
            self.live = self.records

    def _in_each_others_way(self) -> bool:
        """They evict each other, or one is turned down while the other is up."""
        now = time.monotonic()
        for this, other in ((self.records, self.live), (self.live, self.records)):
            if this.connected or not other.connected:
                this.rebuffs = 0
            # An eviction ends one just as the other is let in. A broker that stops ends both.
            just_then = abs(this.lost_at - other.accepted_at) < EVICTION_GAP and other.lost_at < other.accepted_at
            if just_then and now - this.lost_at > EVICTION_GAP:
                self._evicted[this] = this.lost_at
        evict_each_other = len(self._evicted) == 2 and now - min(self._evicted.values()) < EVICTIONS_WITHIN
        return evict_each_other or max(self.records.rebuffs, self.live.rebuffs) >= MOST_REBUFFS

    def close(self, seconds: float = 1.0) -> None:
        self.live.close(seconds)
        self.records.close(seconds)
