"""The last day and week of the voltage at each watched point, and of the transformer's currents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.loads.history import DAY, HOUR
from agent.messaging.payloads import EstimateMessage
from agent.monitoring.records import TEN_MINUTES, phase_loads, share_without_supply
from agent.network.linear import Point

WEEK = 7 * DAY
RECENT_RECORDS = 60


class Span(NamedTuple):
    """What is not known is NaN. A record with an interruption gives that point only its highest voltage."""

    start: float
    seconds: float  # with live estimates
    lowest: Reals  # volts, by point
    mean: Reals
    highest: Reals
    sd: Reals
    off: Reals  # seconds without supply
    amperes: Reals  # the mean, by conductor
    peak_amperes: Reals

    @classmethod
    def of(cls, record: EstimateMessage, points: Sequence[Point], conductors: Sequence[int]) -> "Span":
        """The record may be from before a change of the network."""
        volts = {(at.bus, at.phase): (at.lowest, at.mean, at.highest, at.sd) for at in record.voltages}
        by_point = [volts.get(point, (np.nan,) * 4) for point in points]
        lowest, mean, highest, sd = np.array(by_point, np.float32).T
        off = np.nan_to_num(share_without_supply(lowest, mean, highest, record.readings)) * record.valid_seconds
        for values in (lowest, mean, sd):
            values[off > 0] = np.nan

        loads = {load.phase: (load.mean_amperes, load.peak_amperes) for load in phase_loads(record)}
        by_conductor = [loads.get(phase, (np.nan,) * 2) for phase in conductors]
        amperes, peak_amperes = np.array(by_conductor, np.float32).T
        return cls(
            record.start.timestamp(), record.valid_seconds, lowest, mean, highest, sd, off, amperes, peak_amperes
        )

    def joined(self, later: "Span") -> "Span":
        def mean(old: Reals, new: Reals) -> Reals:
            both = old + (new - old) * (later.seconds / (self.seconds + later.seconds))
            return np.where(np.isnan(both), np.fmax(old, new), both)

        return Span(
            start=self.start,
            seconds=self.seconds + later.seconds,
            lowest=np.fmin(self.lowest, later.lowest),
            mean=mean(self.mean, later.mean),
            highest=np.fmax(self.highest, later.highest),
            sd=mean(self.sd, later.sd),
            off=self.off + later.off,
            amperes=mean(self.amperes, later.amperes),
            peak_amperes=np.fmax(self.peak_amperes, later.peak_amperes),
        )


class Trend(NamedTuple):
    """The latest records as they are, ten-minute cells for a day, and hours for a week.

    Each is in the order of arrival, and the first to come is the first to go. So a clock that jumps erases nothing.
    """

    recent: tuple[Span, ...] = ()
    ten_minutes: tuple[Span, ...] = ()
    hours: tuple[Span, ...] = ()

    def added(self, span: Span) -> "Trend":
        recent = (*self.recent, span)[-RECENT_RECORDS:]
        return Trend(recent, _into(self.ten_minutes, span, TEN_MINUTES, DAY), _into(self.hours, span, HOUR, WEEK))

    def day(self, now: float) -> list[Span]:
        recent = _between(self.recent, now - HOUR, now)
        last_cell = recent[0].start - TEN_MINUTES if recent else now
        return _between(self.ten_minutes, now - DAY, last_cell) + recent

    def week(self, now: float) -> list[Span]:
        return _between(self.hours, now - WEEK, now)


def _between(spans: Sequence[Span], first: float, last: float) -> list[Span]:
    return sorted((span for span in spans if first <= span.start <= last), key=lambda span: span.start)


def _into(cells: tuple[Span, ...], span: Span, seconds: int, kept_for: int) -> tuple[Span, ...]:
    """Join the span to its cell of `seconds`, or add that cell."""
    cell = span._replace(start=span.start // seconds * seconds)
    for k in reversed(range(len(cells))):
        if cells[k].start == cell.start:
            return (*cells[:k], cells[k].joined(cell), *cells[k + 1 :])
    most = kept_for // seconds + 1
    return (*cells, cell)[-most:]
