"""Send the outbox in order. A record leaves it only when the broker has acknowledged it and all before it."""

import logging
from collections.abc import Callable

from agent.messaging.connection import Connection
from agent.messaging.topics import topic
from agent.storage.store import Store

log = logging.getLogger(__name__)
WINDOW = 10  # records in flight
RETRY_AFTER = 60.0  # seconds without an accepted record on a connection that seems to be up


class Delivery:
    def __init__(self, site: str, store: Store, connection: Connection, monotonic: Callable[[], float]) -> None:
        self._site, self._store, self._connection, self._monotonic = site, store, connection, monotonic
        self._restarts = connection.restarts
        self._flying: dict[int, int] = {}  # message id -> record id, in the order sent
        self._accepted: set[int] = set()
        self._progress = monotonic()
        self.refused = False

    def collect(self) -> None:
        connection, store = self._connection, self._store
        if connection.restarts != self._restarts:
            self._restarts, self._flying, self._accepted = connection.restarts, {}, set()
        while connection.acknowledged:
            message, accepted = connection.acknowledged.popleft()
            if message in self._flying and accepted:
                self._accepted.add(message)
            elif message in self._flying:
                self.refused = True
        while self._flying and (first := next(iter(self._flying))) in self._accepted:
            self._accepted.remove(first)
            store.delivered = max(store.delivered, self._flying.pop(first))
            self._progress, self.refused = self._monotonic(), False

    def pump(self) -> None:
        self.collect()
        connection, store = self._connection, self._store
        if not self._flying or not connection.connected:
            self._progress = self._monotonic()
        elif self._monotonic() - self._progress > RETRY_AFTER:
            log.warning("broker %s accepts no records; connecting again", connection.broker)
            connection.restart()
            return
        if connection.connected and len(self._flying) <= WINDOW // 2:
            after = max([store.delivered, *self._flying.values()])
            for record, kind, payload in store.outbox(after, WINDOW - len(self._flying)):
                message = connection.send(topic(self._site, kind), payload)
                if message is None:
                    break
                self._flying[message] = record
