"""Between batches, one site at a time: find its gaps, sum up its last day, and roll up what is old."""

import contextlib
import logging
import time
import zlib
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from agent.fleet.database import BadValue, Sql
from agent.fleet.intake import INSERT_RECORD
from agent.fleet.rows import RecordRow, record_row, unpacked
from agent.fleet.sites import LastDay, limits_of, status_in
from agent.loads.history import DAY
from agent.messaging.payloads import EstimateMessage
from agent.monitoring.records import TEN_MINUTES, merge, trusted

log = logging.getLogger(__name__)
SECONDS_PER_SITE = 0.06  # a site with news is tended once in this many seconds for each site of the fleet
SOONEST, LATEST = 1.0, 3600.0  # seconds
MOST_ROLLED = 200  # records at a time
SLICE = 0.02  # seconds in one transaction

# Each row is held against those before it in its stream. Release 0.1.0 names no stream, and counts from 1 again on a
# new card. So there a skip is a gap only if time goes on with it.
_GAPS = """INSERT INTO gaps SELECT ?, ?, stream, seq_before + 1, first_seq - 1, time_before, start FROM (
    SELECT stream, {first_seq} AS first_seq, {start} AS start,
        lag(seq) OVER earlier AS seq_before, lag(time) OVER earlier AS time_before
    FROM {table} WHERE site = ? AND stream = ? AND seq >= ? WINDOW earlier AS (ORDER BY seq)
) AS pairs WHERE first_seq > seq_before + 1 AND (stream <> '' OR start >= time_before)"""
_DAY = """SELECT min(lowest), max(highest), max(mean_kva), max(amperes_1), max(amperes_2), max(amperes_3),
    sum(CASE WHEN lowest < ? OR highest > ? THEN valid_seconds ELSE 0 END)
    FROM records WHERE site = ? AND start BETWEEN ? AND ?"""


class Retention(NamedTuple):
    record_days: float
    rollup_days: float


class Upkeep:
    def __init__(self, retention: Retention) -> None:
        self._retention = retention
        self._sites = 0
        self._counted = 0.0

    def tend(self, db: Sql, now: float) -> bool:
        """Works for a moment. False if there was nothing to do."""
        if abs(now - self._counted) > 10:
            self._sites = db.run("SELECT count(*) FROM sites")[0][0]
            self._counted = now
        rest = max(SOONEST, SECONDS_PER_SITE * self._sites)
        deadline = time.monotonic() + SLICE
        due = """SELECT site, changed_from, status FROM sites
            WHERE tended < ? AND (changed_from IS NOT NULL OR tended < ?) ORDER BY tended LIMIT 1"""
        since = now - rest, now - max(LATEST, rest)
        if not db.run(due, *since):
            return False
        with db.transaction():
            while time.monotonic() < deadline and (found := db.run(due + " {skip_locked}", *since)):
                ((site, changed_from, status),) = found
                db.run("UPDATE sites SET tended = ?, changed_from = NULL WHERE site = ?", now, site)
                with _apart(db, site):
                    self._tend_site(db, site, changed_from, status, now)
        return True

    def _tend_site(self, db: Sql, site: str, changed_from: float | None, status: str | None, now: float) -> None:
        if changed_from is not None:
            find_gaps(db, site, changed_from)
        db.run("UPDATE sites SET day = ? WHERE site = ?", _last_day(db, site, status, now).model_dump_json(), site)
        if roll_up(db, site, now - DAY * self._retention.record_days):
            db.run("UPDATE sites SET tended = ? WHERE site = ?", 0, site)  # there is more
        oldest = now - DAY * self._retention.rollup_days
        db.run("DELETE FROM records WHERE site = ? AND start < ? AND heard < ?", site, oldest, oldest)
        db.run("DELETE FROM gaps WHERE site = ? AND time < ?", site, oldest)


@contextlib.contextmanager
def _apart(db: Sql, site: str) -> Iterator[None]:
    """One site's odd data must not hold up the upkeep of the others."""
    db.run("SAVEPOINT site")
    try:
        yield
    except (BadValue, ValueError, ArithmeticError, zlib.error):
        log.exception("the upkeep of site %s failed", site)
        db.run("ROLLBACK TO site")
    db.run("RELEASE site")


def find_gaps(db: Sql, site: str, changed_from: float) -> None:
    for topic, table, start, first_seq in (
        ("estimate", "records", "start", "first_seq"),
        ("alarm", "alarms", "time", "seq"),
    ):
        # To group by the bare column would read all of the site's rows, through the index by stream.
        changed = f"SELECT stream || '', min({first_seq}) FROM {table} WHERE site = ? AND {start} >= ? GROUP BY 1"
        for stream, first in db.run(changed, site, changed_from):
            before = f"SELECT max(seq) FROM {table} WHERE site = ? AND stream = ? AND seq < ?"
            since = db.run(before, site, stream, first)[0][0] or 0
            found_again = "DELETE FROM gaps WHERE site = ? AND topic = ? AND stream = ? AND last_seq > ?"
            db.run(found_again, site, topic, stream, since)
            db.run(_GAPS.format(table=table, start=start, first_seq=first_seq), site, topic, site, stream, since)


def _last_day(db: Sql, site: str, status: str | None, now: float) -> LastDay:
    newest = db.run("SELECT highest FROM records WHERE site = ? AND highest > 0 ORDER BY start DESC LIMIT 1", site)
    limits = limits_of(status_in(status), newest[0][0] if newest else None)
    lowest, highest, kva, *amperes, seconds = db.run(_DAY, limits.under, limits.over, site, now - DAY, now)[0]
    gaps = db.run("SELECT first_seq, last_seq FROM gaps WHERE site = ? AND time > ?", site, now - 7 * DAY)
    return LastDay(
        lowest=lowest,
        highest=highest,
        kva=kva,
        amperes=max(filter(None, amperes), default=None),
        minutes_outside=(seconds or 0) / 60,
        missing=sum(last - first + 1 for first, last in gaps),
    )


def roll_up(db: Sql, site: str, before: float) -> bool:
    """Those that were both made and heard before that time, so that a wrong clock ages nothing. True if there are more.

    A roll-up never spans a gap, so it still tells which records have come.
    """
    edge = before // TEN_MINUTES * TEN_MINUTES
    columns = ", ".join(RecordRow._fields)
    old = f"""SELECT {columns} FROM records
        WHERE site = ? AND is_rolled = 0 AND start < ? AND heard < ? ORDER BY start LIMIT ?"""
    rows = [RecordRow._make(row) for row in db.run(old, site, edge, before, MOST_ROLLED)]
    cells = [list(cell) for _, cell in groupby(rows, lambda row: row.start // TEN_MINUTES)]
    has_more = len(rows) == MOST_ROLLED
    if rows:
        db.run("UPDATE collector SET rolled_before = ? WHERE rolled_before < ?", edge, edge)
    for cell in cells[:-1] if has_more and len(cells) > 1 else cells:
        db.run_each(
            "DELETE FROM records WHERE site = ? AND start = ? AND stream = ? AND seq = ?", [row[:4] for row in cell]
        )
        runs: list[list[tuple[RecordRow, EstimateMessage]]] = []
        for row, record in ((row, unpacked(row.body)) for row in cell):
            last = runs[-1][-1][1] if runs else None
            if last is None or (last.stream, last.seq + 1, trusted(last)) != (
                record.stream,
                record.seq,
                trusted(record),
            ):
                runs.append([])
            runs[-1].append((row, record))
        for run in runs:
            (first, _), merged = run[0], merge([record for _, record in run])
            whole = record_row(site, merged, merged.encode(), first.heard)
            db.run(INSERT_RECORD, *whole._replace(first_seq=first.seq, is_rolled=1))
    return has_more
