"""Send the outbox in order. A record leaves it only when the broker has acknowledged it and all before it."""

import logging
from collections.abc import Callable, Iterable

from agent.messaging.connection import BrokerConnection
from agent.messaging.negotiation import ONLY_QOS_0
from agent.messaging.outbound import Outbound
from agent.storage.store import Store

log = logging.getLogger(__name__)
WINDOW = 10  # records on their way
MOST_WINDOWS = 20  # that one call looks through for records that are not held
RECONNECT_AFTER = 60.0  # seconds without an answer on a connection that seems to be up
FIRST_PAUSE = 0.5  # seconds after a refusal
LONGEST_PAUSE = 60.0  # seconds
_HELD_STATES = ("too large", "barred")


class _Pause:
    """It doubles with each use."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self.until = 0.0

    def begin(self, now: float) -> None:
        self._seconds = min(max(2 * self._seconds, FIRST_PAUSE), LONGEST_PAUSE)
        self.until = now + self._seconds


def _any_pending(messages: Iterable[Outbound]) -> bool:
    return any(message.state == "pending" for message in messages)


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
        first = next(iter(self._held.values()), None)
        return first.cause if first else None

    def collect(self) -> None:
        """Take the oldest records out of the window, as far as they are accepted or held."""
        for record, message in list(self._window.items()):
            if message.state in _HELD_STATES:
                self._first_held = self._first_held or record
                self._held.setdefault(message.topic, message)
            elif message.state != "accepted":
                break
            del self._window[record]
            self._settled = record
            self._progress = self._monotonic()
            self._pause = _Pause()
        done = self._settled if self._first_held is None else self._first_held - 1
        self._store.delivered = max(self._store.delivered, done)

    def pump(self) -> None:
        connection = self._connection
        now = self._monotonic()
        connection.tend()
        self.collect()
        if not _any_pending(self._window.values()):
            self._progress = now
        elif now - self._progress > RECONNECT_AFTER:
            log.warning("broker %s acknowledges no records; connecting again", connection.broker)
            connection.restart()
        if not connection.connected or not connection.offer.qos:
            return
        if not (self._window or self._held or self._store.backlog):
            return
        failed = [record for record, message in self._window.items() if message.state in ("refused", "lost")]
        if failed:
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
        found = self._store.outbox(after, WINDOW - len(self._window))
        for record, kind, payload in found:
            self._window[record] = self._send(self._connection.broker.topic(self._site, kind), payload)
        return bool(found)

    def _send(self, topic: str, payload: bytes) -> Outbound:
        """Some brokers hang up on each message that they bar."""
        first = self._held.get(topic)
        if first and first.state == "barred":
            return first
        return self._connection.send(topic, payload)

    def _repeat(self, failed: list[int], now: float) -> None:
        """After a refusal, only the oldest is tried, with a pause that grows."""
        if now < self._pause.until or _any_pending(self._window.values()):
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
        elif now >= self._trial_pause.until and not _any_pending(self._trials):
            self._trial_pause.begin(now)
            self._connection.forget_size_limit()
            self._trials = [self._connection.send(topic, held.payload) for topic, held in self._held.items()]
