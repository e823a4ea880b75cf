"""Raw readings, packed so that a minute of them is one row."""

from array import array
from collections.abc import Iterator

import numpy as np

from agent.arrays import Reals
from agent.measurements.reading import CHANNELS, Reading
from agent.storage.library import Database

_WIDTH = 1 + len(CHANNELS)
MOST_WAITING = 3600 * _WIDTH  # per place, while commits fail


class ReadingBuffer:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], array[float]] = {}

    def add(self, place: str, time: float, reading: Reading, flags: str) -> None:
        rows = self._rows.setdefault((place, flags), array("d"))
        rows.append(time)
        rows.extend(reading)
        if len(rows) > MOST_WAITING:
            del rows[: 60 * _WIDTH]

    def write(self, db: Database, tick: float) -> None:
        for (place, flags), rows in self._rows.items():
            table = np.array(rows).reshape(-1, _WIDTH)
            used = np.flatnonzero(np.isfinite(table[:, 1:]).any(axis=0))
            data = table[:, 0].astype("<f8").tobytes() + table[:, 1 + used].clip(-1e38, 1e38).astype("<f4").tobytes()
            channels = " ".join(CHANNELS[k] for k in used)
            db.execute("INSERT INTO readings VALUES (NULL, ?, ?, ?, ?, ?)", [tick, place, channels, flags, data])

    def clear(self) -> None:
        self._rows = {}


def paged(db: Database, table: str, columns: str) -> Iterator[tuple]:  # type: ignore[type-arg]
    """Rows in short reads, since a long one would keep the gateway from checkpointing its WAL."""
    last = 0
    while rows := db.execute(
        f"SELECT id, {columns} FROM {table} WHERE id > ? ORDER BY id LIMIT 100", [last]
    ).fetchall():
        last = rows[-1][0]
        yield from (row[1:] for row in rows)


def stored_readings(db: Database) -> Iterator[tuple[str, str, Reals, Reals]]:
    """Batches in the order they were taken: the place, clock flags, times, and values by CHANNELS."""
    for place, channels, flags, data in paged(db, "readings", "place, channels, flags, data"):
        used = [CHANNELS.index(name) for name in channels.split()]
        count = len(data) // (8 + 4 * len(used))
        values = np.full((count, len(CHANNELS)), np.nan)
        values[:, used] = np.frombuffer(data, "<f4", offset=8 * count).reshape(count, len(used))
        yield place, flags, np.frombuffer(data, "<f8", count), values
