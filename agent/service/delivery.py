"""Send the outbox in order. A record leaves it only when the broker has acknowledged it and all before it."""

import logging
from collections.abc import Callable

from agent.messaging.connection import BrokerConnection
from agent.messaging.negotiation import ONLY_QOS_0
from agent.messaging.outbound import Outbound
from agent.storage.store import Store

log = logging.getLogger(__name__)
WINDOW = 10  # records on their way
MOST_WINDOWS = 20  # that one call looks through for records that are not held
RETRY_AFTER = 60.0  # seconds without an answer on a connection that seems to be up
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 60.0  # seconds after a refusal
HELD = ("too large", "barred")


class _Pause:
    """It doubles with each use."""

    def __init__(self) -> None:
        self._seconds = self.until = 0.0

    def begin(self, now: float) -> None:
        self._seconds = min(max(2 * self._seconds, FIRST_PAUSE), LONGEST_PAUSE)
        self.until = now + self._seconds


class Delivery:
    """A record that is too large, or whose topic is barred, is held in the outbox, and later ones go past it."""

    def __init__(self, site: str, store: Store, connection: BrokerConnection, monotonic: Callable[[], float]) -> None:
        self._site = site
        self._store = store
        self._connection = connection
        self._monotonic = monotonic
        self._window: dict[int, Outbound] = {}  # by the record's id, in order
        self._settled = store.delivered  # all up to this id are accepted or held
        self._first_held: int | None = None
        self._held: dict[str, Outbound] = {}  # the first held record on each topic
        self._trials: list[Outbound] = []  # those again, to see if they still are
        self._progress = monotonic()
        self._pause = _Pause()
        self._trial_pause = _Pause()

    @property
    def problem(self) -> str | None:
        """What keeps records waiting."""
        if not self._connection.offer.qos:
            return ONLY_QOS_0
        return next((message.cause for message in self._held.values()), None)

    def collect(self) -> None:
        store = self._store
        while self._window and self._window[record := next(iter(self._window))].state in ("accepted", *HELD):
            message = self._window.pop(record)
            self._settled, self._progress, self._pause = record, self._monotonic(), _Pause()
            if message.state in HELD:
                self._first_held = self._first_held or record
                self._held.setdefault(message.topic, message)
        done = self._settled if self._first_held is None else self._first_held - 1
        store.delivered = max(store.delivered, done)

    def pump(self) -> None:
        connection = self._connection
        now = self._monotonic()
        connection.tend()
        self.collect()
        if not any(message.state == "pending" for message in self._window.values()):
            self._progress = now
        elif now - self._progress > RETRY_AFTER:
            log.warning("broker %s acknowledges no records; connecting again", connection.broker)
            connection.restart()
        if not connection.connected or not connection.offer.qos:
            return
        if failed := [record for record, message in self._window.items() if message.state in ("refused", "lost")]:
            self._repeat(failed, now)
            return
        for _ in range(MOST_WINDOWS):
            if len(self._window) > WINDOW // 2 or not self._fill():
                break
            self.collect()
        if self._held and not self._window:
            self._try_held(now)

    def _fill(self) -> bool:
        """False if there is nothing more to send."""
        after = max(self._store.delivered, self._settled, *self._window)
        for record, kind, payload in (found := self._store.outbox(after, WINDOW - len(self._window))):
            self._window[record] = self._send(self._connection.broker.topic(self._site, kind), payload)
        return bool(found)

    def _send(self, topic: str, payload: bytes) -> Outbound:
        """Some brokers hang up on each message that they bar."""
        first = self._held.get(topic)
        return first if first and first.state == "barred" else self._connection.send(topic, payload)

    def _repeat(self, failed: list[int], now: float) -> None:
        """After a refusal, only the oldest is tried, with a pause that grows."""
        if now < self._pause.until or any(message.state == "pending" for message in self._window.values()):
            return
        if self._window[failed[0]].state == "refused":
            failed = failed[:1]
            self._pause.begin(now)
        for record in failed:
            self._window[record] = self._send(self._window[record].topic, self._window[record].payload)

    def _try_held(self, now: float) -> None:
        """Once the broker takes one of them, all from the first held one on are sent again."""
        if any(trial.state == "accepted" for trial in self._trials):
            self._settled = self._store.delivered
            self._first_held = None
            self._held = {}
            self._trials = []
            self._trial_pause = _Pause()
        elif now >= self._trial_pause.until and not any(trial.state == "pending" for trial in self._trials):
            self._trial_pause.begin(now)
            self._connection.forget_size_limit()
            self._trials = [self._connection.send(topic, held.payload) for topic, held in self._held.items()]
