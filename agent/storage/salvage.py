"""Copy every row that SQLite can still read from a damaged database, and count those that it cannot."""

import contextlib
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlite_utils import Database

from agent.storage.database import transaction

TABLES = ("meta", "history", "records", "rollups", "readings")
BATCH = 200
HIGHEST_ID = 2**32
_UNREADABLE = (sqlite3.DatabaseError, UnicodeError, MemoryError)
Row = tuple[Any, ...]  # its rowid first


class Salvage(NamedTuple):
    saved: int
    lost: dict[str, int | None]  # by table: rows that are known to be lost; None if there is no telling

    def __str__(self) -> str:
        lost = (f"{count or 'an unknown number of'} rows of {table}" for table, count in self.lost.items())
        return f"{self.saved} rows were saved from it, and {' and '.join(lost) or 'none'} were lost"


def salvage(db: Database, old: Database) -> Salvage:
    saved = 0
    lost = dict[str, int | None]()
    for table in TABLES:
        reader = _Reader(old, table)
        ids = list[int]()
        with transaction(db):
            for number, *row in reader.rows():
                ids = [min([*ids, number]), max([*ids, number])]
                with contextlib.suppress(sqlite3.IntegrityError):  # its id is damaged
                    db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        saved += reader.count
        if reader.damaged:
            # The first two tables have an index to count by. The others' ids run on without a gap.
            expected = ids[1] - ids[0] + 1 if ids else 0
            with contextlib.suppress(*_UNREADABLE):
                expected = old.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
            lost[table] = max(expected - reader.count, 0) or None
    return Salvage(saved, lost)


class _Reader:
    def __init__(self, db: Database, table: str) -> None:
        self._db = db
        self._table = table
        self.count = 0
        self.damaged = False

    def _fetch(self, condition: str, most: int) -> list[Row] | None:
        """None if that runs into damage."""
        try:
            rows = self._db.execute(f"SELECT rowid, * FROM {self._table} WHERE {condition} LIMIT {most}").fetchall()
        except _UNREADABLE:
            return None
        return rows

    def rows(self) -> Iterator[Row]:
        """In batches; near damage one at a time; and past it by trying ids, in steps that grow."""
        last = 0
        start = 1
        misses = 0
        while start < HIGHEST_ID:
            onward = f"rowid >= {start} ORDER BY rowid"
            found = self._fetch(onward, BATCH) if not misses else None
            found = self._fetch(onward, 1) if found is None else found
            if found is None or (found and found[-1][0] < start):
                self.damaged = True
                misses = misses + 1
                start += 1 + (start - last) // 100
                continue
            for row in [*self._passed_over(last, start), *found]:
                self.count += 1
                yield row
            if not found:
                return
            last = found[-1][0]
            start = found[-1][0] + 1
            misses = 0

    def _passed_over(self, after: int, before: int) -> Iterator[Row]:
        """By a step of more than one."""
        while before > after + 1 and (found := self._fetch(f"rowid < {before} ORDER BY rowid DESC", 1)):
            if not after < found[0][0] < before:
                return
            before = found[0][0]
            yield found[0]
