"""Store a batch of messages in one transaction. Doing that twice, or in two collectors at once, changes nothing more.

Rows are written in the order of their keys, so that two collectors never wait for each other in a circle.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from agent.fleet.database import Sql
from agent.fleet.rows import AlarmRow, RecordRow, StatusRow
from agent.monitoring.records import TEN_MINUTES


def insert(table: str, columns: Sequence[str]) -> str:
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))}) ON CONFLICT DO NOTHING"


INSERT_RECORD = insert("records", RecordRow._fields)
_IS_ROLLED_UP = """SELECT 1 FROM records WHERE site = ? AND start BETWEEN ? AND ? AND stream = ?
    AND first_seq <= ? AND seq >= ? AND time >= ?"""
# Within a stream, seq tells what is newer even if the clock has jumped.
_CONDITION = """INSERT INTO conditions AS old VALUES (?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (site, kind, subject) DO UPDATE SET
        time = excluded.time, stream = excluded.stream, seq = excluded.seq, body = excluded.body,
        since = CASE WHEN ? = 'raised' THEN excluded.since ELSE old.since END
    WHERE CASE WHEN excluded.stream = old.stream AND old.stream <> '' THEN excluded.seq > old.seq
        ELSE (excluded.time, excluded.seq) > (old.time, old.seq) END"""
_IS_LATER = """CASE WHEN excluded.latest_stream = old.latest_stream AND old.latest_stream <> ''
    THEN excluded.latest_seq >= old.latest_seq ELSE excluded.latest_time >= coalesce(old.latest_time, 0) END"""
_LATEST = ", ".join(
    f"{column} = CASE WHEN {_IS_LATER} THEN excluded.{column} ELSE old.{column} END"
    for column in ("latest", "latest_time", "latest_stream", "latest_seq")
)
_SITE = f"""INSERT INTO sites AS old (site, state, state_heard, status, status_time, record_heard, latest, latest_time,
        latest_stream, latest_seq, refused, refusal, refusal_heard, changed_from)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (site) DO UPDATE SET
    state = coalesce(excluded.state, old.state), state_heard = coalesce(excluded.state_heard, old.state_heard),
    status = coalesce(excluded.status, old.status), status_time = coalesce(excluded.status_time, old.status_time),
    record_heard = coalesce(excluded.record_heard, old.record_heard),
    {_LATEST},
    refused = old.refused + excluded.refused, refusal = coalesce(excluded.refusal, old.refusal),
    refusal_heard = coalesce(excluded.refusal_heard, old.refusal_heard),
    changed_from = CASE WHEN old.changed_from IS NULL OR excluded.changed_from < old.changed_from
        THEN excluded.changed_from ELSE old.changed_from END"""


@dataclass
class _News:
    """What a batch says of one site."""

    state: str | None = None
    status: StatusRow | None = None
    latest: RecordRow | None = None
    refusals: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)

    def values(self, site: str, now: float) -> tuple[object, ...]:
        status = self.status
        latest = self.latest
        refusals = self.refusals
        return (
            *(site, self.state, now if self.state else None),
            *((status.body, min(status.time, now)) if status else (None, None)),
            now if latest else None,
            *((json.dumps(latest[:-1]), min(latest.time, now), latest.stream, latest.seq) if latest else [None] * 4),
            *((len(refusals), refusals[-1], now) if refusals else (0, None, None)),
            min(self.times, default=None),
        )


def store(
    db: Sql, rows: Iterable[RecordRow | AlarmRow | StatusRow], refusals: Iterable[tuple[str, str]], now: float
) -> int:
    """`refusals` has sites and causes. Returns the number of records and alarms that were new."""
    news: dict[str, _News] = {}
    records = list[RecordRow]()
    alarms = list[AlarmRow]()
    for site, cause in refusals:
        news.setdefault(site, _News()).refusals.append(cause)
    for row in rows:
        of_site = news.setdefault(row.site, _News())
        if isinstance(row, StatusRow):
            of_site.state = row.state
            of_site.status = row if row.body else of_site.status
        elif isinstance(row, AlarmRow):
            alarms.append(row)
            of_site.times.append(row.time)
        else:
            records.append(row)
            of_site.times.append(row.start)
            if of_site.latest is None or _is_later(row, of_site.latest):
                of_site.latest = row
    records.sort(key=lambda record: record[:4])
    alarms.sort(key=lambda alarm: alarm[:4])
    conditions = [
        (a.site, a.kind, a.subject, min(a.time, now), a.stream, a.seq, a.time, a.body, a.state) for a in alarms
    ]
    conditions.sort(key=lambda condition: condition[:3])
    with db.transaction():
        ((rolled_before,),) = db.run("SELECT rolled_before FROM collector")
        fresh = [row for row in records if row.start >= rolled_before or not _is_rolled_up(db, row)]
        stored = db.run_each(INSERT_RECORD, fresh) + db.run_each(insert("alarms", AlarmRow._fields), alarms)
        db.run_each(_CONDITION, conditions)
        db.run_each(_SITE, [news[site].values(site, now) for site in sorted(news)])
    return stored


def _is_later(row: RecordRow, other: RecordRow) -> bool:
    """As `_IS_LATER` says."""
    if row.stream and row.stream == other.stream:
        return row.seq >= other.seq
    return min(row.time, row.heard) >= min(other.time, other.heard)


def _is_rolled_up(db: Sql, row: RecordRow) -> bool:
    return bool(
        db.run(_IS_ROLLED_UP, row.site, row.start - TEN_MINUTES, row.start, row.stream, row.seq, row.seq, row.time)
    )
