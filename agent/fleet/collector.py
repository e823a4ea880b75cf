"""`feederlens collect`: a message is acknowledged only once it is committed, so the broker keeps all the others."""

import contextlib
import logging
import socket
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from agent.fleet import intake
from agent.fleet.database import BadValue, Sql, Unavailable
from agent.fleet.leases import take_lease
from agent.fleet.rows import MessageRow, StatusRow, as_row
from agent.fleet.schema import open_fleet
from agent.fleet.upkeep import Retention, Upkeep
from agent.messaging import limits
from agent.messaging.broker import Broker, site_and_kind
from agent.messaging.connection import BrokerConnection, Inbound
from agent.messaging.negotiation import Session

log = logging.getLogger(__name__)
COLLECTED_KINDS = ("estimate", "alarm", "status")
SESSION_SECONDS = 30 * 86_400
MOST_UNACKNOWLEDGED = 2000  # messages that the broker may send ahead
MOST_PER_BATCH = 1000  # messages in one transaction
DATABASE_RETRY = 2.0  # seconds
IDLE_WAIT = 0.25  # seconds
BACKLOG_WAIT = 0.02  # seconds
UPKEEP_SHARE = 0.2  # of the time
LONGEST_SITE = 200  # characters
LONGEST_CAUSE = 300  # characters


class _Delivery(NamedTuple):
    message: Inbound
    is_too_large: bool  # then its payload is not kept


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
        self._waiting = deque[_Delivery]()
        self._batch = list[_Delivery]()  # kept until it is stored, however often the database fails
        self._closed = False
        self.counts = Counter[str]()
        self.problem = ""

        db = open_fleet(database, write=True)
        self._db: Sql | None = db
        self._database_id = db.run("SELECT id FROM collector")[0][0]
        self._lease = take_lease(db, f"{socket.gethostname()} {listen}", shares=shares)
        self.connection = self._connect(broker)

    def _connect(self, broker: Broker) -> BrokerConnection:
        """The session is named after the database and the lease, so it is found again with nothing to set up."""
        group = f"feederlens-{self._database_id}"
        own_id = broker.client_id or f"{group}-{self._lease.number}"
        filters = {kind: f"{broker.prefix}/+/{kind}" for kind in COLLECTED_KINDS}
        # A shared subscription gets no retained status.
        shared = [filters["estimate"], filters["alarm"]]
        session = Session(SESSION_SECONDS, MOST_UNACKNOWLEDGED, group, shared, self._lease.shares)
        subscriptions = {topic: [topic] for topic in filters.values()}
        return BrokerConnection(
            broker, own_id, self._wake, subscriptions=subscriptions, on_message=self._receive, session=session
        )

    def _receive(self, message: Inbound) -> None:
        """Some brokers send a whole backlog at once. To wait here holds them back."""
        while len(self._waiting) > 2 * MOST_UNACKNOWLEDGED and not self._closed:
            time.sleep(BACKLOG_WAIT)
        is_too_large = len(message.payload) > limits.RECORD_BYTES
        if is_too_large:
            message = replace(message, payload=b"")
        self._waiting.append(_Delivery(message, is_too_large))
        self._wake()

    @property
    def problems(self) -> list[str]:
        connection = self.connection
        of_broker = [connection.problem, *connection.refusals.values()]
        problems = [f"broker {connection.broker}: {text}" for text in of_broker if text]
        of_database = self.problem
        if of_database:
            problems.append(of_database)
        return problems

    @property
    def absent(self) -> list[str]:
        """In words, the collectors that share the records with this one and are not running."""
        return self._lease.absent

    def tend(self) -> float:
        """Returns the seconds that it may rest, unless it is woken."""
        self.connection.tend()
        if time.monotonic() < self._retry_at:
            return IDLE_WAIT
        try:
            self._work(self._db or self._reopen())
        except Unavailable as error:
            log.error("nothing is being stored, and the broker keeps the messages: %s", error)
            self.problem = str(error)
            self._retry_at = time.monotonic() + DATABASE_RETRY
            self._close_database()
            return IDLE_WAIT
        self.problem = ""
        if self._waiting:
            return 0
        return max(self._upkeep_at - time.monotonic(), 0)

    def _reopen(self) -> Sql:
        self._db = open_fleet(self._database, write=True)
        # A database that is made again keeps the session's name.
        self._db.run("UPDATE collector SET id = ?", self._database_id)
        self._lease.register(self._db)
        return self._db

    def _work(self, db: Sql) -> None:
        self._store_next_batch(db)
        self._lease.tend(db)
        self._tend_upkeep(db)

    def _store_next_batch(self, db: Sql) -> None:
        if not self._batch:
            count = min(len(self._waiting), MOST_PER_BATCH)
            self._batch = [self._waiting.popleft() for _ in range(count)]
        if not self._batch:
            return
        self._store(db, self._batch)
        db.check()
        for delivery in self._batch:
            self.connection.acknowledge(delivery.message)
        self._batch = []

    def _tend_upkeep(self, db: Sql) -> None:
        start = time.monotonic()
        if start < self._upkeep_at:
            return
        if self._upkeep.tend(db, self._wall()):
            took = time.monotonic() - start
            self._upkeep_at = start + took / UPKEEP_SHARE
        else:
            self._upkeep_at = start + IDLE_WAIT

    def _sort_out(self, batch: list[_Delivery], now: float) -> tuple[list[MessageRow], list[tuple[str, str]]]:
        """The rows to store, and the site and the cause of each message that is refused."""
        rows = list[MessageRow]()
        refusals = list[tuple[str, str]]()
        for message, is_too_large in batch:
            site, kind = site_and_kind(message.topic, self._prefix)
            clears_retained = not message.payload and not is_too_large
            if kind not in COLLECTED_KINDS or clears_retained:
                continue
            if not site or len(site) > LONGEST_SITE or not site.isprintable():
                self.counts["dropped"] += 1
            elif is_too_large:
                refusals.append((site, f"{kind}: it is over the limit of {limits.RECORD_BYTES >> 20} MiB"))
            else:
                try:
                    rows.append(as_row(site, kind, message.payload, now))
                except (ValueError, ArithmeticError) as error:
                    refusals.append((site, f"{kind}: {error}"[:LONGEST_CAUSE]))
        return rows, refusals

    def _store(self, db: Sql, batch: list[_Delivery]) -> None:
        now = self._wall()
        rows, refusals = self._sort_out(batch, now)
        try:
            stored = intake.store(db, rows, refusals, now)
        except BadValue:
            stored = self._store_apart(db, rows, refusals, now)
        for site, cause in refusals:
            log.warning("site %s: a message is refused: %s", site, cause)
        statuses = sum(isinstance(row, StatusRow) for row in rows)
        repeated = max(len(rows) - statuses - stored, 0)
        self.counts.update(stored=stored, repeated=repeated, refused=len(refusals))

    def _store_apart(self, db: Sql, rows: list[MessageRow], refusals: list[tuple[str, str]], now: float) -> int:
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
