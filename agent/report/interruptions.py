"""Times without supply."""

from collections.abc import Iterable
from typing import NamedTuple


class Interruption(NamedTuple):
    """It lies between `start` and `end`, which are those of the steps or records that show it."""

    start: float
    end: float
    seconds: float
    columns: frozenset[int]  # of the points that had no supply


def joined(parts: Iterable[Interruption]) -> list[Interruption]:
    """In order, with those that touch made one."""
    found: list[Interruption] = []
    for part in sorted(parts, key=lambda part: part.start):
        if found and part.start <= found[-1].end + 1:
            last = found.pop()
            part = Interruption(
                last.start, max(last.end, part.end), last.seconds + part.seconds, last.columns | part.columns
            )
        found.append(part)
    return found
