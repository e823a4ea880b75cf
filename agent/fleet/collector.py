"""`feederlens collect`: a message is acknowledged only once it is committed, so the broker keeps all the others."""

import contextlib
import logging
import socket
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace

from agent.fleet import intake, seats
from agent.fleet.database import BadValue, Sql, Unavailable
from agent.fleet.rows import AlarmRow, RecordRow, Refused, StatusRow, as_row
from agent.fleet.schema import open_fleet
from agent.fleet.upkeep import Retention, Upkeep
from agent.messaging import limits
from agent.messaging.broker import Broker, site_and_kind
from agent.messaging.connection import BrokerConnection, Inbound
from agent.messaging.negotiation import Session

log = logging.getLogger(__name__)
KINDS = ("estimate", "alarm", "status")
SESSION_SECONDS = 30 * 86_400
MOST_ON_THEIR_WAY, BATCH = 2000, 1000  # messages
RETRY_AFTER, LOOK_EVERY = 2.0, 0.25  # seconds
UPKEEP_SHARE = 0.2  # of the time
LONGEST_SITE = 200
_TOO_LARGE = b"\0"  # stands in for such a payload


class Collector:
    """`receive` runs in the MQTT thread, and `tend` does the work."""

    def __init__(
        self,
        broker: Broker,
        database: str,
        retention: Retention,
        listen: str,
        *,
        shares: bool = False,
        wake: Callable[[], object] = lambda: None,
        wall: Callable[[], float] = time.time,
    ) -> None:
        self._database = database
        self._prefix = broker.prefix
        self._wake = wake
        self._wall = wall
        self._upkeep = Upkeep(retention)
        self._upkeep_at = 0.0
        self._retry_at = 0.0
        self._waiting = deque[Inbound]()
        self._batch = list[Inbound]()
        self.counts = Counter[str]()
        self.problem = ""
        self.absent: list[str] = []
        self._closed = False
        db = open_fleet(database, write=True)
        self._db: Sql | None = db
        # Its session is named after the database and its seat there, so it finds it again with nothing to set up.
        self._id = db.run("SELECT id FROM collector")[0][0]
        self._holder = f"{socket.gethostname()} {listen}"
        self._shares = shares
        self._has_seat = False
        self._seats_at = 0.0
        group = f"feederlens-{self._id}"
        self._seat = seats.take_seat(db, self._holder, shares)
        filters = {kind: f"{broker.prefix}/+/{kind}" for kind in KINDS}
        # A shared subscription gets no retained status.
        session = Session(SESSION_SECONDS, MOST_ON_THEIR_WAY, group, [filters["estimate"], filters["alarm"]], shares)
        subscriptions = {topic: [topic] for topic in filters.values()}
        own_id = broker.client_id or f"{group}-{self._seat}"
        self.connection = BrokerConnection(
            broker, own_id, wake, subscriptions=subscriptions, on_message=self._receive, session=session
        )

    def _receive(self, message: Inbound) -> None:
        """Some brokers send a whole backlog at once. To wait here holds them back."""
        while len(self._waiting) > 2 * MOST_ON_THEIR_WAY and not self._closed:
            time.sleep(0.02)
        is_large = len(message.payload) > limits.RECORD_BYTES
        self._waiting.append(replace(message, payload=_TOO_LARGE) if is_large else message)
        self._wake()

    @property
    def problems(self) -> list[str]:
        connection = self.connection
        found = [connection.problem, *connection.refusals.values()]
        return [f"broker {connection.broker}: {text}" for text in found if text] + [self.problem] * bool(self.problem)

    def tend(self) -> float:
        """Returns the seconds that it may rest, unless it is woken."""
        self.connection.tend()
        if time.monotonic() < self._retry_at:
            return LOOK_EVERY
        try:
            self._work(self._db or self._reopen())
        except Unavailable as error:
            log.error("nothing is being stored, and the broker keeps the messages: %s", error)
            self.problem = str(error)
            self._retry_at = time.monotonic() + RETRY_AFTER
            self._close_database()
            return LOOK_EVERY
        self.problem = ""
        return 0 if self._waiting else max(self._upkeep_at - time.monotonic(), 0)

    def _reopen(self) -> Sql:
        self._db = open_fleet(self._database, write=True)
        self._db.run("UPDATE collector SET id = ?", self._id)  # one that is made again keeps the session's name
        seats.record(self._db, self._seat, self._holder, self._shares)
        self._has_seat = False
        return self._db

    def _work(self, db: Sql) -> None:
        self._batch = self._batch or [self._waiting.popleft() for _ in range(min(len(self._waiting), BATCH))]
        if self._batch:
            self._store(db, self._batch)
            db.check()
            for message in self._batch:
                self.connection.acknowledge(message)
            self._batch = []
        if time.monotonic() >= self._seats_at:
            db.check()
            self._has_seat = self._has_seat or db.try_seat(self._seat)
            self.absent = seats.absent(db, self._seat)
            self._seats_at = time.monotonic() + RETRY_AFTER
        if (start := time.monotonic()) >= self._upkeep_at:
            has_upkeep = self._upkeep.tend(db, self._wall())
            took = time.monotonic() - start
            self._upkeep_at = start + (took / UPKEEP_SHARE if has_upkeep else LOOK_EVERY)

    def _store(self, db: Sql, messages: list[Inbound]) -> None:
        now = self._wall()
        rows = list[RecordRow | AlarmRow | StatusRow]()
        refusals = list[tuple[str, str]]()
        for message in messages:
            site, kind = site_and_kind(message.topic, self._prefix)
            if kind not in KINDS or not message.payload:  # an empty one clears a retained message
                continue
            if not site or len(site) > LONGEST_SITE or not site.isprintable():
                self.counts["dropped"] += 1
                continue
            try:
                if message.payload is _TOO_LARGE:
                    raise Refused(f"it is over the limit of {limits.RECORD_BYTES >> 20} MiB")
                rows.append(as_row(site, kind, message.payload, now))
            except (ValueError, ArithmeticError) as error:
                refusals.append((site, f"{kind}: {error}"[:300]))
        try:
            stored = intake.store(db, rows, refusals, now)
        except BadValue:
            stored = self._store_apart(db, rows, refusals, now)
        for site, cause in refusals:
            log.warning("site %s: a message is refused: %s", site, cause)
        statuses = sum(isinstance(row, StatusRow) for row in rows)
        self.counts.update(stored=stored, repeated=max(len(rows) - statuses - stored, 0), refused=len(refusals))

    def _store_apart(
        self, db: Sql, rows: list[RecordRow | AlarmRow | StatusRow], refusals: list[tuple[str, str]], now: float
    ) -> int:
        """The database will not take one of them, which must not hold up the others."""
        stored = 0
        for row in rows:
            try:
                stored += intake.store(db, [row], [], now)
            except BadValue as error:
                refusals.append((row.site, f"the database will not take one of its values ({error})"))
        with contextlib.suppress(BadValue):
            intake.store(db, [], refusals, now)
        return stored

    def _close_database(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def close(self) -> None:
        self._closed = True
        self.connection.close()
        self._close_database()
