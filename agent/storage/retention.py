"""Keep the database within its ages and its size, a small batch at a time. Imported load history is never removed."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, takewhile

from sqlite_utils import Database

from agent.loads.history import DAY
from agent.loads.series import LINE_MARK
from agent.storage.readings import paged

METERED_DAYS = 400
_ROLLUPS_A_WEEK = 1500  # with those that are split between batches
_ROWS_PER_BATCH = 30
_MOST_BATCHES = 10  # per commit
_LONGEST_GRACE = 1800  # seconds past their age that rows may stay
_YOUNGEST_REMOVED = 600  # seconds; newer rows stay, however large the file is
_FULL = 0.9  # of the largest size; beyond it, rows are removed before their age
_ANY_ID = 2**62


@dataclass(frozen=True)
class Policy:
    readings_days: float
    outbox_days: float
    rollup_days: float
    max_bytes: float
    roll_up: Callable[[list[bytes]], list[bytes]]  # estimate payloads to fewer, longer ones


def unpack(body: bytes) -> bytes | None:
    """None for a payload that the card has damaged."""
    try:
        return zlib.decompress(body)
    except (zlib.error, TypeError):
        return None


def stored_estimates(db: Database) -> Iterator[bytes]:
    """Roll-ups, then the records that have not been rolled up yet."""
    for row in chain(paged(db, "rollups"), paged(db, "records")):
        if row.get("topic", "estimate") == "estimate" and (payload := unpack(row["body"])):
            yield payload


def recent_records(db: Database, last: int, most: int) -> Iterator[tuple[str, bytes]]:
    """The topics and payloads of about `most` estimates up to the id `last`, and of the alarms among them.

    Where they have been rolled up, the newest roll-ups stand in.
    """
    first = last - most * 5 // 4  # a quarter more, for the alarms
    newest_rollup = db.execute("SELECT max(id) FROM rollups").fetchone()[0] or 0
    oldest_record = db.execute("SELECT min(id) FROM records").fetchone()[0] or last + 1
    missing = oldest_record - first
    rollups = paged(db, "rollups", after=newest_rollup - min(missing, _ROLLUPS_A_WEEK))
    records = takewhile(lambda row: row["id"] <= last, paged(db, "records", after=first))
    for row in chain(rollups, records):
        if payload := unpack(row["body"]):
            yield row.get("topic", "estimate"), payload


def prune(db: Database, policy: Policy, tick: float, delivered: int) -> tuple[int, int]:
    """Returns the highest record id removed, and how many of the removed were undelivered."""
    removed = _prune_by_age(db, policy, tick)
    removed += _prune_by_size(db, policy, tick, delivered)
    undelivered = sum(number > delivered for number in removed)
    return max(removed, default=0), undelivered


def _prune_by_age(db: Database, policy: Policy, tick: float) -> list[int]:
    """Returns the ids of the records removed."""
    removed = []
    ages = {"readings": policy.readings_days, "records": policy.outbox_days, "rollups": policy.rollup_days}
    for table, days in ages.items():
        before = tick - days * DAY
        # Waiting until some are well past their age makes fewer writes and fuller roll-ups.
        grace = min(_LONGEST_GRACE, days * DAY / 10)
        if not _oldest_ids(db, table, before - grace):
            continue
        for _ in range(_MOST_BATCHES):
            ids = _oldest_ids(db, table, before)
            if not ids:
                break
            removed += _remove(db, policy, table, ids)
    return removed


def _prune_by_size(db: Database, policy: Policy, tick: float, delivered: int) -> list[int]:
    """Returns the ids of the records removed."""
    removed = []
    cheapest_first = (("readings", _ANY_ID), ("records", delivered), ("rollups", _ANY_ID), ("records", _ANY_ID))
    for _ in range(_MOST_BATCHES):
        if used_bytes(db) <= _FULL * policy.max_bytes:
            break
        for table, up_to in cheapest_first:
            if ids := _oldest_ids(db, table, tick - _YOUNGEST_REMOVED, up_to=up_to):
                removed += _remove(db, policy, table, ids)
                break
        else:
            break  # nothing is left that may be removed
    return removed


def _oldest_ids(db: Database, table: str, before: float, *, up_to: int = _ANY_ID) -> list[int]:
    """At most one batch, of rows from before that tick."""
    rows = db.table(table).rows_where(select="id, tick", order_by="id", limit=_ROWS_PER_BATCH)
    return [row["id"] for row in rows if row["tick"] < before and row["id"] <= up_to]


def _remove(db: Database, policy: Policy, table: str, ids: list[int]) -> list[int]:
    """Remove every row up to the last of these. Returns those of the ids that are of records."""
    newest = max(ids)
    if table == "records":
        _roll_up_records(db, policy, newest)
    db.table(table).delete_where("id <= ?", [newest])
    return ids if table == "records" else []


def _roll_up_records(db: Database, policy: Policy, newest: int) -> None:
    rows = list(db.table("records").rows_where("id <= ? AND topic = 'estimate'", [newest]))
    payloads = [unpack(row["body"]) for row in rows]
    longer = policy.roll_up([payload for payload in payloads if payload])
    db.table("rollups").insert_all({"tick": rows[-1]["tick"], "body": zlib.compress(each)} for each in longer)


def prune_metered(db: Database) -> None:
    """Keep each metered line's newest days by count, so that a wrong clock cannot empty it."""
    table = db.table("history")
    marks = [LINE_MARK, chr(ord(LINE_MARK) + 1)]  # the names that begin with the mark lie between these
    for row in list(table.rows_where("series >= ? AND series < ?", marks, select="DISTINCT series")):
        series = row["series"]
        surplus = list(table.rows_where("series = ?", [series], order_by="day DESC", limit=1, offset=METERED_DAYS))
        if surplus:
            table.delete_where("series = ? AND day <= ?", [series, surplus[0]["day"]])


def used_bytes(db: Database) -> int:
    query = (
        "SELECT (page_count - freelist_count) * page_size "
        "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    )
    return int(db.execute(query).fetchone()[0])
