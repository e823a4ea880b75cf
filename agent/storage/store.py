"""The gateway's store. It gathers writes in memory, commits them together, and goes on when the disk fails."""

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pydantic import JsonValue
from sqlite_utils import Database

from agent.errors import InputError
from agent.loads.history import DayRecord
from agent.storage import database
from agent.storage.database import MetaValue
from agent.storage.history import merge_history
from agent.storage.lock import Lock
from agent.storage.readings import ReadingBuffer
from agent.storage.retention import Policy, prune, prune_metered, unpack, used_bytes
from agent.storage.salvage import salvage
from agent.storage.state import SavedCounters

MOST_WAITING_BYTES = 4 * 2**20  # of compressed records, while commits fail
MOST_WAITING_DAYS = 1000  # of metered lines' history, likewise
AGED_TABLES = ("readings", "records", "rollups")
WAIT_FOR_IMPORT = 0.05  # seconds to wait for an import's lock before going on


class StoredRecord(NamedTuple):
    id: int
    tick: float
    topic: str
    body: bytes


def _new_stream() -> int:
    return int.from_bytes(os.urandom(6))


def _newest_counters(saved: SavedCounters, spare: dict[str, int]) -> dict[str, int]:
    """The last record's id, and the last seq on each topic. Either copy may be the older one."""
    return {
        "id": max(saved.id, spare.get("id", 0)),
        "estimate": max(saved.estimate, spare.get("estimate", 0)),
        "alarm": max(saved.alarm, spare.get("alarm", 0)),
    }


class Store:
    """A record is added, then released for sending by the next commit, then delivered.

    The counters are kept twice: in the database, and as spares in the lock file, which a full disk can still take.
    """

    def __init__(self, path: Path, policy: Policy, monotonic: Callable[[], float]) -> None:
        self.path = path
        self._policy = policy
        self._monotonic = monotonic

        # What waits for the next commit
        self.readings = ReadingBuffer()
        self.metered: list[DayRecord] = []
        self._waiting: list[StoredRecord] = []
        self._meta: dict[str, JsonValue] = {}

        # The file, and how it fares
        self.db: Database | None = None
        self.problem: str | None = None  # why the last commit failed
        self.busy = False
        self.damage: str | None = None  # what became of a corrupt file
        self.used_bytes = 0
        self._files: dict[str, tuple[int, int]] = {}  # those that `db` has open
        self._uncounted = False  # records may have been lost with a damaged file
        self._lock = self._lock_and_open()

        # Where the last run left off
        saved = self.recall("counters", SavedCounters) or SavedCounters()
        spare = self._lock.counters()
        self._counters = _newest_counters(saved, spare)
        # It is kept only beside the database. A backup has older counters, so going on from one starts a new stream.
        self._stream = spare.get("stream") or _new_stream()
        self._released = self._counters["id"]
        self.delivered: int = max(saved.delivered, spare.get("delivered", 0))
        self.dropped: int = max(saved.dropped, spare.get("dropped", 0))
        self._counters_are_safe = True
        self._looked_at = 0  # the highest id that has been checked for damage
        last_tick = saved.tick or spare.get("tick") or self._newest_tick()
        self._tick_offset: float = last_tick - monotonic()

        self._count_losses()
        self._save_counters()  # claims their sector while the disk has room

    def _lock_and_open(self) -> Lock:
        """A disk that fails is only a `problem`. A database that is not ours to write is an error."""
        lock = Lock(self.path)
        try:
            self._guarded(lambda db: None)
        except InputError:
            lock.close()
            raise
        return lock

    def _newest_tick(self) -> float:
        """For when the saved one is lost, as retention would then wait for it. One row alone might be damaged."""
        ticks: list[float] = []
        with contextlib.suppress(sqlite3.Error, InputError), self._reader() as db:
            for table in AGED_TABLES:
                newest = db.table(table).rows_where(select="tick", order_by="id DESC", limit=3)
                ticks.extend(row["tick"] for row in newest if isinstance(row["tick"], float))
            if len(ticks) > 1:
                return sorted(ticks)[-2]
        return 0.0

    def _count_losses(self) -> None:
        """Undelivered records that were not saved from a damaged file count as dropped."""
        if not self._uncounted or not self.db:
            return
        last_stored = self._waiting[0].id - 1 if self._waiting else self._counters["id"]
        self._uncounted = False
        kept = self.db.table("records").count_where("id > ? AND id <= ?", [self.delivered, last_stored])
        self.dropped += max(last_stored - self.delivered - kept, 0)

    @property
    def stream(self) -> str:
        return f"{self._stream:012x}"

    @property
    def tick(self) -> float:
        return self._tick_offset + self._monotonic()

    @property
    def last_id(self) -> int:
        return self._counters["id"]

    @property
    def backlog(self) -> int:
        return self._counters["id"] - self.delivered

    @property
    def unreleased(self) -> bool:
        return self._counters["id"] > self._released

    def recall(self, key: str, kind: type[MetaValue]) -> MetaValue | None:
        """What was committed. None if it is absent or cannot be read."""
        with contextlib.suppress(sqlite3.Error, InputError), self._reader() as db:
            return database.read_meta(db, key, kind)
        return None

    def _reader(self) -> contextlib.AbstractContextManager[Database]:
        """A disk that is too full to open for writing can still be read."""
        if self.db:
            return contextlib.nullcontext(self.db)
        return contextlib.closing(database.open_reader(self.path))

    def remember(self, key: str, value: JsonValue) -> None:
        self._meta[key] = value

    def add(self, topic: str, payload_for: Callable[[int], bytes]) -> None:
        """Queue a record, given its `seq`. It can be sent once `commit` has been tried."""
        body = zlib.compress(payload_for(self._counters[topic] + 1))
        self._counters[topic] += 1
        self._counters["id"] += 1
        self._waiting.append(StoredRecord(self._counters["id"], self.tick, topic, body))

    def outbox(self, after: int, most: int) -> list[tuple[int, str, bytes]]:
        """The next records to send, oldest first. Damaged ones are counted, and passed over."""
        is_next = after <= self.delivered
        while after < self._released:
            found = self._records(after, most)
            if found is None:
                break
            good = self._unpacked(found)
            after = found[-1].id if found else self._released
            self._looked_at = max(self._looked_at, after)
            if good:
                return good
            if is_next:
                self.delivered = after
        return []

    def _unpacked(self, records: list[StoredRecord]) -> list[tuple[int, str, bytes]]:
        """The id, topic and payload of each sound one. A damaged one is counted when it is first seen."""
        good = []
        for record in records:
            if payload := unpack(record.body):
                good.append((record.id, record.topic, payload))
            elif record.id > self._looked_at:
                self.dropped += 1
        return good

    def _records(self, after: int, most: int) -> list[StoredRecord] | None:
        """None if the stored ones cannot be read now: to send the newer ones would pass over them."""
        first_waiting = self._waiting[0].id if self._waiting else self._released + 1
        stored: list[StoredRecord] | None = []
        if after + 1 < first_waiting:
            stored = self._read_records(after, most)
        if stored is None:
            return None
        waiting = [record for record in self._waiting if after < record.id <= self._released]
        return stored + waiting[: most - len(stored)]

    def _read_records(self, after: int, most: int) -> list[StoredRecord] | None:
        """None if there is a database, and it cannot be read now."""
        try:
            with self._reader() as db:
                rows = db.query("SELECT * FROM records WHERE id > ? ORDER BY id LIMIT ?", [after, most])
                return [StoredRecord(row["id"], row["tick"], row["topic"], row["body"]) for row in rows]
        except (sqlite3.Error, InputError) as error:
            if self.db and database.is_corruption(error):
                with contextlib.suppress(sqlite3.Error, OSError):
                    self._replace(error)
        if self.db or self.path.exists():
            return None
        return []

    def commit(self) -> None:
        if self._guarded(self._write):
            self._waiting = []
            self._meta = {}
            self.metered = []
            self.problem = None
            self.readings.clear()
        else:
            self._limit_waiting()
        if self.unreleased:
            self._save_counters()
            self._released = self._counters["id"]

    def _limit_waiting(self) -> None:
        """While commits fail, the oldest of what waits must make room."""
        del self.metered[:-MOST_WAITING_DAYS]
        size = sum(len(record.body) for record in self._waiting)
        while size > MOST_WAITING_BYTES:
            record = self._waiting.pop(0)
            size -= len(record.body)
            if record.id > self.delivered:
                self.dropped += 1

    def _save_counters(self) -> None:
        """If they cannot be kept, the next start may count from an older seq, so this stream must end."""
        more = {"delivered": self.delivered, "dropped": self.dropped, "stream": self._stream, "tick": int(self.tick)}
        is_safe = self._lock.save(self._counters | more)
        if self._counters_are_safe and not is_safe:
            self._stream = _new_stream()
        self._counters_are_safe = is_safe

    def _write(self, db: Database) -> None:
        self._count_losses()
        with database.transaction(db):
            self.readings.write(db, self.tick)
            db.table("records").insert_all((record._asdict() for record in self._waiting), ignore=True)
            if merge_history(db, self.metered):
                prune_metered(db)
            last_removed, lost = prune(db, self._policy, self.tick, self.delivered)
            delivered = max(self.delivered, last_removed)
            dropped = self.dropped + lost
            progress = {"delivered": delivered, "dropped": dropped, "tick": self.tick}
            counters = SavedCounters.model_validate(self._counters | progress)
            database.write_meta(db, self._meta | {"counters": counters.model_dump()})
            self.used_bytes = used_bytes(db)
        # These hold only once the transaction is committed.
        self.delivered = delivered
        self.dropped = dropped

    def _guarded(self, work: Callable[[Database], object]) -> bool:
        """Do the work, opening or replacing the database if need be. False if the disk will not have it."""
        for last_try in (False, True):
            try:
                if self.db is not None:
                    self._bring_back(self.db)
                work(self.db or self._open(check=True))
                return True
            except (sqlite3.Error, OSError) as error:
                self.problem = str(error)
                self.busy = database.error_code(error) == sqlite3.SQLITE_BUSY
                if last_try or not database.is_corruption(error):
                    break
                with contextlib.suppress(sqlite3.Error, OSError):
                    self._replace(error)
        return False

    def _open(self, *, check: bool = False) -> Database:
        self.db = database.open_writer(self.path, patience=WAIT_FOR_IMPORT, check=check)
        self._files = database.identities(self.path)
        return self.db

    def _replace(self, error: BaseException) -> None:
        """Set the damaged file aside, and start a new one with all that can be saved from it."""
        aside = database.set_aside(self.path)  # before closing, which would write the WAL into the damaged file
        if self.db is not None:
            self.db.close()
        self.db = None
        self.damage = f"the database was damaged ({error}) and is kept as {aside.name}"
        db = self._open()
        self._uncounted = True
        outcome = "none of it could be read"
        with contextlib.suppress(sqlite3.Error, InputError), contextlib.closing(database.open_damaged(aside)) as old:
            outcome = str(salvage(db, old))
        self.damage = f"{self.damage}; {outcome}"
        self.problem = None

    def _bring_back(self, old: Database) -> None:
        """SQLite goes on writing to a file that has been deleted, and can still read it."""
        now = database.identities(self.path)
        if all(now.get(ending) == identity for ending, identity in self._files.items()):
            return
        if now.get("") == self._files[""]:  # only a side file has gone, so its content must go into the main one
            old.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            old.close()
            self.db = None
            return
        for ending, identity in now.items():
            if self._files.get(ending) == identity:
                os.unlink(f"{self.path}{ending}")  # a new database must not take up the old one's log
        self.path.parent.mkdir(parents=True, exist_ok=True)
        db = self._open()
        self._uncounted = True
        with contextlib.closing(old):
            outcome = salvage(db, old)
            self.damage = f"the database was deleted or replaced while in use, and is made again; {outcome}"

    def close(self) -> None:
        self.commit()
        self._save_counters()
        if self.db is not None:
            with contextlib.suppress(sqlite3.Error):
                self.db.close()
        self._lock.close()
