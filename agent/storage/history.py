"""Load history: net watts by series and UTC day."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from agent.loads.history import DayRecord, resample
from agent.storage.database import read_meta, transaction, write_meta
from agent.storage.library import Database

REVISION = "history_revision"


def merge_history(db: Database, records: Iterable[DayRecord]) -> int:
    """Lay new values over the stored ones, within the caller's transaction. Returns the days that changed."""
    changed = 0
    for series, day, watts in records:
        row = db.execute("SELECT watts FROM history WHERE series = ? AND day = ?", [series, day]).fetchone()
        if row:
            old = np.frombuffer(row[0], "<f4")
            count = math.lcm(len(old), len(watts))
            watts = resample(watts, count)
            watts = np.where(np.isfinite(watts), watts, resample(old, count))
            if np.array_equal(watts, old, equal_nan=True):
                continue
        db.execute("INSERT OR REPLACE INTO history VALUES (?, ?, ?)", [series, day, watts.astype("<f4").tobytes()])
        changed += 1
    return changed


def import_history(db: Database, records: Iterable[DayRecord]) -> int:
    """Store all of the records or none, and tell a running gateway."""
    with transaction(db):
        if changed := merge_history(db, records):
            write_meta(db, REVISION, read_meta(db, REVISION, 0) + 1)
    return changed


def stored_days(db: Database) -> dict[str, set[int]]:
    days: dict[str, set[int]] = defaultdict(set)
    shared: dict[int, int] = {}  # one int object per day, however many series there are
    for series, day in db.execute("SELECT series, day FROM history"):
        days[series].add(shared.setdefault(day, day))
    return days


def stored_records(db: Database, series: Iterable[str], days: Collection[int]) -> Iterator[DayRecord]:
    query = f"SELECT day, watts FROM history WHERE series = ? AND day IN ({','.join(map(str, days))})"
    for name in series:
        for day, watts in db.execute(query, [name]).fetchall():
            yield name, day, np.frombuffer(watts, "<f4")
