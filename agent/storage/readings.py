"""Raw readings, packed so that a minute of them is one row."""

from array import array
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sqlite_utils import Database

from agent.arrays import Reals
from agent.measurements.reading import CHANNELS, Reading

NamedRow = Mapping[str, Any]  # of a table, by column
_WIDTH = 1 + len(CHANNELS)  # numbers in one reading: its time, and its values
MOST_WAITING = 3600 * _WIDTH  # per place, while commits fail
_DROPPED_AT_ONCE = 60 * _WIDTH  # the oldest, past that
_LARGEST_FLOAT32 = 1e38
_TIME_BYTES = 8  # float64
_VALUE_BYTES = 4  # float32
_ROWS_PER_PAGE = 100


class ReadingBuffer:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], array[float]] = {}  # by place and clock flags

    def add(self, place: str, time: float, reading: Reading, flags: str) -> None:
        rows = self._rows.setdefault((place, flags), array("d"))
        rows.append(time)
        rows.extend(reading)
        if len(rows) > MOST_WAITING:
            del rows[:_DROPPED_AT_ONCE]

    def write(self, db: Database, tick: float) -> None:
        rows = []
        for (place, flags), waiting in self._rows.items():
            readings = np.array(waiting).reshape(-1, _WIDTH)
            times = readings[:, 0]
            values = readings[:, 1:]
            used = np.flatnonzero(np.isfinite(values).any(axis=0))
            kept = values[:, used].clip(-_LARGEST_FLOAT32, _LARGEST_FLOAT32)
            data = times.astype("<f8").tobytes() + kept.astype("<f4").tobytes()
            channels = " ".join(CHANNELS[k] for k in used)
            rows.append({"tick": tick, "place": place, "channels": channels, "flags": flags, "data": data})
        db.table("readings").insert_all(rows)

    def clear(self) -> None:
        self._rows = {}


def paged(db: Database, table: str, *, after: int = 0) -> Iterator[NamedRow]:
    """Rows in short reads, since a long one would keep the gateway from checkpointing its WAL."""
    while rows := list(db.table(table).rows_where("id > ?", [after], order_by="id", limit=_ROWS_PER_PAGE)):
        after = rows[-1]["id"]
        yield from rows


def stored_channels(db: Database, place: str) -> set[str]:
    rows = db.table("readings").rows_where("place = ?", [place], select="DISTINCT channels")
    return {channel for row in rows for channel in row["channels"].split()}


def stored_readings(db: Database) -> Iterator[tuple[str, str, Reals, Reals]]:
    """Batches in the order they were taken: the place, clock flags, times, and values by CHANNELS."""
    for row in paged(db, "readings"):
        data = row["data"]
        used = [CHANNELS.index(name) for name in row["channels"].split()]
        count = len(data) // (_TIME_BYTES + _VALUE_BYTES * len(used))
        times = np.frombuffer(data, "<f8", count)
        values = np.full((count, len(CHANNELS)), np.nan)
        values[:, used] = np.frombuffer(data, "<f4", offset=_TIME_BYTES * count).reshape(count, len(used))
        yield row["place"], row["flags"], times, values
