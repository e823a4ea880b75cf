"""One step for each poll of the transformer's meter: the estimate, and what is in doubt about its time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from agent.estimation.estimator import Estimator
from agent.estimation.result import Estimate
from agent.measurements.reading import Reading, Remote
from agent.moments import moment
from agent.monitoring.figures import Figures, Points
from agent.quality import Flag, Quality
from agent.service.clock import Clock, ClockWatch

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stepped:
    time: float
    seconds: float  # since the step before
    estimate: Estimate
    clock_flags: tuple[str, ...]


class Stepper:
    def __init__(self, estimator: Estimator, clock: Clock, last_run: float) -> None:
        """`last_run` is the latest time that an earlier run could trust."""
        self._estimator = estimator
        self._clock = clock
        self._interval = estimator.settings.interval
        self.points = Points(estimator)
        self.clock_watch = ClockWatch(clock, last_run)
        self.patience = 3 * self._interval + 5  # seconds without a step, after which the last estimate is stale
        self.steps = 0
        self._stepped = clock.monotonic()
        self.latest: Figures | None = None
        self._restarted = False

    @property
    def age(self) -> float:
        """Seconds since the last step."""
        return self._clock.monotonic() - self._stepped

    def step(
        self,
        time: float,
        monotonic: float,
        reading: Reading | None,
        remotes: Sequence[Remote],
        doubts: tuple[str, ...] = (),
    ) -> Stepped:
        """`doubts` are flags about the profiles."""
        seconds = monotonic - self._stepped if self.steps else self._interval
        flags = self.clock_watch.look(time, monotonic)
        if "clock-stepped" in flags:
            log.warning("the clock has stepped; it now says %s", moment(time))
        estimate = self._estimator.step(time, seconds, reading, remotes=remotes)
        if flags or doubts:
            estimate = replace(estimate, quality=estimate.quality.merged(Quality("degraded", flags + doubts)))
        restarted = self._restarted
        self._restarted = Flag.FILTER_RESTARTED in estimate.quality.flags
        if estimate.fault:
            log.error("the estimator has failed, and starts afresh: %r", estimate.fault, exc_info=estimate.fault)
            self._restarted = True
        elif self._restarted and not restarted:
            log.warning("the filter has started afresh, because what it had learned rested on wrong readings")
        self._stepped = monotonic
        self.steps = self.steps + 1
        return Stepped(time, seconds, estimate, flags)

    def figures(self, stepped: Stepped) -> Figures:
        """Work out the voltages and currents. The boundaries can go out before this."""
        self.latest = self.points.figures(stepped.time, stepped.estimate)
        return self.latest
