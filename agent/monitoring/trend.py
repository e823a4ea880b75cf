"""The last day and week of the voltage at each watched point, and of the transformer's currents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.loads.history import DAY
from agent.messaging.payloads import EstimateMessage
from agent.monitoring.records import TEN_MINUTES, phase_loads
from agent.network.linear import Point

HOUR, WEEK = 3600, 7 * DAY
RECENT_RECORDS = 60


class Span(NamedTuple):
    """What is not known is NaN."""

    start: float
    seconds: float  # with live estimates
    lowest: Reals  # volts, by point
    mean: Reals
    highest: Reals
    sd: Reals
    amperes: Reals  # the mean, by conductor
    peak_amperes: Reals

    @classmethod
    def of(cls, record: EstimateMessage, points: Sequence[Point], conductors: Sequence[int]) -> "Span":
        """The record may be from before a change of the network."""
        volts = {(p.bus, p.phase): (p.lowest, p.mean, p.highest, p.sd) for p in record.voltages}
        amperes = {load.phase: (load.mean_amperes, load.peak_amperes) for load in phase_loads(record)}
        return cls(
            record.start.timestamp(),
            record.valid_seconds,
            *np.array([volts.get(point, (np.nan,) * 4) for point in points], np.float32).T,
            *np.array([amperes.get(phase, (np.nan,) * 2) for phase in conductors], np.float32).T,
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
            amperes=mean(self.amperes, later.amperes),
            peak_amperes=np.fmax(self.peak_amperes, later.peak_amperes),
        )


class Trend(NamedTuple):
    """The latest records as they are, ten-minute cells for a day, and hours for a week."""

    recent: tuple[Span, ...] = ()
    ten_minutes: tuple[Span, ...] = ()
    hours: tuple[Span, ...] = ()

    def added(self, span: Span) -> "Trend":
        """If the clock has gone back, what now lies in the future is forgotten."""
        recent = (*(old for old in self.recent if old.start < span.start), span)[-RECENT_RECORDS:]
        return Trend(recent, _into(self.ten_minutes, span, TEN_MINUTES, DAY), _into(self.hours, span, HOUR, WEEK))

    def day(self, now: float) -> list[Span]:
        older = [cell for cell in self.ten_minutes if cell.start + TEN_MINUTES <= self.recent[0].start]
        return [span for span in (*older, *self.recent) if span.start >= now - DAY]

    def week(self, now: float) -> list[Span]:
        return [cell for cell in self.hours if cell.start >= now - WEEK]


def _into(cells: tuple[Span, ...], span: Span, seconds: int, kept_for: int) -> tuple[Span, ...]:
    cell = span._replace(start=span.start // seconds * seconds)
    kept = [old for old in cells if cell.start - kept_for < old.start <= cell.start]
    if kept and kept[-1].start == cell.start:
        cell = kept.pop().joined(cell)
    return (*kept, cell)
