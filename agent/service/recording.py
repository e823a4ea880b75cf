"""What goes into the store: raw readings, the power on metered lines, each period's record, and alarms."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

import numpy as np

from agent.loads.history import QUARTER_HOUR, QUARTERS_A_DAY, DayRecord
from agent.loads.series import line_series, transformer_series
from agent.measurements.reading import CHANNELS, PHASES, TRANSFORMER, Reading, Remote
from agent.measurements.signals import Place
from agent.messaging.payloads import AlarmMessage, Condition, Record
from agent.moments import moment
from agent.monitoring.alarms import AlarmChange
from agent.monitoring.figures import Figures, Points
from agent.monitoring.records import Period
from agent.quality import Flag
from agent.service.stepping import Stepped
from agent.site.config import Site
from agent.storage.store import Store

log = logging.getLogger(__name__)
LEAST_COVERED = 0.7  # the share of a quarter-hour's readings that a mean of the transformer's needs
#: The transformer's channels whose means are kept for calibration.
_KEPT = {transformer_series(f"{kind}{phase}"): CHANNELS.index(f"{kind}{phase}") for kind in "vpq" for phase in PHASES}


class Recorder:
    def __init__(self, site: Site, store: Store, points: Points, network_digest: str) -> None:
        self._network = network_digest[:12]
        self._store = store
        self._points = points
        self._interval = site.interval
        self._report_interval = site.mqtt.report_interval
        self._metered = MeteredMeans(site.places, site.interval)
        self._period: Period | None = None
        self.on_record: Callable[[Record], object] = lambda record: None

    def add(self, stepped: Stepped, figures: Figures, readings: Sequence[Remote]) -> None:
        """`readings` are as they came, the transformer's among them."""
        clock_flags = " ".join(stepped.clock_flags)
        for taken in readings:
            self._store.readings.add(taken.name, stepped.time - taken.age, taken.reading, clock_flags)
        if not stepped.clock_flags:
            self._store.metered += self._metered.add(stepped.time, stepped.estimate.accepted)
        self._period_for(stepped, figures).add(figures, self._interval)

    def _period_for(self, stepped: Stepped, figures: Figures) -> Period:
        """The running period, or else a new one. They follow the wall clock's grid, to nest in ten-minute means."""
        running = None if Flag.CLOCK_STEPPED in stepped.clock_flags else self._period
        grid_start = self._on_grid(stepped.time)
        if running and self._on_grid(running.start) == grid_start:
            return running
        self.close_period()
        start = stepped.time
        if running and stepped.time % self._report_interval < self._interval:
            # No reading was missed, so it joins the one before. Rounding must not put its start into that one.
            start = math.nextafter(grid_start, math.inf)
        self._period = Period(start, figures)
        return self._period

    def _on_grid(self, time: float) -> float:
        return time // self._report_interval * self._report_interval

    def close_period(self) -> None:
        period = self._period
        self._period = None
        if period:
            end = self._on_grid(period.start) + max(self._report_interval, self._interval)
            self._store.add("estimate", lambda seq: self._marked(period.message(seq, self._points, end)))

    def _marked(self, record: Record) -> bytes:
        self.on_record(record)
        return record.model_copy(update={"stream": self._store.stream, "network": self._network}).encode()

    def alarm(
        self,
        change: AlarmChange,
        condition: Condition,
        worst: Condition | None,
        time: float,
        clock_flags: Sequence[str],
    ) -> datetime:
        log.log(logging.INFO if change == "cleared" else logging.WARNING, "alarm %s: %s", change, condition.message)
        when = moment(time)

        def payload(seq: int) -> bytes:
            flags = list(clock_flags)
            return self._marked(
                AlarmMessage(time=when, seq=seq, state=change, flags=flags, worst=worst, **dict(condition))
            )

        self._store.add("alarm", payload)
        return when


class MeteredMeans:
    """Quarter-hour means of measured power, and of the transformer's V, P and Q.

    Only measurements go into history, never estimates.
    """

    def __init__(self, places: Sequence[Place], interval: float) -> None:
        self._fewest = LEAST_COVERED * QUARTER_HOUR / interval  # a line's readings may be sparse
        lines = {place.name: place.line for place in places if place.line}
        if lines:
            lines[TRANSFORMER] = ""
        #: For each meter or sensor, the channel that goes into each series.
        self._channels = {TRANSFORMER: dict(_KEPT)}
        for name, line in lines.items():
            powers = {line_series(line, phase): CHANNELS.index(f"p{phase}") for phase in PHASES}
            self._channels.setdefault(name, {}).update(powers)
        self._quarter = 0  # counted from 1970
        self._sums: dict[str, tuple[float, int]] = {}  # by series, with the count

    def add(self, time: float, accepted: Mapping[str, Reading]) -> list[DayRecord]:
        """Returns the quarter-hour before, once it has ended."""
        ended = []
        quarter = int(time // QUARTER_HOUR)
        if quarter != self._quarter:
            ended = self._means()
            self._quarter = quarter
            self._sums = {}
        for series, value in self._by_series(accepted).items():
            if not math.isnan(value):
                total, count = self._sums.get(series, (0.0, 0))
                self._sums[series] = (total + value, count + 1)
        return ended

    def _by_series(self, accepted: Mapping[str, Reading]) -> dict[str, float]:
        values = {}
        for name, channels in self._channels.items():
            if name in accepted:
                for series, channel in channels.items():
                    values[series] = accepted[name][channel]
        return values

    def _means(self) -> list[DayRecord]:
        day, quarter = divmod(self._quarter, QUARTERS_A_DAY)
        records: list[DayRecord] = []
        for series, (total, count) in self._sums.items():
            if series not in _KEPT or count >= self._fewest:
                means = np.full(QUARTERS_A_DAY, np.nan, np.float32)
                means[quarter] = total / count
                records.append((series, day, means))
        return records
