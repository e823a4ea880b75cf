"""Each collector of one database holds the lease on a number.

The number names a session at the broker, which outlives the collector. The table `seats` says who had each number
last, and a lock says whether that collector is still running.
"""

import time
from dataclasses import dataclass, field

from agent.fleet.database import Sql

LEASE_WAIT = 2.0  # seconds; a collector that has been killed takes a moment to let go
LEASE_TRIES = 20  # within that time
LEASE_CHECK_INTERVAL = 2.0  # seconds


@dataclass(kw_only=True)
class Lease:
    number: int
    holder: str  # the collector's machine and its page's address, which no other running collector can have
    shares: bool  # whether the broker shares the records out between it and others
    is_locked: bool = False
    check_at: float = 0.0  # on the monotonic clock
    absent: list[str] = field(default_factory=list)  # `absent_collectors`, as of the last check

    def register(self, db: Sql) -> None:
        """In a database that has just been opened. The next check makes sure of the lock."""
        db.run(
            """INSERT INTO seats (number, holder, shares) VALUES (?, ?, ?)
            ON CONFLICT (number) DO UPDATE SET holder = excluded.holder, shares = excluded.shares""",
            self.number,
            self.holder,
            int(self.shares),
        )
        self.is_locked = False

    def tend(self, db: Sql) -> None:
        """Now and then, take the lock if it is not held yet, and look for collectors that have stopped."""
        if time.monotonic() < self.check_at:
            return
        db.check()
        if not self.is_locked:
            self.is_locked = db.try_lease(self.number)
        self.absent = absent_collectors(db, self.number)
        self.check_at = time.monotonic() + LEASE_CHECK_INTERVAL


def take_lease(db: Sql, holder: str, *, shares: bool) -> Lease:
    """On the number that this holder had before, or else on the lowest that is free.

    Its old number is its own even while the database believes that the collector before it is alive, as after a
    power cut.
    """
    number = db.run("SELECT min(number) FROM seats WHERE holder = ?", holder)[0][0]
    if number:
        db.try_lease(number)
    else:
        number = 1
        while not _wait_for_lock(db, number):
            number += 1
    lease = Lease(number=int(number), holder=holder, shares=shares)
    lease.register(db)
    return lease


def _wait_for_lock(db: Sql, number: int) -> bool:
    for _ in range(LEASE_TRIES):
        if db.try_lease(number):
            return True
        time.sleep(LEASE_WAIT / LEASE_TRIES)
    return False


def absent_collectors(db: Sql, own_number: int) -> list[str]:
    """In words, the collectors for which the broker sets records aside while nobody takes them."""
    sharing = db.run("SELECT number, holder FROM seats WHERE shares = 1 AND number <> ? ORDER BY number", own_number)
    return [
        f"collector {number} ({holder}) shares the records but is not running, so its part waits at the broker"
        for number, holder in sharing
        if not db.is_leased(number)
    ]
