"""Load history: watts, var or volts, by series and UTC day. `loads/series.py` has the names."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np
from sqlite_utils import Database

from agent.loads.history import DayRecord, Watts, resample
from agent.loads.series import ACTIVE, customer_series, is_customers, split_series
from agent.storage.database import read_meta, transaction, write_meta

REVISION = "history_revision"
ZONES = "history_zones"
_BATCH = 500  # days


def merge_history(db: Database, records: Iterable[DayRecord]) -> int:
    """Lay new values over the stored ones, within the caller's transaction. Returns the days that changed."""
    remaining = iter(records)
    changed = 0
    while batch := list(islice(remaining, _BATCH)):
        days: dict[str, list[int]] = defaultdict(list)
        for series, day, _ in batch:
            days[series].append(day)
        stored = {(s, day): watts for series in days for s, day, watts in stored_records(db, [series], days[series])}
        merged: dict[tuple[str, int], Watts] = {}
        for series, day, watts in batch:
            old = merged.get((series, day), stored.get((series, day)))
            new = watts if old is None else _overlaid(old, watts)
            if old is None or not np.array_equal(new, old, equal_nan=True):
                merged[series, day] = new
        rows = ((series, day, watts.astype("<f4").tobytes()) for (series, day), watts in merged.items())
        db.conn.executemany("INSERT OR REPLACE INTO history (series, day, watts) VALUES (?, ?, ?)", rows)
        changed += len(merged)
    return changed


def _overlaid(old: Watts, new: Watts) -> Watts:
    count = math.lcm(len(old), len(new))
    new = resample(new, count)
    return np.where(np.isfinite(new), new, resample(old, count))


def import_history(db: Database, records: Iterable[DayRecord], *, zone: str | None = None) -> int:
    """Store all of the records or none."""
    with transaction(db):
        return add_history(db, records, zone)


def add_history(db: Database, records: Iterable[DayRecord], zone: str | None) -> int:
    """Within the caller's transaction, and tell a running gateway. `zone` is the site's, if it was used."""
    days: set[int] = set()

    def noted() -> Iterator[DayRecord]:
        for record in records:
            if split_series(record[0])[1] == ACTIVE:
                days.add(record[1])
            yield record

    changed = merge_history(db, noted())
    before = days_by_zone(db)
    # The same local days may reach into one more UTC day at each end.
    replaced = {day + step for day in days for step in (-1, 0, 1)}
    after = {name: old - (days if name == zone else replaced) for name, old in before.items()}
    if zone:
        after[zone] = after.get(zone, set()) | days
    if changed or after != before:
        write_meta(db, {ZONES: {name: [*sorted(kept)] for name, kept in after.items() if kept}})
        _tell_gateway(db)
    return changed


def days_by_zone(db: Database) -> dict[str, set[int]]:
    """The days whose times were read in the site's time zone, by what that was then."""
    return read_meta(db, ZONES, dict[str, set[int]]) or {}


def rename_customer(db: Database, old: str, new: str) -> int:
    """Where both have a value, the new name's stays. Returns the days that were carried over."""
    with transaction(db):
        days = stored_days(db)
        carried = set[int]()
        for series in [series for series in days if split_series(series)[0] == old]:
            target = customer_series(new, split_series(series)[1])
            kept = list(stored_records(db, [target], days[target]))
            merge_history(db, [(target, day, values) for _, day, values in stored_records(db, [series], days[series])])
            merge_history(db, kept)
            db.execute("DELETE FROM history WHERE series = ?", [series])
            carried |= days[series]
        _tell_gateway(db)
    return len(carried)


def _tell_gateway(db: Database) -> None:
    write_meta(db, {REVISION: (read_meta(db, REVISION, int) or 0) + 1})


def stored_customers(db: Database) -> set[str]:
    rows = db.table("history").rows_where(select="DISTINCT series")
    return {split_series(row["series"])[0] for row in rows if is_customers(row["series"])}


def stored_days(db: Database) -> dict[str, set[int]]:
    days: dict[str, set[int]] = defaultdict(set)
    shared: dict[int, int] = {}  # one int object per day, however many series there are
    for row in db.table("history").rows_where(select="series, day"):
        days[row["series"]].add(shared.setdefault(row["day"], row["day"]))
    return days


def intervals_per_day(db: Database, series: Collection[str], days: Collection[int]) -> int:
    """The fewest that hold all of these series on these days."""
    rows = db.table("history").rows_where(select="series, day, length(watts) / 4 AS count")
    wanted = set(days)
    return math.lcm(*{row["count"] for row in rows if row["series"] in series and row["day"] in wanted})


def stored_records(db: Database, series: Iterable[str], days: Collection[int]) -> Iterator[DayRecord]:
    query = "SELECT day, watts FROM history WHERE series = ? AND day IN (SELECT value FROM json_each(?))"
    for name in series:
        for row in list(db.query(query, [name, json.dumps(list(days))])):
            yield name, row["day"], np.frombuffer(row["watts"], "<f4")
