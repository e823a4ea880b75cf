"""Send the outbox in order. A record leaves it only when the broker has acknowledged it and all before it."""

import logging
from collections.abc import Callable, Collection

from agent.messaging.connection import Connection, Outbound
from agent.storage.store import Store

log = logging.getLogger(__name__)
WINDOW = 10  # records on their way
RETRY_AFTER = 60.0  # seconds without an answer on a connection that seems to be up
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 60.0  # seconds after a refusal


class Delivery:
    """A record that is too large for the broker is held in the outbox, and later ones go past it."""

    def __init__(self, site: str, store: Store, connection: Connection, monotonic: Callable[[], float]) -> None:
        self._site, self._store, self._connection, self._monotonic = site, store, connection, monotonic
        self._window: dict[int, Outbound] = {}  # by the record's id, in order
        self._settled = store.delivered  # all up to this id are accepted or held
        self._first_held: int | None = None
        self._held_for = ""  # the cause
        self._trial: Outbound | None = None  # the first held record, which is tried again on each new connection
        self._tried_on, self._progress = 0, monotonic()
        self._pause, self._paused_until = 0.0, 0.0

    @property
    def problem(self) -> str | None:
        """What keeps records waiting, beyond the connection's own refusals."""
        if not self._connection.offer.qos:
            return "it offers only QoS 0, which confirms nothing, so the records wait. Allow QoS 1"
        return None if self._first_held is None else f"records are waiting: {self._held_for}"

    def collect(self) -> None:
        store = self._store
        while self._window and self._window[record := next(iter(self._window))].state in ("accepted", "too large"):
            message = self._window.pop(record)
            self._settled, self._progress, self._pause = record, self._monotonic(), 0.0
            if message.state == "too large" and self._first_held is None:
                self._first_held, self._trial, self._tried_on = record, message, self._connection.connections
                self._held_for = self._connection.refusals.get(message.topic, "they are too large for it")
        if self._first_held is not None and store.delivered >= self._settled:  # they have aged out of the outbox
            self._first_held = None
        done = self._settled if self._first_held is None else self._first_held - 1
        store.delivered = max(store.delivered, done)

    def pump(self) -> None:
        connection, now = self._connection, self._monotonic()
        connection.tend()
        self.collect()
        states = {message.state for message in self._window.values()}
        if "pending" not in states:
            self._progress = now
        elif now - self._progress > RETRY_AFTER:
            log.warning("broker %s acknowledges no records; connecting again", connection.broker)
            connection.restart()
        if not connection.connected or not connection.offer.qos:
            return
        if self._trial and self._first_held is not None and "pending" not in states:
            self._try_held(self._trial)
            states = {message.state for message in self._window.values()}
        if states & {"refused", "lost"}:
            self._repeat(states, now)
        elif len(self._window) <= WINDOW // 2:
            after = max(self._store.delivered, self._settled, *self._window)
            for record, kind, payload in self._store.outbox(after, WINDOW - len(self._window)):
                self._window[record] = connection.send(connection.broker.topic(self._site, kind), payload)

    def _try_held(self, trial: Outbound) -> None:
        """Once the limit has been raised, all from there on are sent again."""
        if trial.state == "accepted":
            self._window, self._settled, self._first_held = {}, self._first_held or 0, None
        elif self._tried_on != self._connection.connections:
            self._trial, self._tried_on = (
                self._connection.send(trial.topic, trial.payload),
                self._connection.connections,
            )

    def _repeat(self, states: Collection[str], now: float) -> None:
        """After a refusal, only the oldest is tried, with a pause that grows."""
        if "pending" in states or now < self._paused_until:
            return
        again = [record for record, message in self._window.items() if message.state in ("refused", "lost")]
        if self._window[again[0]].state == "refused":
            again, self._pause = again[:1], min(max(2 * self._pause, FIRST_PAUSE), LONGEST_PAUSE)
        self._paused_until = now + self._pause
        for record in again:
            self._window[record] = self._connection.send(self._window[record].topic, self._window[record].payload)
