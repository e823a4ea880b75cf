"""Measurements over time.

A replay takes its readings a part at a time, since they may be on disk. A live run keeps only the recent past.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from functools import cached_property
from math import inf, isnan
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from agent.arrays import Reals
from agent.measurements.reading import NOTHING, OLDEST_REMOTE, Remote
from agent.measurements.signals import Place

PART = 2**10  # rows
MOST_SAMPLED = 100  # parts
Kept = TypeVar("Kept")


class Sliced(Protocol):
    """An array, or anything else that gives one for a slice of its rows."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Reals: ...


def each_row(rows: Sliced) -> Iterator[Any]:
    """As a number, or a list of them."""
    for start in range(0, len(rows), PART):
        yield from rows[start : start + PART].tolist()


def sample(rows: Sliced) -> list[Reals]:
    """All of the rows; or, of very many, some parts that are evenly spread."""
    if len(rows) <= MOST_SAMPLED * PART:
        return [rows[:]]
    return [rows[start : start + PART] for start in range(0, len(rows), len(rows) // MOST_SAMPLED)]


def time_at(times: Sliced, row: int) -> float:
    return float(times[row : row + 1][0])


def rows_before(times: Sliced, moment: float) -> int:
    return bisect_left(range(len(times)), moment, key=lambda row: time_at(times, row))


@dataclass(frozen=True)
class Readings:
    """The transformer meter's readings."""

    times: Sliced = field(repr=False)  # UTC seconds, rising
    values: Sliced = field(repr=False)  # (times, CHANNELS)
    zone: tzinfo = UTC  # in which times without an offset were read
    notes: tuple[str, ...] = ()  # what the reader has to say about the file

    @cached_property
    def interval(self) -> float:
        gaps = np.sort(np.concatenate([np.diff(part) for part in sample(self.times)]))
        return float(gaps[len(gaps) // 2]) if len(gaps) else 60.0

    def between(self, start: float, end: float) -> "Readings":
        """In memory. The end is not included."""
        rows = slice(rows_before(self.times, start), rows_before(self.times, end))
        return replace(self, times=self.times[rows], values=self.values[rows])


@dataclass(frozen=True)
class Sensors:
    """Measurements from other places."""

    places: tuple[Place, ...]
    times: Sliced = field(repr=False)
    values: Sliced = field(repr=False)  # (times, columns)
    columns: tuple[tuple[str, int], ...] = field(repr=False)  # the place and channel of each
    notes: tuple[str, ...] = ()

    def arrivals(self, steps: Iterable[float]) -> Iterator[list[Remote]]:
        """For the time of each step, each place's newest row since the step before."""
        rows = zip(each_row(self.times), each_row(self.values), strict=True)
        past_the_end = (inf, NOTHING)
        time, row = next(rows, past_the_end)
        for step in steps:
            due: dict[str, Remote] = {}
            while time <= step:
                due |= {name: Remote(name, values, step - time) for name, values in self._by_place(row).items()}
                time, row = next(rows, past_the_end)
            yield list(due.values())

    def _by_place(self, row: Iterable[float]) -> dict[str, list[float]]:
        readings: dict[str, list[float]] = {}
        for (name, channel), value in zip(self.columns, row, strict=True):
            if not isnan(value):
                readings.setdefault(name, list(NOTHING))[channel] = value
        return readings


@dataclass(frozen=True)
class Recent(Generic[Kept]):
    """A short memory, to hold a late measurement against the moment when it was taken."""

    past: tuple[tuple[float, Kept], ...] = ()  # each value with its time, the oldest first

    def plus(self, clock: float, value: Kept) -> "Recent[Kept]":
        """With one more value. It keeps one a second at most."""
        if self.past and clock - self.past[-1][0] < 1:
            return self
        first = bisect_left(self.past, clock - 2 * OLDEST_REMOTE, key=lambda each: each[0])
        return Recent((*self.past[first:], (clock, value)))

    def at(self, clock: float, otherwise: Kept) -> Kept:
        """The value that held at a time."""
        for then, value in reversed(self.past):
            if then <= clock + 0.5:
                return value
        return otherwise
