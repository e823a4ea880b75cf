"""What goes into the store: raw readings, the power on metered lines, each period's record, and alarms."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

import numpy as np

from agent.loads.history import DayRecord
from agent.loads.series import line_series, transformer_series
from agent.measurements.reading import CHANNELS, PHASES, TRANSFORMER, WATTS, Reading, Remote
from agent.measurements.signals import Place
from agent.messaging.payloads import AlarmMessage, Condition, Record
from agent.moments import moment
from agent.monitoring.alarms import AlarmChange
from agent.monitoring.figures import Figures, Points
from agent.monitoring.records import Period
from agent.service.stepping import Stepped
from agent.site.config import Site
from agent.storage.store import Store

log = logging.getLogger(__name__)
QUARTERS = 96  # in a day
#: The transformer's channels whose means are kept for calibration.
_KEPT = {transformer_series(f"{kind}{phase}"): CHANNELS.index(f"{kind}{phase}") for kind in "vpq" for phase in PHASES}


class Recorder:
    def __init__(self, site: Site, store: Store, points: Points, network_digest: str) -> None:
        self._network = network_digest[:12]
        self._store = store
        self._points = points
        self._interval = site.interval
        self._length = site.mqtt.report_interval
        self._metered = MeteredMeans(site.places, site.interval)
        self._period: Period | None = None
        self.on_record: Callable[[Record], object] = lambda record: None

    def add(self, stepped: Stepped, figures: Figures, readings: Sequence[Remote]) -> None:
        """`readings` are as they came, the transformer's among them."""
        for taken in readings:
            self._store.readings.add(taken.name, stepped.time - taken.age, taken.reading, " ".join(stepped.clock_flags))
        if not stepped.clock_flags:
            self._store.metered += self._metered.add(stepped.time, stepped.estimate.accepted)

        # Periods follow the wall clock's grid, so that they nest in ten-minute means.
        period = self._period
        unbroken = self._period is not None and "clock-stepped" not in stepped.clock_flags
        if period is None or not unbroken or stepped.time // self._length != period.start // self._length:
            self.close_period()
            joined = unbroken and stepped.time % self._length < self._interval
            start = math.nextafter(stepped.time // self._length * self._length, math.inf) if joined else stepped.time
            period = self._period = Period(start, figures)
        period.add(figures, self._interval)

    def close_period(self) -> None:
        period = self._period
        self._period = None
        if period:
            end = period.start // self._length * self._length + max(self._length, self._interval)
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
        flags = list(clock_flags)
        self._store.add(
            "alarm",
            lambda seq: self._marked(
                AlarmMessage(time=when, seq=seq, state=change, flags=flags, worst=worst, **dict(condition))
            ),
        )
        return when


class MeteredMeans:
    """Quarter-hour means of measured power, and of the transformer's V, P and Q.

    Only measurements go into history, never estimates.
    """

    def __init__(self, places: Sequence[Place], interval: float) -> None:
        self._fewest = 0.7 * 900 / interval  # readings for a mean of the transformer's; a line's may be sparse
        self._lines = {place.name: place.line for place in places if place.line}
        if self._lines:
            self._lines[TRANSFORMER] = ""
        self._quarter = 0
        self._sums: dict[str, tuple[float, int]] = {}

    def add(self, time: float, accepted: Mapping[str, Reading]) -> list[DayRecord]:
        """Returns the quarter-hour before, once it has ended."""
        done: list[DayRecord] = []
        if int(time // 900) != self._quarter:
            day, at = divmod(self._quarter, QUARTERS)
            for series, (total, count) in self._sums.items():
                if series not in _KEPT or count >= self._fewest:
                    means = np.where(np.arange(QUARTERS) == at, total / count, np.nan)
                    done.append((series, day, means.astype(np.float32)))
            self._quarter = int(time // 900)
            self._sums = {}
        values = {series: accepted[TRANSFORMER][k] for series, k in _KEPT.items()} if TRANSFORMER in accepted else {}
        for name in self._lines.keys() & accepted.keys():
            values |= zip(
                (line_series(self._lines[name], phase) for phase in PHASES), accepted[name][WATTS], strict=True
            )
        for series, value in values.items():
            if not math.isnan(value):
                total, count = self._sums.get(series, (0.0, 0))
                self._sums[series] = total + value, count + 1
        return done
