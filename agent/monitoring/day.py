"""The last day's lowest, mean and highest voltage at each watched point."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.messaging.payloads import EstimateMessage
from agent.monitoring.records import TEN_MINUTES, Period
from agent.network.linear import Point

DAY = 86_400
RECENT_PERIODS = 60


class Span(NamedTuple):
    start: float
    lowest: Reals
    mean: Reals
    highest: Reals


class Day(NamedTuple):
    """The latest periods as they are, and ten-minute cells for the whole day."""

    recent: tuple[Span, ...] = ()
    cells: tuple[Span, ...] = ()

    def spans(self, since: float) -> list[Span]:
        older = [cell for cell in self.cells if cell.start + TEN_MINUTES <= self.recent[0].start]
        return [span for span in (*older, *self.recent) if span.start >= since]


class DayMemory:
    def __init__(self) -> None:
        self.day = Day()
        self._in_last_cell = 0

    def recall(self, records: Iterable[EstimateMessage], points: Sequence[Point], now: float) -> None:
        """Take up the stored records of the last day, if they are of the same points."""
        for record in records:
            same_points = [(point.bus, point.phase) for point in record.voltages] == points
            if same_points and record.valid_seconds and 0 <= now - record.start.timestamp() <= DAY:
                ranges = [(point.lowest, point.mean, point.highest) for point in record.voltages]
                self._add(Span(record.start.timestamp(), *np.array(ranges, np.float32).T))

    def add_period(self, period: Period) -> None:
        if not period.stale:
            ranges = [period.lowest, period.total / period.count, period.highest]
            self._add(Span(period.start, *np.array(ranges, np.float32)))

    def _add(self, span: Span) -> None:
        went_back = self.day.recent and span.start < self.day.recent[-1].start
        recent, cells = map(list, Day() if went_back else self.day)
        cell = span._replace(start=span.start // TEN_MINUTES * TEN_MINUTES)
        if cells and cells[-1].start == cell.start:
            old, self._in_last_cell = cells.pop(), self._in_last_cell + 1
            mean = old.mean + (span.mean - old.mean) / self._in_last_cell
            cell = Span(cell.start, np.minimum(old.lowest, span.lowest), mean, np.maximum(old.highest, span.highest))
        else:
            self._in_last_cell = 1
        self.day = Day((*recent, span)[-RECENT_PERIODS:], (*cells, cell)[-DAY // TEN_MINUTES :])
