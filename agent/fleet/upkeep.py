"""Between batches, one site at a time: find its gaps, sum up its last day, and roll up what is old."""

import contextlib
import logging
import time
import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from agent.fleet.database import BadValue, Sql
from agent.fleet.intake import INSERT_RECORD
from agent.fleet.rows import RecordRow, record_row, unpacked
from agent.fleet.sites import LastDay, fullest_phase, limits_of, status_in
from agent.loads.history import DAY
from agent.messaging.payloads import EstimateMessage
from agent.monitoring.records import TEN_MINUTES, merge, trusted

log = logging.getLogger(__name__)
SECONDS_PER_SITE = 0.06  # a site with news is tended once in this many seconds for each site of the fleet
SHORTEST_REST = 1.0  # seconds before a site with news is tended again
REST_WITHOUT_NEWS = 3600.0  # seconds
COUNT_SITES_EVERY = 10.0  # seconds
MOST_ROLLED = 200  # records at a time
LONGEST_TRANSACTION = 0.02  # seconds

_NEXT_DUE = """SELECT site, changed_from, status FROM sites
    WHERE tended < :due_with_news AND (changed_from IS NOT NULL OR tended < :due_without_news)
    ORDER BY tended LIMIT 1"""
# Each row is held against those before it in its stream. Release 0.1.0 names no stream, and counts from 1 again on a
# new card. So there a skip is a gap only if time goes on with it.
_INSERT_GAPS = """INSERT INTO gaps (site, topic, stream, first_seq, last_seq, start, time)
SELECT :site, :topic, stream, seq_before + 1, first_seq - 1, time_before, start FROM (
    SELECT stream, {first_seq} AS first_seq, {start} AS start,
        lag(seq) OVER earlier AS seq_before, lag(time) OVER earlier AS time_before
    FROM {table} WHERE site = :site AND stream = :stream AND seq >= :since WINDOW earlier AS (ORDER BY seq)
) AS pairs WHERE first_seq > seq_before + 1 AND (stream <> '' OR start >= time_before)"""
_SUM_UP_DAY = """SELECT min(lowest), max(highest), max(mean_kva), max(amperes_1), max(amperes_2), max(amperes_3),
    sum(CASE WHEN lowest < :under OR highest > :over THEN valid_seconds ELSE 0 END)
    FROM records WHERE site = :site AND start BETWEEN :start AND :now"""
_DELETE_RECORD = "DELETE FROM records WHERE site = :site AND start = :start AND stream = :stream AND seq = :seq"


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
        if abs(now - self._counted) > COUNT_SITES_EVERY:
            self._sites = db.run("SELECT count(*) FROM sites")[0][0]
            self._counted = now
        rest = max(SHORTEST_REST, SECONDS_PER_SITE * self._sites)
        due = {"due_with_news": now - rest, "due_without_news": now - max(REST_WITHOUT_NEWS, rest)}
        deadline = time.monotonic() + LONGEST_TRANSACTION
        if not db.run_named(_NEXT_DUE, **due):
            return False
        with db.transaction():
            while time.monotonic() < deadline:
                found = db.run_named(_NEXT_DUE + " {skip_locked}", **due)
                if not found:
                    break
                site, changed_from, status = found[0]
                db.run("UPDATE sites SET tended = ?, changed_from = NULL WHERE site = ?", now, site)
                with _apart(db, site):
                    self._tend_site(db, site, changed_from, status, now)
        return True

    def _tend_site(self, db: Sql, site: str, changed_from: float | None, status: str | None, now: float) -> None:
        if changed_from is not None:
            find_gaps(db, site, changed_from)
        db.run("UPDATE sites SET day = ? WHERE site = ?", _last_day(db, site, status, now).model_dump_json(), site)
        has_more = roll_up_old_records(db, site, now - DAY * self._retention.record_days)
        if has_more:
            db.run("UPDATE sites SET tended = ? WHERE site = ?", 0, site)  # so it is due again at once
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
    """Work out each stream's gaps again, from the last message before those that are new."""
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
            insert_gaps = _INSERT_GAPS.format(table=table, start=start, first_seq=first_seq)
            db.run_named(insert_gaps, site=site, topic=topic, stream=stream, since=since)


def _last_day(db: Sql, site: str, status: str | None, now: float) -> LastDay:
    newest = db.run("SELECT highest FROM records WHERE site = ? AND highest > 0 ORDER BY start DESC LIMIT 1", site)
    limits = limits_of(status_in(status), newest[0][0] if newest else None)
    day = db.run_named(_SUM_UP_DAY, under=limits.under, over=limits.over, site=site, start=now - DAY, now=now)
    lowest, highest, kva, *amperes, seconds_outside = day[0]
    gaps = db.run("SELECT first_seq, last_seq FROM gaps WHERE site = ? AND time > ?", site, now - 7 * DAY)
    return LastDay(
        lowest=lowest,
        highest=highest,
        kva=kva,
        amperes=fullest_phase(amperes),
        minutes_outside=(seconds_outside or 0) / 60,
        missing=sum(last - first + 1 for first, last in gaps),
    )


def roll_up_old_records(db: Sql, site: str, before: float) -> bool:
    """Those that were both made and heard before that time, so that a wrong clock ages nothing. True if there are more.

    A roll-up never spans a gap, so it still tells which records have come.
    """
    edge = before // TEN_MINUTES * TEN_MINUTES
    columns = ", ".join(RecordRow._fields)
    old = f"""SELECT {columns} FROM records
        WHERE site = ? AND is_rolled = 0 AND start < ? AND heard < ? ORDER BY start LIMIT ?"""
    rows = [RecordRow._make(row) for row in db.run(old, site, edge, before, MOST_ROLLED)]
    if not rows:
        return False
    db.run("UPDATE collector SET rolled_before = ? WHERE rolled_before < ?", edge, edge)
    intervals = [list(group) for _, group in groupby(rows, lambda row: row.start // TEN_MINUTES)]
    has_more = len(rows) == MOST_ROLLED
    if has_more and len(intervals) > 1:
        intervals.pop()  # the limit may have cut it short
    for interval in intervals:
        _roll_up_interval(db, site, interval)
    return has_more


class _UnbrokenRun(NamedTuple):
    first_row: RecordRow
    records: list[EstimateMessage]


def _roll_up_interval(db: Sql, site: str, rows: Sequence[RecordRow]) -> None:
    """Replace the records of ten minutes by one for each unbroken run of them."""
    db.run_each(_DELETE_RECORD, [row._asdict() for row in rows])
    runs = list[_UnbrokenRun]()
    for row in rows:
        record = unpacked(row.body)
        if runs and _continues(runs[-1].records[-1], record):
            runs[-1].records.append(record)
        else:
            runs.append(_UnbrokenRun(row, [record]))
    for first_row, records in runs:
        merged = merge(records)
        row = record_row(site, merged, merged.encode(), first_row.heard)
        row = row._replace(first_seq=first_row.seq, is_rolled=1)
        db.run_named(INSERT_RECORD, **row._asdict())


def _continues(last: EstimateMessage, record: EstimateMessage) -> bool:
    return record.stream == last.stream and record.seq == last.seq + 1 and trusted(record) == trusted(last)
