"""Keep the database within its ages and its size, a small batch at a time. Imported load history is never removed."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from agent.loads.history import DAY, line_series
from agent.storage.library import Database
from agent.storage.readings import paged

METERED_DAYS = 400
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
    for table, topic in (("rollups", "'estimate'"), ("records", "topic")):
        for name, body in paged(db, table, f"{topic}, body"):
            if name == "estimate" and (payload := unpack(body)):
                yield payload


def prune(db: Database, policy: Policy, tick: float, delivered: int) -> tuple[int, int]:
    """Returns the highest record id removed, and how many of the removed were undelivered."""
    last = lost = 0

    def oldest(table: str, before: float, up_to: int = 2**62) -> list[int]:
        rows = db.execute(f"SELECT id, tick FROM {table} ORDER BY id LIMIT {_BATCH}")
        return [number for number, then in rows if then < before and number <= up_to]

    def remove(table: str, ids: list[int]) -> bool:
        nonlocal last, lost
        if ids and table == "records":
            rows = db.execute(
                "SELECT tick, body FROM records WHERE id <= ? AND topic = 'estimate'", ids[-1:]
            ).fetchall()
            for payload in policy.roll_up([payload for _, body in rows if (payload := unpack(body))]):
                db.execute("INSERT INTO rollups VALUES (NULL, ?, ?)", [rows[-1][0], zlib.compress(payload)])
            last, lost = ids[-1], lost + sum(number > delivered for number in ids)
        if ids:
            db.execute(f"DELETE FROM {table} WHERE id <= ?", ids[-1:])
        return bool(ids)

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
    start = line_series("", 0)[0]
    query = "SELECT DISTINCT series FROM history WHERE series >= ? AND series < ?"
    for (series,) in db.execute(query, [start, chr(ord(start) + 1)]).fetchall():
        db.execute(
            "DELETE FROM history WHERE series = :s AND day <= "
            "(SELECT day FROM history WHERE series = :s ORDER BY day DESC LIMIT 1 OFFSET :n)",
            {"s": series, "n": METERED_DAYS},
        )


def used_bytes(db: Database) -> int:
    query = "SELECT (page_count - freelist_count) * page_size "
    query += "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(db.execute(query).fetchone()[0])
