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
ZONES_KEY = "history_zones"
_DAYS_PER_BATCH = 500


def merge_history(db: Database, records: Iterable[DayRecord]) -> int:
    """Lay new values over the stored ones, within the caller's transaction. Returns the days that changed."""
    remaining = iter(records)
    changed = 0
    while batch := list(islice(remaining, _DAYS_PER_BATCH)):
        merged = _changed_days(db, batch)
        rows = ((series, day, watts.astype("<f4").tobytes()) for (series, day), watts in merged.items())
        db.conn.executemany("INSERT OR REPLACE INTO history (series, day, watts) VALUES (?, ?, ?)", rows)
        changed += len(merged)
    return changed


def _changed_days(db: Database, batch: list[DayRecord]) -> dict[tuple[str, int], Watts]:
    """By series and day: what is to be stored, where that differs from what is."""
    days: dict[str, list[int]] = defaultdict(list)
    for series, day, _ in batch:
        days[series].append(day)
    stored: dict[tuple[str, int], Watts] = {}
    for series in days:
        for _, day, watts in stored_records(db, [series], days[series]):
            stored[series, day] = watts

    merged: dict[tuple[str, int], Watts] = {}
    for series, day, watts in batch:
        key = (series, day)
        old = merged.get(key, stored.get(key))  # a batch may have one day twice
        if old is None:
            merged[key] = watts
            continue
        new = _overlaid(old, watts)
        if not np.array_equal(new, old, equal_nan=True):
            merged[key] = new
    return merged


def _overlaid(old: Watts, new: Watts) -> Watts:
    """The new values, and the old ones in their gaps, at intervals that are short enough for both."""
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
        for series, day, values in records:
            _, quantity = split_series(series)
            if quantity == ACTIVE:
                days.add(day)
            yield series, day, values

    changed = merge_history(db, noted())
    before = days_by_zone(db)
    after = _zones_after_import(before, days, zone)
    if changed or after != before:
        write_meta(db, {ZONES_KEY: {name: [*sorted(kept)] for name, kept in after.items() if kept}})
        _tell_gateway(db)
    return changed


def _zones_after_import(before: dict[str, set[int]], days: set[int], zone: str | None) -> dict[str, set[int]]:
    """The imported days now count for `zone`, and for no other."""
    # The same local days may reach into one more UTC day at each end.
    replaced = {day + step for day in days for step in (-1, 0, 1)}
    after = {name: old - replaced for name, old in before.items()}
    if zone:
        after[zone] = before.get(zone, set()) | days
    return after


def days_by_zone(db: Database) -> dict[str, set[int]]:
    """The days whose times were read in the site's time zone, by what that was then."""
    return read_meta(db, ZONES_KEY, dict[str, set[int]]) or {}


def rename_customer(db: Database, old: str, new: str) -> int:
    """Where both have a value, the new name's stays. Returns the days that were carried over."""
    with transaction(db):
        days = stored_days(db)
        carried = set[int]()
        for series in list(days):
            customer, quantity = split_series(series)
            if customer != old:
                continue
            target = customer_series(new, quantity)
            kept = list(stored_records(db, [target], days[target]))
            renamed = [(target, day, values) for _, day, values in stored_records(db, [series], days[series])]
            merge_history(db, renamed)
            merge_history(db, kept)
            db.execute("DELETE FROM history WHERE series = ?", [series])
            carried |= days[series]
        _tell_gateway(db)
    return len(carried)


def _tell_gateway(db: Database) -> None:
    revision = read_meta(db, REVISION, int) or 0
    write_meta(db, {REVISION: revision + 1})


def stored_customers(db: Database) -> set[str]:
    rows = db.table("history").rows_where(select="DISTINCT series")
    return {split_series(row["series"])[0] for row in rows if is_customers(row["series"])}


def stored_days(db: Database) -> dict[str, set[int]]:
    days: dict[str, set[int]] = defaultdict(set)
    shared: dict[int, int] = {}  # one int object per day, however many series there are
    for row in db.table("history").rows_where(select="series, day"):
        day = shared.setdefault(row["day"], row["day"])
        days[row["series"]].add(day)
    return days


def intervals_per_day(db: Database, series: Collection[str], days: Collection[int]) -> int:
    """The fewest that hold all of these series on these days."""
    rows = db.table("history").rows_where(select="series, day, length(watts) / 4 AS count")
    wanted = set(days)
    counts = {row["count"] for row in rows if row["series"] in series and row["day"] in wanted}
    return math.lcm(*counts)


def stored_records(db: Database, series: Iterable[str], days: Collection[int]) -> Iterator[DayRecord]:
    query = "SELECT day, watts FROM history WHERE series = ? AND day IN (SELECT value FROM json_each(?))"
    for name in series:
        for row in list(db.query(query, [name, json.dumps(list(days))])):
            yield name, row["day"], np.frombuffer(row["watts"], "<f4")
