"""Where a reading begins: poll the meters on the monotonic clock, with a thread for each Modbus line.

Each `Poll`, also one that failed, is delivered to the main thread, where daemon.py hands it to the gateway.
"""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from agent.measurements.reading import TRANSFORMER
from agent.service.clock import Clock
from drivers.errors import LinkError, MeterError, NoReply
from drivers.link import Link
from drivers.meter import Meter
from drivers.wiring import Values

log = logging.getLogger(__name__)
LONGEST_REST = 30.0  # seconds that a dead unit is left alone, so that its time-outs do not take up a shared line
LONGEST_SHORT_REST = 2.0  # seconds, for the transformer's meter and for a line that is down


@dataclass(frozen=True, slots=True)
class Poll:
    name: str  # of the meter
    wall: float  # when it answered
    monotonic: float
    values: Values | None  # None if it gave none
    problem: str = ""  # why not


class _Rest(NamedTuple):
    """The time for which a meter that has not answered is left alone."""

    until: float
    seconds: float
    problem: str


def poll_meter(name: str, meter: Meter, clock: Clock) -> tuple[Poll, MeterError | None]:
    try:
        values = meter.read()
        if not values:
            raise MeterError(f"unit {meter.unit} at {meter.link.address} marks every value as invalid")
    except MeterError as error:
        return Poll(name, clock.wall(), clock.monotonic(), None, str(error)), error
    return Poll(name, clock.wall(), clock.monotonic(), values), None


class Pollers:
    def __init__(
        self, meters: dict[str, Meter], interval: float, clock: Clock, deliver: Callable[[Poll], object]
    ) -> None:
        self._interval = interval
        self._clock = clock
        self._deliver = deliver
        self._stop = threading.Event()
        self._rests: dict[str, _Rest] = {}  # by meter, so no two threads share an entry
        lines: dict[Link, dict[str, Meter]] = {}
        for name, meter in meters.items():
            lines.setdefault(meter.link, {})[name] = meter
        self._threads = [threading.Thread(target=self._run, args=line, daemon=True) for line in lines.items()]
        for thread in self._threads:
            thread.start()

    def _run(self, link: Link, meters: dict[str, Meter]) -> None:
        monotonic = self._clock.monotonic
        due = monotonic()
        while not self._stop.wait(max(due - monotonic(), 0)):
            for name, meter in meters.items():
                if self._stop.is_set():
                    break
                self._take_turn(name, meter)
            intervals_passed = (monotonic() - due) // self._interval
            due += self._interval * max(intervals_passed, 1)  # missed polls are skipped
        link.close()

    def _take_turn(self, name: str, meter: Meter) -> None:
        """A meter that does not answer is given a rest, which doubles with each failure in a row."""
        clock = self._clock
        rest = self._rests.get(name)
        if rest and clock.monotonic() < rest.until:
            self._deliver(Poll(name, clock.wall(), clock.monotonic(), None, rest.problem))
            return
        poll, error = self._poll(name, meter)
        self._deliver(poll)
        if isinstance(error, NoReply | LinkError):
            doubled = 2 * rest.seconds if rest else 0.0
            is_dead_unit = isinstance(error, NoReply) and name != TRANSFORMER
            longest = LONGEST_REST if is_dead_unit else LONGEST_SHORT_REST
            seconds = min(max(doubled, meter.timeout / 2), longest)
            self._rests[name] = _Rest(clock.monotonic() + seconds, seconds, poll.problem)
        elif rest:
            del self._rests[name]

    def _poll(self, name: str, meter: Meter) -> tuple[Poll, MeterError | None]:
        try:
            return poll_meter(name, meter, self._clock)
        except Exception as error:
            log.exception("polling %s failed", meter.link.address)
            meter.link.close()
            return Poll(name, self._clock.wall(), self._clock.monotonic(), None, repr(error)), None

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(3)
