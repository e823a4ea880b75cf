"""Collectors of one database are numbered. The number names a session at the broker, which outlives the collector."""

import itertools
import time

from agent.fleet.database import Sql

PATIENCE = 2.0  # seconds; a collector that has been killed takes a moment to let go


def take_seat(db: Sql, holder: str, shares: bool) -> int:
    """The one that it had before, or else the lowest that is free.

    `holder` is its machine and its page's address, which no other running collector can have. So its old seat is
    its own even while the database believes that the collector before it is alive, as after a power cut.
    """
    if own := db.run("SELECT min(number) FROM seats WHERE holder = ?", holder)[0][0]:
        db.try_seat(number := own)
    else:
        number = next(number for number in itertools.count(1) if _wait_for(db, number))
    record(db, number, holder, shares)
    return int(number)


def record(db: Sql, number: int, holder: str, shares: bool) -> None:
    replace = "ON CONFLICT (number) DO UPDATE SET holder = excluded.holder, shares = excluded.shares"
    db.run(f"INSERT INTO seats VALUES (?, ?, ?) {replace}", number, holder, int(shares))


def _wait_for(db: Sql, number: int) -> bool:
    for _ in range(20):
        if db.try_seat(number):
            return True
        time.sleep(PATIENCE / 20)
    return False


def absent(db: Sql, own: int) -> list[str]:
    """In words, the collectors for which the broker sets records aside while nobody takes them."""
    sharing = db.run("SELECT number, holder FROM seats WHERE shares = 1 AND number <> ? ORDER BY number", own)
    return [
        f"collector {number} ({holder}) shares the records but is not running, so its part waits at the broker"
        for number, holder in sharing
        if not db.is_taken(number)
    ]
