"""Readings over a period, as a replay takes them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from math import isnan

import numpy as np

from agent.arrays import Reals
from agent.measurements.reading import NOTHING, Remote
from agent.measurements.signals import Place


@dataclass(frozen=True)
class Readings:
    """The transformer meter's readings."""

    times: Reals = field(repr=False)  # UTC seconds, rising
    values: Reals = field(repr=False)  # (times, CHANNELS)
    zone: tzinfo = UTC  # in which times without an offset were read
    notes: tuple[str, ...] = ()  # what the reader has to say about the file

    @property
    def interval(self) -> float:
        gaps = np.sort(np.diff(self.times))
        return float(gaps[len(gaps) // 2]) if len(gaps) else 60.0


@dataclass(frozen=True)
class Sensors:
    """Measurements from other places."""

    places: tuple[Place, ...]
    times: Reals = field(repr=False)
    values: Reals = field(repr=False)  # (times, columns)
    columns: tuple[tuple[str, int], ...] = field(repr=False)  # the place and channel of each

    def arrivals(self, steps: Reals) -> Iterator[list[Remote]]:
        """For the time of each step, each place's newest row since the step before."""
        first = 0
        for step, stop in zip(steps.tolist(), np.searchsorted(self.times, steps, "right").tolist(), strict=True):
            due: dict[str, Remote] = {}
            for time, row in zip(self.times[first:stop].tolist(), self.values[first:stop], strict=True):
                due |= {name: Remote(name, values, step - time) for name, values in self._by_place(row).items()}
            yield list(due.values())
            first = stop

    def _by_place(self, row: Reals) -> dict[str, list[float]]:
        readings: dict[str, list[float]] = {}
        for (name, channel), value in zip(self.columns, row.tolist(), strict=True):
            if not isnan(value):
                readings.setdefault(name, list(NOTHING))[channel] = value
        return readings
