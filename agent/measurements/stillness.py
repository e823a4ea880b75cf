"""Find channels that have stopped moving. Some loggers hold a value for an hour, so each has its own measure."""

from itertools import compress
from math import isnan
from operator import eq
from typing import NamedTuple

from agent.measurements.reading import CHANNELS, NOTHING, Reading


class _Run(NamedTuple):
    """Readings in a row with the same value."""

    since: float
    readings: int


class Stillness:
    def __init__(self) -> None:
        self._last: Reading = NOTHING
        self._runs: dict[int, _Run] = {}  # by channel
        self._longest = [1] * len(CHANNELS)  # the longest run that is usual for each
        self._readings = 0

    def frozen(self, time: float, reading: Reading) -> list[int]:
        """The channels that are frozen. A zero never is: an idle phase gives zeros for hours."""
        same = [k for k in compress(range(len(CHANNELS)), map(eq, reading, self._last)) if reading[k]]
        self._last = reading
        self._readings += 1
        if not same and not self._runs:
            return []
        going_on = {channel: self._runs.pop(channel, _Run(time, 1)) for channel in same}
        for channel, ended in self._runs.items():
            self._longest[channel] = max(self._longest[channel], min(ended.readings, self._longest[channel] + 3))
        self._runs = runs = {channel: _Run(run.since, run.readings + 1) for channel, run in going_on.items()}
        whole = len(same) >= 4 and len(same) == sum(value != 0 for value in reading if not isnan(value))
        if whole and all(time - run.since >= 300 and run.readings >= 5 for run in runs.values()):
            return same
        return [channel for channel, run in runs.items() if self._too_long(channel, time - run.since, run.readings)]

    def _too_long(self, channel: int, seconds: float, readings: int) -> bool:
        lively = self._readings - readings >= 100 and self._longest[channel] <= 5
        unusual = lively and readings > 10 * self._longest[channel] and seconds >= 600
        return readings >= 10 and (unusual or seconds >= 7200)
