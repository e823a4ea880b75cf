"""The clock is passed in, so that tests can run weeks in seconds. Schedules use only its monotonic side."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

EARLIEST = 1_767_225_600.0  # 2026-01-01, before the first release
LARGEST_DRIFT = 2.0  # seconds between two looks; more is a step
_TIMESYNC = Path("/run/systemd/timesync")


def _synchronised() -> bool | None:
    """What systemd-timesyncd says, where it runs."""
    return (_TIMESYNC / "synchronized").exists() if _TIMESYNC.is_dir() else None


@dataclass(frozen=True)
class Clock:
    wall: Callable[[], float] = time.time
    monotonic: Callable[[], float] = time.monotonic
    synchronised: Callable[[], bool | None] = _synchronised


class ClockWatch:
    """Says what is doubtful about a wall time."""

    def __init__(self, clock: Clock, last_run: float) -> None:
        self._clock, self._last_run = clock, last_run
        self._offset = clock.wall() - clock.monotonic()
        self._asked, self._synchronised = -1e9, clock.synchronised()
        self.doubts: tuple[str, ...] = ()
        self.look(clock.wall(), clock.monotonic())

    def look(self, wall: float, monotonic: float) -> tuple[str, ...]:
        """The lasting doubts, with 'clock-stepped' if the clock has jumped since the last look."""
        stepped = abs(wall - monotonic - self._offset) > LARGEST_DRIFT
        self._offset = wall - monotonic
        if stepped or monotonic - self._asked > 30:
            self._asked, self._synchronised = monotonic, self._clock.synchronised()
        if stepped or self._synchronised:
            self._last_run = 0.0  # the clock has been set since, so the last run's may have been the wrong one
        if wall < EARLIEST:
            self.doubts = ("clock-unset",)
        elif wall < self._last_run - 60:
            self.doubts = ("clock-behind",)
        else:
            self.doubts = ("clock-unsynchronised",) if self._synchronised is False else ()
        return (*self.doubts, "clock-stepped") if stepped else self.doubts
