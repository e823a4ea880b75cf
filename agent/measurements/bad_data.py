"""Refuse a single value that is suspect, or that has stopped moving, without ever locking a real change out."""

import math
from collections.abc import Collection, Hashable, Mapping
from itertools import compress
from operator import eq
from typing import NamedTuple

from agent.measurements.reading import CHANNELS, NOTHING, Reading

BELIEVED_AFTER = 3  # readings
GATE = 5.0  # standard deviations, equation 14
#: Loads have heavy tails: a kettle at night breaks any gate. So a gate is never narrower than these.
LEAST_VOLTAGE_GATE = 0.06  # of nominal voltage
LEAST_CURRENT_GATE = 30.0  # amperes
SIZE_KEPT = 0.999  # at each reading

# A whole reading is frozen when at least this many channels have stood for this long.
FROZEN_CHANNELS = 4
FROZEN_READING_SECONDS = 300.0
FROZEN_READING_COUNT = 5
# One channel is frozen after this long, or sooner if it is usually lively.
FROZEN_CHANNEL_SECONDS = 7200.0
FROZEN_LIVELY_SECONDS = 600.0
FROZEN_CHANNEL_COUNT = 10


class Gate(NamedTuple):
    """Equation 14: an innovation over five standard deviations is refused, but only twice in a row."""

    outside: Mapping[str, int] = {}  # by channel: how many of its innovations in a row have been too large

    def after(self, channel: str, innovation: float, variance: float, least_gate: float) -> "Gate":
        """The gate once it has seen one more innovation."""
        width = max(GATE * math.sqrt(abs(variance)), least_gate)
        if abs(innovation) > width:
            return Gate({**self.outside, channel: self.outside.get(channel, 0) + 1})
        if channel in self.outside:
            return Gate({other: count for other, count in self.outside.items() if other != channel})
        return self

    def refuses(self, channel: str) -> bool:
        """Whether it refuses the last innovation that it has seen of a channel."""
        return 0 < self.outside.get(channel, 0) < BELIEVED_AFTER


class Patience:
    """The same for any other suspicion: it refuses a suspect value twice, and believes the third."""

    def __init__(self) -> None:
        self._refusals: dict[Hashable, int] = {}

    def refuses(self, key: Hashable, *, suspect: bool) -> bool:
        if not suspect:
            self._refusals.pop(key, None)
            return False
        self._refusals[key] = self._refusals.get(key, 0) + 1
        return self._refusals[key] < BELIEVED_AFTER

    def forget(self) -> None:
        self._refusals.clear()


class RecentPeak:
    """How large a measured current has lately been, so that thresholds can follow it."""

    def __init__(self) -> None:
        self.amperes = 0.0

    def note(self, amperes: float) -> None:
        """One wild value can at most double it."""
        believed = min(amperes, 2 * self.amperes + LEAST_CURRENT_GATE)
        self.amperes = max(self.amperes * SIZE_KEPT, believed)


class _Run(NamedTuple):
    """Readings in a row with the same value."""

    since: float
    readings: int


class FrozenWatch:
    """Finds channels that have stopped moving. Some loggers hold a value for an hour, so each has its own measure."""

    def __init__(self, *, may_rest: Collection[int] = ()) -> None:
        """A channel that `may_rest`, such as one home's power, can be lively for hours and then steady."""
        self._may_rest = may_rest
        self._last: Reading = NOTHING
        self._runs: dict[int, _Run] = {}  # by channel
        self._longest = [1] * len(CHANNELS)  # the longest run that is usual for each
        self._readings = 0

    def frozen(self, time: float, reading: Reading) -> list[int]:
        """The channels that are frozen. A zero never is: an idle phase gives zeros for hours."""
        unchanged = compress(range(len(CHANNELS)), map(eq, reading, self._last))
        same = [channel for channel in unchanged if reading[channel]]
        self._last = reading
        self._readings += 1
        if not same and not self._runs:
            return []
        self._follow_runs(time, same)
        if self._is_all_frozen(time, reading):
            return same
        return [channel for channel, run in self._runs.items() if self._is_too_long(channel, run, time)]

    def _follow_runs(self, time: float, same: list[int]) -> None:
        going_on = {}
        for channel in same:
            since, readings = self._runs.pop(channel, (time, 1))
            going_on[channel] = _Run(since, readings + 1)
        for channel, ended in self._runs.items():
            longest = self._longest[channel]
            self._longest[channel] = max(longest, min(ended.readings, longest + 3))
        self._runs = going_on

    def _is_all_frozen(self, time: float, reading: Reading) -> bool:
        if len(self._runs) < FROZEN_CHANNELS:
            return False
        if len(self._runs) != sum(value != 0 for value in reading if not math.isnan(value)):
            return False
        return all(
            time - run.since >= FROZEN_READING_SECONDS and run.readings >= FROZEN_READING_COUNT
            for run in self._runs.values()
        )

    def _is_too_long(self, channel: int, run: _Run, time: float) -> bool:
        if run.readings < FROZEN_CHANNEL_COUNT:
            return False
        longest = self._longest[channel]
        is_lively = self._readings - run.readings >= 100 and longest <= 5 and channel not in self._may_rest
        if is_lively and run.readings > 10 * longest:
            return time - run.since >= FROZEN_LIVELY_SECONDS
        return time - run.since >= FROZEN_CHANNEL_SECONDS
