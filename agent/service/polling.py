"""Poll meters on the monotonic clock, with a thread for each line."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass

from agent.measurements.reading import TRANSFORMER
from agent.service.clock import Clock
from drivers.errors import LinkError, MeterError, NoReply
from drivers.link import Link
from drivers.meter import Meter
from drivers.wiring import Values

log = logging.getLogger(__name__)
LONGEST_REST = 30.0  # seconds that a dead unit is left alone, so that its time-outs do not take up a shared line


@dataclass(frozen=True, slots=True)
class Poll:
    name: str
    wall: float
    monotonic: float
    values: Values | None
    problem: str = ""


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
        lines: dict[Link, dict[str, Meter]] = {}
        for name, meter in meters.items():
            lines.setdefault(meter.link, {})[name] = meter
        self._threads = [threading.Thread(target=self._run, args=line, daemon=True) for line in lines.items()]
        for thread in self._threads:
            thread.start()

    def _run(self, link: Link, meters: dict[str, Meter]) -> None:
        monotonic = self._clock.monotonic
        due = monotonic()
        resting: dict[str, tuple[float, float, str]] = {}  # until when, for how long, and why
        while not self._stop.wait(max(due - monotonic(), 0)):
            for name, meter in meters.items():
                until, rest, problem = resting.get(name, (0.0, 0.0, ""))
                if self._stop.is_set():
                    break
                if monotonic() < until:
                    self._deliver(Poll(name, self._clock.wall(), monotonic(), None, problem))
                    continue
                poll, error = self._poll(name, meter)
                self._deliver(poll)
                resting.pop(name, None)
                if isinstance(error, NoReply | LinkError):
                    longest = LONGEST_REST if isinstance(error, NoReply) and name != TRANSFORMER else 2.0
                    rest = min(max(2 * rest, meter.timeout / 2), longest)
                    resting[name] = monotonic() + rest, rest, poll.problem
            due += self._interval * max((monotonic() - due) // self._interval, 1)  # missed polls are skipped
        link.close()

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
