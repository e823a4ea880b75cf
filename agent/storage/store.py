"""The gateway's store. It gathers writes in memory, commits them together, and goes on when the disk fails."""

import contextlib
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from pydantic import JsonValue
from sqlite_utils import Database

from agent.errors import InputError
from agent.loads.history import DayRecord
from agent.storage import database
from agent.storage.database import Value
from agent.storage.history import merge_history
from agent.storage.lock import Lock
from agent.storage.readings import ReadingBuffer
from agent.storage.retention import Policy, prune, prune_metered, unpack, used_bytes
from agent.storage.state import SavedCounters

MOST_WAITING_BYTES = 4 * 2**20  # of compressed records, while commits fail
PATIENCE = 0.05  # seconds to wait for an import's lock before going on


class Record(NamedTuple):
    id: int
    tick: float
    topic: str
    body: bytes


class Store:
    def __init__(self, path: Path, policy: Policy, monotonic: Callable[[], float]) -> None:
        self.path, self._policy, self._monotonic = path, policy, monotonic
        self.readings = ReadingBuffer()
        self.metered: list[DayRecord] = []
        self.problem: str | None = None  # why the last commit failed
        self.busy = False
        self.damage: str | None = None  # what became of a corrupt file
        self.used_bytes = 0
        self._waiting: list[Record] = []
        self._meta: dict[str, JsonValue] = {}
        self._lock = Lock(path)
        self.db: Database | None = None
        try:
            self._guarded(lambda db: None)
        except InputError:
            self._lock.close()
            raise
        saved, spare = self.recall("counters", SavedCounters) or SavedCounters(), self._lock.counters()
        self._counters: dict[str, int] = {
            name: max(getattr(saved, name), spare.get(name, 0)) for name in ("id", "estimate", "alarm")
        }
        self._released = self._counters["id"]
        self.delivered: int = max(saved.delivered, spare.get("delivered", 0))
        self._save_counters()  # claims their sector while the disk has room
        self.dropped: int = saved.dropped
        self._tick_offset: float = saved.tick - monotonic()

    @property
    def tick(self) -> float:
        return self._tick_offset + self._monotonic()

    @property
    def backlog(self) -> int:
        return self._counters["id"] - self.delivered

    @property
    def unreleased(self) -> bool:
        return self._counters["id"] > self._released

    def recall(self, key: str, kind: type[Value]) -> Value | None:
        """What was committed. None if it is absent or cannot be read."""
        with contextlib.suppress(sqlite3.Error, InputError), self._reader() as db:
            return database.read_meta(db, key, kind)
        return None

    def _reader(self) -> contextlib.AbstractContextManager[Database]:
        """A disk that is too full to open for writing can still be read."""
        return contextlib.nullcontext(self.db) if self.db else contextlib.closing(database.open_reader(self.path))

    def remember(self, key: str, value: JsonValue) -> None:
        self._meta[key] = value

    def add(self, topic: str, payload_for: Callable[[int], bytes]) -> None:
        """Queue a record, given its `seq`. It can be sent once `commit` has been tried."""
        body = zlib.compress(payload_for(self._counters[topic] + 1))
        self._counters[topic] += 1
        self._counters["id"] += 1
        self._waiting.append(Record(self._counters["id"], self.tick, topic, body))

    def outbox(self, after: int, most: int) -> list[tuple[int, str, bytes]]:
        """The next records to send, oldest first."""
        if after >= self._released:
            return []
        found: list[Record] = []
        first_waiting = self._waiting[0].id if self._waiting else self._released + 1
        if after + 1 < first_waiting:
            try:
                with self._reader() as db:
                    rows = db.query("SELECT * FROM records WHERE id > ? ORDER BY id LIMIT ?", [after, most])
                    found = [Record(row["id"], row["tick"], row["topic"], row["body"]) for row in rows]
            except (sqlite3.Error, InputError) as error:
                if self.db and database.is_corruption(error):
                    with contextlib.suppress(sqlite3.Error, OSError):
                        self._replace(error)
                if self.db or self.path.exists():
                    return []  # to send the newer ones would pass over these
        found += [record for record in self._waiting if after < record.id <= self._released][: most - len(found)]
        good = [(record.id, record.topic, payload) for record in found if (payload := unpack(record.body))]
        if not good and after <= self.delivered:  # the next ones are damaged or gone
            last = found[-1].id if found else self._released
            self.dropped, self.delivered = self.dropped + last - self.delivered, last
        return good

    def recent_estimates(self, most: int) -> Iterator[bytes]:
        with contextlib.suppress(sqlite3.Error, InputError), self._reader() as db:
            rows = db.table("records").rows_where(
                "id > ? AND topic = 'estimate'", [self._released - most], order_by="id"
            )
            yield from (payload for row in rows if (payload := unpack(row["body"])))

    def commit(self) -> None:
        if self._guarded(self._write):
            self._waiting, self._meta, self.metered, self.problem = [], {}, [], None
            self.readings.clear()
        else:
            del self.metered[:-1000]
            size = sum(len(record.body) for record in self._waiting)
            while size > MOST_WAITING_BYTES:
                record = self._waiting.pop(0)
                size -= len(record.body)
                self.dropped += record.id > self.delivered
        if self.unreleased:
            self._save_counters()
            self._released = self._counters["id"]

    def _save_counters(self) -> None:
        self._lock.save(self._counters | {"delivered": self.delivered})

    def _write(self, db: Database) -> None:
        with database.transaction(db):
            self.readings.write(db, self.tick)
            rows = ({"id": r.id, "tick": r.tick, "topic": r.topic, "body": r.body} for r in self._waiting)
            db.table("records").insert_all(rows, ignore=True)
            if merge_history(db, self.metered):
                prune_metered(db)
            last, lost = prune(db, self._policy, self.tick, self.delivered)
            state = {"delivered": max(self.delivered, last), "dropped": self.dropped + lost}
            counters = SavedCounters.model_validate({**self._counters, **state, "tick": self.tick})
            database.write_meta(db, self._meta | {"counters": counters.model_dump()})
            self.used_bytes = used_bytes(db)
        self.delivered, self.dropped = state["delivered"], state["dropped"]

    def _guarded(self, work: Callable[[Database], object]) -> bool:
        """Do the work, opening or replacing the database if need be. False if the disk will not have it."""
        for last_try in (False, True):
            try:
                if self.db is None:
                    self.db = database.open_writer(self.path, PATIENCE, check=True)
                work(self.db)
                return True
            except (sqlite3.Error, OSError) as error:
                self.problem, self.busy = str(error), database.error_code(error) == sqlite3.SQLITE_BUSY
                if last_try or not database.is_corruption(error):
                    break
                with contextlib.suppress(sqlite3.Error, OSError):
                    self._replace(error)
        return False

    def _replace(self, error: BaseException) -> None:
        aside = database.set_aside(self.path)  # before closing, which would write the WAL into the damaged file
        if self.db is not None:
            self.db.close()
        self.db, self.damage = None, f"the database was damaged ({error}) and is kept as {aside.name}"
        self.db = database.open_writer(self.path, PATIENCE)
        self.damage += f"; {database.salvage(self.db, aside)} rows of history and records were saved from it"
        self.problem = None

    def close(self) -> None:
        self.commit()
        self._save_counters()
        if self.db is not None:
            with contextlib.suppress(sqlite3.Error):
                self.db.close()
        self._lock.close()
