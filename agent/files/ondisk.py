"""Rows of numbers in a temporary file, so that a long recording needs little memory."""

import tempfile
import weakref
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np

from agent.arrays import Reals
from agent.measurements.series import Sliced

SORTED_AT_ONCE = 2**20  # numbers that are sorted in memory
_NUMBER_BYTES = 8
Merge = Callable[[Reals], Reals]


class OnDisk:
    def __init__(self, width: int) -> None:
        self._width = width
        self._rows = 0
        self._file = tempfile.SpooledTemporaryFile(_NUMBER_BYTES * SORTED_AT_ONCE)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Reals) -> range:
        """Returns where they went."""
        self._file.seek(0, 2)
        self._file.write(rows.tobytes())
        self._rows += len(rows)
        return range(self._rows - len(rows), self._rows)

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice) -> Reals:
        start, stop, _ = rows.indices(self._rows)
        row_bytes = _NUMBER_BYTES * self._width
        self._file.seek(row_bytes * start)
        data = self._file.read(row_bytes * max(stop - start, 0))
        return np.frombuffer(data).reshape(-1, self._width)


class View:
    """What a function makes of some rows, worked out when they are asked for."""

    def __init__(self, rows: Sliced, change: Callable[[Reals], Reals]) -> None:
        self._rows = rows
        self._change = change

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice) -> Reals:
        return self._change(self._rows[rows])


def view(rows: Sliced, change: Callable[[Reals], Reals]) -> Sliced:
    """A plain array, if the rows are in memory anyway."""
    return change(rows) if isinstance(rows, np.ndarray) else View(rows, change)


def by_time(parts: Iterable[Reals], width: int, merge: Merge) -> Sliced:
    """Sort rows by their first number. `merge` takes sorted rows, and leaves one for each time.

    Each batch is sorted alone. If the batches overlap, they are then merged, a period at a time.
    """

    def in_order(rows: Reals) -> Reals:
        return merge(rows[np.argsort(rows[:, 0], kind="stable")])

    stored = OnDisk(width)
    size = max(SORTED_AT_ONCE // width, 1)
    runs = [stored.append(in_order(batch)) for batch in _batches(parts, size)]
    if len(runs) <= 1:
        return stored[:].copy()

    def time(row: int) -> float:
        return float(stored[row : row + 1][0, 0])

    if all(time(one[-1]) < time(other[0]) for one, other in pairwise(runs)):
        return stored
    # Times that are spread evenly through each run cut the whole into periods of about one batch each.
    stride = max(size // len(runs), 1)
    marks = sorted(time(row) for run in runs for row in run[::stride])
    edges = [-np.inf, *marks[:: len(runs)], np.inf]
    merged = OnDisk(width)
    for begin, end in pairwise(edges):
        pieces = []
        for run in runs:
            start = run.start + bisect_left(run, begin, key=time)
            stop = run.start + bisect_left(run, end, key=time)
            pieces.append(stored[start:stop])
        merged.append(in_order(np.concatenate(pieces)))
    return merged


def _batches(parts: Iterable[Reals], size: int) -> Iterator[Reals]:
    waiting = list[Reals]()
    count = 0
    for part in parts:
        waiting.append(part)
        count += len(part)
        if count >= size:
            yield np.concatenate(waiting)
            waiting = []
            count = 0
    if count:
        yield np.concatenate(waiting)
