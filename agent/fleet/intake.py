"""Store a batch of messages in one transaction. Doing that twice, or in two collectors at once, changes nothing more.

Rows are written in the order of their keys, so that two collectors never wait for each other in a circle.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from agent.fleet.database import Sql
from agent.fleet.rows import AlarmRow, MessageRow, RecordRow, StatusRow, dump_latest
from agent.monitoring.records import TEN_MINUTES


def _insert_statement(table: str, columns: Sequence[str]) -> str:
    parameters = [f":{column}" for column in columns]
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join(parameters)}) ON CONFLICT DO NOTHING"


INSERT_RECORD = _insert_statement("records", RecordRow._fields)
_INSERT_ALARM = _insert_statement("alarms", AlarmRow._fields)

# Within a stream, seq tells which message of an alarm is newer even if the clock has jumped.
_UPDATE_CONDITION = """
    INSERT INTO conditions AS old (site, kind, subject, time, stream, seq, since, body)
    VALUES (:site, :kind, :subject, :ordering_time, :stream, :seq, :time, :body)
    ON CONFLICT (site, kind, subject) DO UPDATE SET
        time = excluded.time,
        stream = excluded.stream,
        seq = excluded.seq,
        body = excluded.body,
        since = CASE WHEN :state = 'raised' THEN excluded.since ELSE old.since END
    WHERE CASE WHEN excluded.stream = old.stream AND old.stream <> '' THEN excluded.seq > old.seq
        ELSE (excluded.time, excluded.seq) > (old.time, old.seq) END"""

# A null stands for what the batch says nothing about.
_UPDATE_SITE = """
    INSERT INTO sites AS old (
        site, state, state_heard, status, status_time, record_heard,
        refused, refusal, refusal_heard, changed_from
    ) VALUES (
        :site, :state, :state_heard, :status, :status_time, :record_heard,
        :refused, :refusal, :refusal_heard, :changed_from
    ) ON CONFLICT (site) DO UPDATE SET
        state = coalesce(excluded.state, old.state),
        state_heard = coalesce(excluded.state_heard, old.state_heard),
        status = coalesce(excluded.status, old.status),
        status_time = coalesce(excluded.status_time, old.status_time),
        record_heard = coalesce(excluded.record_heard, old.record_heard),
        refused = old.refused + excluded.refused,
        refusal = coalesce(excluded.refusal, old.refusal),
        refusal_heard = coalesce(excluded.refusal_heard, old.refusal_heard),
        changed_from = CASE WHEN old.changed_from IS NULL OR excluded.changed_from < old.changed_from
            THEN excluded.changed_from ELSE old.changed_from END"""

_UPDATE_LATEST = """
    UPDATE sites SET latest = :latest, latest_stream = :stream, latest_seq = :seq, latest_time = :time
    WHERE site = :site"""


class _RecordOrder(NamedTuple):
    """What tells which of two records of a site is the later."""

    stream: str  # empty from release 0.1.0
    seq: int
    time: float

    @classmethod
    def of(cls, record: RecordRow, now: float) -> "_RecordOrder":
        """A record from a clock that is ahead counts from when it was heard, or it would hide those after it."""
        return cls(record.stream, record.seq, min(record.time, now))

    def supersedes(self, other: "_RecordOrder") -> bool:
        """Within a stream, seq tells even if the clock has jumped."""
        if self.stream and self.stream == other.stream:
            return self.seq >= other.seq
        return self.time >= other.time


@dataclass
class _SiteNews:
    """What a batch says of one site."""

    state: str | None = None
    status: StatusRow | None = None  # the last that has a health
    latest: RecordRow | None = None
    refusals: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)  # of its records and alarms

    def add(self, row: MessageRow, now: float) -> None:
        if isinstance(row, StatusRow):
            self.state = row.state
            if row.body:
                self.status = row
        elif isinstance(row, AlarmRow):
            self.times.append(row.time)
        else:
            self.times.append(row.start)
            if self.latest is None or _RecordOrder.of(row, now).supersedes(_RecordOrder.of(self.latest, now)):
                self.latest = row

    def parameters(self, site: str, now: float) -> dict[str, object]:
        """Of `_UPDATE_SITE`."""
        return {
            "site": site,
            "state": self.state,
            "state_heard": now if self.state else None,
            "status": self.status.body if self.status else None,
            "status_time": min(self.status.time, now) if self.status else None,
            "record_heard": now if self.latest else None,
            "refused": len(self.refusals),
            "refusal": self.refusals[-1] if self.refusals else None,
            "refusal_heard": now if self.refusals else None,
            "changed_from": min(self.times, default=None),
        }


def store(db: Sql, rows: Sequence[MessageRow], refusals: Iterable[tuple[str, str]], now: float) -> int:
    """`refusals` has sites and causes. Returns the number of records and alarms that were new."""
    news = defaultdict[str, _SiteNews](_SiteNews)
    for site, cause in refusals:
        news[site].refusals.append(cause)
    for row in rows:
        news[row.site].add(row, now)
    records = [row for row in rows if isinstance(row, RecordRow)]
    alarms = [row for row in rows if isinstance(row, AlarmRow)]
    with db.transaction():
        stored = _store_records(db, records)
        stored += _store_alarms(db, alarms, now)
        db.run_each(_UPDATE_SITE, [news[site].parameters(site, now) for site in sorted(news)])
        _store_latest(db, news, now)
    return stored


def _store_records(db: Sql, records: Sequence[RecordRow]) -> int:
    rolled_before = db.run("SELECT rolled_before FROM collector")[0][0]
    in_order = sorted(records, key=attrgetter("site", "start", "stream", "seq"))
    fresh = [record for record in in_order if record.start >= rolled_before or not _is_rolled_up(db, record)]
    return db.run_each(INSERT_RECORD, [record._asdict() for record in fresh])


def _is_rolled_up(db: Sql, record: RecordRow) -> bool:
    covering = db.run_named(
        """SELECT 1 FROM records WHERE site = :site AND start BETWEEN :earliest AND :start AND stream = :stream
        AND first_seq <= :seq AND seq >= :seq AND time >= :time""",
        site=record.site,
        earliest=record.start - TEN_MINUTES,
        start=record.start,
        stream=record.stream,
        seq=record.seq,
        time=record.time,
    )
    return bool(covering)


def _store_alarms(db: Sql, alarms: Sequence[AlarmRow], now: float) -> int:
    by_time = sorted(alarms, key=attrgetter("site", "time", "stream", "seq"))
    stored = db.run_each(_INSERT_ALARM, [alarm._asdict() for alarm in by_time])
    by_condition = sorted(by_time, key=attrgetter("site", "kind", "subject"))
    conditions = [alarm._asdict() | {"ordering_time": min(alarm.time, now)} for alarm in by_condition]
    db.run_each(_UPDATE_CONDITION, conditions)
    return stored


def _store_latest(db: Sql, news: Mapping[str, _SiteNews], now: float) -> None:
    """Keep each site's latest record in its row.

    This transaction has just written those rows, so no other collector can change them between reading and writing.
    """
    latest = {site: of_site.latest for site, of_site in news.items() if of_site.latest}
    if not latest:
        return
    marks = ", ".join("?" for _ in latest)
    query = f"SELECT site, latest_stream, latest_seq, latest_time FROM sites WHERE site IN ({marks})"
    changes = []
    for site, stream, seq, time in db.run(query, *latest):
        order = _RecordOrder.of(latest[site], now)
        if time is None or order.supersedes(_RecordOrder(stream, seq, time)):
            changes.append({"site": site, "latest": dump_latest(latest[site]), **order._asdict()})
    db.run_each(_UPDATE_LATEST, changes)
