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
_BATCH = 30
_MOST_BATCHES = 10  # per commit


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
    first = last - most * 5 // 4
    newest_rollup = db.execute("SELECT max(id) FROM rollups").fetchone()[0] or 0
    missing = (db.execute("SELECT min(id) FROM records").fetchone()[0] or last + 1) - first
    rollups = paged(db, "rollups", newest_rollup - min(missing, _ROLLUPS_A_WEEK))
    for row in chain(rollups, takewhile(lambda row: row["id"] <= last, paged(db, "records", first))):
        if payload := unpack(row["body"]):
            yield row.get("topic", "estimate"), payload


def prune(db: Database, policy: Policy, tick: float, delivered: int) -> tuple[int, int]:
    """Returns the highest record id removed, and how many of the removed were undelivered."""
    last = lost = 0

    def oldest(table: str, before: float, up_to: int = 2**62) -> list[int]:
        rows = db.table(table).rows_where(select="id, tick", order_by="id", limit=_BATCH)
        return [row["id"] for row in rows if row["tick"] < before and row["id"] <= up_to]

    def remove(table: str, ids: list[int]) -> bool:
        nonlocal last, lost
        if not ids:
            return False
        newest = max(ids)
        if table == "records":
            rows = list(db.table(table).rows_where("id <= ? AND topic = 'estimate'", [newest]))
            longer = policy.roll_up([payload for row in rows if (payload := unpack(row["body"]))])
            db.table("rollups").insert_all({"tick": rows[-1]["tick"], "body": zlib.compress(each)} for each in longer)
            last = newest
            lost = lost + sum(number > delivered for number in ids)
        db.table(table).delete_where("id <= ?", [newest])
        return True

    ages = {"readings": policy.readings_days, "records": policy.outbox_days, "rollups": policy.rollup_days}
    for table, days in ages.items():
        before = tick - days * DAY
        # Waiting until some are well past their age makes fewer writes and fuller roll-ups.
        if oldest(table, before - min(1800, days * DAY / 10)):
            for _ in range(_MOST_BATCHES):
                if not remove(table, oldest(table, before)):
                    break
    for _ in range(_MOST_BATCHES):
        if used_bytes(db) <= 0.9 * policy.max_bytes:
            break
        cheapest_first = (("readings", 2**62), ("records", delivered), ("rollups", 2**62), ("records", 2**62))
        if not any(remove(table, oldest(table, tick - 600, up_to)) for table, up_to in cheapest_first):
            break
    return last, lost


def prune_metered(db: Database) -> None:
    """Keep each metered line's newest days by count, so that a wrong clock cannot empty it."""
    table = db.table("history")
    marks = [LINE_MARK, chr(ord(LINE_MARK) + 1)]
    for row in list(table.rows_where("series >= ? AND series < ?", marks, select="DISTINCT series")):
        series = row["series"]
        for newest_to_go in list(
            table.rows_where("series = ?", [series], order_by="day DESC", limit=1, offset=METERED_DAYS)
        ):
            table.delete_where("series = ? AND day <= ?", [series, newest_to_go["day"]])


def used_bytes(db: Database) -> int:
    query = "SELECT (page_count - freelist_count) * page_size "
    query += "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(db.execute(query).fetchone()[0])
