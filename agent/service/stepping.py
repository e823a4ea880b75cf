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
    clock_flags: tuple[Flag, ...]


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
        self._restart_is_logged = False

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
        history_flags: tuple[Flag, ...],
    ) -> Stepped:
        """`reading` is None if the meter gave none. `history_flags` are the learner's doubts about the profiles."""
        seconds = monotonic - self._stepped if self.steps else self._interval
        clock_flags = self.clock_watch.look(time, monotonic)
        if Flag.CLOCK_STEPPED in clock_flags:
            log.warning("the clock has stepped; it now says %s", moment(time))

        estimate = self._estimator.step(time, seconds, reading, remotes=remotes)
        doubts = clock_flags + history_flags
        if doubts:
            estimate = replace(estimate, quality=estimate.quality.merged(Quality("degraded", doubts)))
        self._log_restart(estimate)

        self._stepped = monotonic
        self.steps += 1
        return Stepped(time, seconds, estimate, clock_flags)

    def _log_restart(self, estimate: Estimate) -> None:
        """The flag stays for some minutes after a restart, which is logged only once."""
        is_flagged = Flag.FILTER_RESTARTED in estimate.quality.flags
        if estimate.fault:
            log.error("the estimator has failed, and starts afresh: %r", estimate.fault, exc_info=estimate.fault)
        elif is_flagged and not self._restart_is_logged:
            log.warning("the filter has started afresh, because what it had learned rested on wrong readings")
        self._restart_is_logged = is_flagged or estimate.fault is not None

    def figures(self, stepped: Stepped) -> Figures:
        """Work out the voltages and currents. The boundaries can go out before this."""
        self.latest = self.points.figures(stepped.time, stepped.estimate)
        return self.latest
