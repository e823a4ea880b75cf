"""Copy every row that SQLite can still read from a damaged database, and count those that it cannot."""

import contextlib
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlite_utils import Database

from agent.storage.database import transaction

TABLES = ("meta", "history", "records", "rollups", "readings")
ROWS_PER_READ = 200
HIGHEST_ID = 2**32
STEP_GROWTH = 100  # past damage, each step is one id longer for this many that have been passed
_UNREADABLE = (sqlite3.DatabaseError, UnicodeError, MemoryError)
RawRow = tuple[Any, ...]  # its rowid first


class Salvage(NamedTuple):
    saved: int
    lost: dict[str, int | None]  # by table: rows that are known to be lost; None if there is no telling

    def __str__(self) -> str:
        losses = []
        for table, count in self.lost.items():
            losses.append(f"{count or 'an unknown number of'} rows of {table}")
        lost = " and ".join(losses) or "none"
        return f"{self.saved} rows were saved from it, and {lost} were lost"


def salvage(db: Database, old: Database) -> Salvage:
    saved = 0
    lost = dict[str, int | None]()
    for table in TABLES:
        reader = _Reader(old, table)
        ids = _copy_rows(db, table, reader.rows())
        saved += reader.count
        if reader.damaged:
            missing = _expected_rows(old, table, ids) - reader.count
            lost[table] = missing if missing > 0 else None
    return Salvage(saved, lost)


def _copy_rows(db: Database, table: str, rows: Iterator[RawRow]) -> range:
    """Returns the ids from the lowest that was read to the highest."""
    ids = range(0)
    with transaction(db):
        for rowid, *values in rows:
            if not ids:
                ids = range(rowid, rowid + 1)
            ids = range(min(ids.start, rowid), max(ids.stop, rowid + 1))
            placeholders = ", ".join("?" * len(values))
            with contextlib.suppress(sqlite3.IntegrityError):  # its id is damaged
                db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({placeholders})", values)
    return ids


def _expected_rows(old: Database, table: str, ids: range) -> int:
    """`meta` and `history` have an index to count by. The other tables' ids run on without a gap."""
    try:
        return int(old.execute(f"SELECT count(*) FROM {table}").fetchone()[0])
    except _UNREADABLE:
        return ids.stop - ids.start  # a damaged id may be too large for len()


class _Reader:
    def __init__(self, db: Database, table: str) -> None:
        self._db = db
        self._table = table
        self.count = 0
        self.damaged = False

    def _fetch(self, condition: str, most: int) -> list[RawRow] | None:
        """None if that runs into damage."""
        try:
            rows = self._db.execute(f"SELECT rowid, * FROM {self._table} WHERE {condition} LIMIT {most}").fetchall()
        except _UNREADABLE:
            return None
        return rows

    def rows(self) -> Iterator[RawRow]:
        """In batches; near damage one at a time; and past it by trying ids, in steps that grow."""
        last = 0  # the id of the last row that was read
        start = 1
        is_in_damage = False
        while start < HIGHEST_ID:
            found = self._fetch_from(start, one_only=is_in_damage)
            if found is None:
                self.damaged = True
                is_in_damage = True
                start += 1 + (start - last) // STEP_GROWTH
                continue
            for row in [*self._passed_over(last, start), *found]:
                self.count += 1
                yield row
            if not found:
                return
            last = found[-1][0]
            start = last + 1
            is_in_damage = False

    def _fetch_from(self, start: int, *, one_only: bool) -> list[RawRow] | None:
        """A batch, or else one row. None if neither can be read, or if the ids run backwards."""
        onward = f"rowid >= {start} ORDER BY rowid"
        found = None
        if not one_only:
            found = self._fetch(onward, ROWS_PER_READ)
        if found is None:
            found = self._fetch(onward, 1)
        if found and found[-1][0] < start:
            return None
        return found

    def _passed_over(self, after: int, before: int) -> Iterator[RawRow]:
        """The rows that a step of more than one has missed, from the last backwards."""
        while before > after + 1:
            found = self._fetch(f"rowid < {before} ORDER BY rowid DESC", 1)
            if not found:
                return
            row = found[0]
            if not after < row[0] < before:
                return
            before = row[0]
            yield row
