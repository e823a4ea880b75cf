"""The clock is passed in, so that tests can run weeks in seconds. Schedules use only its monotonic side."""

import ctypes
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from agent.quality import Flag

EARLIEST = 1_767_225_600.0  # 2026-01-01, before the first release
LARGEST_DRIFT = 2.0  # seconds between two looks; more is a step
LEAST_BEHIND = 60.0  # seconds before the last run's time, from which the clock is in doubt
ASK_TIME_SERVICE_EVERY = 30.0  # seconds
_TIMESYNC = Path("/run/systemd/timesync")
_OTHER_SERVICES = [Path(path) for path in ("/usr/sbin/chronyd", "/usr/sbin/ntpd")]
_UNKNOWN_ERROR = 16_000_000  # microseconds


def _synchronised() -> bool | None:
    """None where no time service is known to run, so that a clock which is kept in another way raises no doubt."""
    if _TIMESYNC.is_dir():
        return (_TIMESYNC / "synchronized").exists()
    if any(path.exists() for path in _OTHER_SERVICES):
        return kernel_is_synchronised()
    return None


class _Timex(ctypes.Structure):
    """The start of `struct timex`, in adjtimex(2), and room for the rest."""

    _fields_ = (
        ("modes", ctypes.c_int),
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("rest", ctypes.c_char * 256),
    )


def kernel_is_synchronised() -> bool | None:
    """As `timedatectl` judges it. With no mode set, the call only reads."""
    state = _Timex()
    adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)
    if adjtimex is None or adjtimex(ctypes.byref(state)) < 0:
        return None
    return bool(state.maxerror < _UNKNOWN_ERROR)


@dataclass(frozen=True)
class Clock:
    wall: Callable[[], float] = time.time
    monotonic: Callable[[], float] = time.monotonic
    synchronised: Callable[[], bool | None] = _synchronised


class ClockWatch:
    """Says what is doubtful about a wall time."""

    def __init__(self, clock: Clock, last_run: float) -> None:
        self._clock = clock
        self._last_run = last_run
        self._offset = clock.wall() - clock.monotonic()
        self._asked = -math.inf
        self._synchronised = clock.synchronised()
        self.doubts: tuple[Flag, ...] = ()
        self.look(clock.wall(), clock.monotonic())

    def look(self, wall: float, monotonic: float) -> tuple[Flag, ...]:
        """The lasting doubts, with 'clock-stepped' if the clock has jumped since the last look."""
        stepped = abs(wall - monotonic - self._offset) > LARGEST_DRIFT
        self._offset = wall - monotonic
        if stepped or monotonic - self._asked > ASK_TIME_SERVICE_EVERY:
            self._asked = monotonic
            self._synchronised = self._clock.synchronised()
        if stepped or self._synchronised:
            self._last_run = 0.0  # the clock has been set since, so the last run's may have been the wrong one
        self.doubts = self._doubts_about(wall)
        if stepped:
            return (*self.doubts, Flag.CLOCK_STEPPED)
        return self.doubts

    def _doubts_about(self, wall: float) -> tuple[Flag, ...]:
        if wall < EARLIEST:
            return (Flag.CLOCK_UNSET,)
        if wall < self._last_run - LEAST_BEHIND:
            return (Flag.CLOCK_BEHIND,)
        if self._synchronised is False:
            return (Flag.CLOCK_UNSYNCHRONISED,)
        return ()
