"""Run the estimator over recorded readings, as the gateway would have run it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, repeat

from agent.errors import MOST_FAULTS
from agent.estimation.estimator import Estimator, Settings, Trained
from agent.estimation.result import Stretch
from agent.loads.history import DAY, Consumption
from agent.measurements.reading import OLDEST_REMOTE, Step
from agent.measurements.series import Readings, Sensors, each_row, rows_before, time_at
from agent.network.model import Network
from agent.quality import Flag


class Replay:
    """The sensors' places, the interval and the zone in `settings` are taken from the data."""

    def __init__(
        self, network: Network, history: Consumption, readings: Readings, sensors: Sensors | None, settings: Settings
    ) -> None:
        self._history = history
        self._readings = readings
        self._sensors = sensors
        places = sensors.places if sensors else ()
        settings = replace(settings, places=places, interval=readings.interval, zone=history.zone)
        self.estimator = Estimator(network, settings)
        #: What has failed in the stretches so far, in words. Each cause is given once.
        self.faults: list[str] = []

    @property
    def notes(self) -> list[str]:
        times = self._readings.times
        first = time_at(times, 0)
        last = time_at(times, len(times) - 1)
        sensors = self._sensors
        notes = list(sensors.notes) if sensors else []
        if self._history.records and self._history.start >= first:
            notes.append("the history starts after the first reading; it is used only from its own time on")
        if sensors and rows_before(sensors.times, first - OLDEST_REMOTE) == rows_before(sensors.times, last + 1e-3):
            notes.append("none of the sensors' times lies among the readings', so they are not used")
        return notes

    def stretches(self) -> Iterator[Stretch]:
        """Only the history that precedes a reading is used, and that is learned again daily, as the gateway does."""
        times = self._readings.times
        steps = self._steps()
        first = 0
        while first < len(times):
            now = time_at(times, first)
            self.estimator.adopt(self._trained_at(now))
            stop = rows_before(times, now + DAY) if now < self._history.end else len(times)
            for stretch in self.estimator.run(islice(steps, stop - first)):
                if stretch.fault:
                    self._note_fault(f"the estimator has failed, and those estimates are stale: {stretch.fault!r}")
                yield stretch
            first = stop

    def _steps(self) -> Iterator[Step]:
        readings = self._readings
        arrivals = self._sensors.arrivals(each_row(readings.times)) if self._sensors else repeat(())
        before = time_at(readings.times, 0) - readings.interval
        for time, reading, remotes in zip(each_row(readings.times), each_row(readings.values), arrivals, strict=False):
            yield Step(time, time - before, reading, remotes)
            before = time

    def _trained_at(self, now: float) -> Trained:
        estimator = self.estimator
        try:
            return estimator.train(self._history.before(estimator.feeder, now))
        except Exception as fault:
            self._note_fault(f"learning from the history has failed, so it is not used: {fault!r}")
        trained = estimator.train(Consumption(zone=self._history.zone).before(estimator.feeder, now))
        return replace(trained, flags=(*trained.flags, Flag.HISTORY_NOT_LEARNED))

    def _note_fault(self, text: str) -> None:
        if text not in self.faults and len(self.faults) < MOST_FAULTS:
            self.faults.append(text)
