"""Run the estimator over recorded readings, as the gateway would have run it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise, repeat

from agent.errors import MOST_FAULTS
from agent.estimation.estimator import Estimator, Settings, Trained
from agent.estimation.result import Stretch
from agent.loads.history import DAY, Consumption
from agent.measurements.reading import Step
from agent.measurements.recent import OLDEST_REMOTE
from agent.measurements.series import Readings, Sensors, each_row, rows_before, time_at
from agent.network.model import Network


class Replay:
    """The sensors' places, the interval and the zone in `settings` are taken from the data."""

    def __init__(
        self, network: Network, history: Consumption, readings: Readings, sensors: Sensors | None, settings: Settings
    ) -> None:
        self._history, self._readings, self._sensors = history, readings, sensors
        places = sensors.places if sensors else ()
        self.estimator = Estimator(
            network, replace(settings, places=places, interval=readings.interval, zone=history.zone)
        )
        #: What has failed in the stretches so far, in words. Each cause is given once.
        self.faults: list[str] = []

    @property
    def notes(self) -> list[str]:
        times, sensors = self._readings.times, self._sensors
        first, last, notes = time_at(times, 0), time_at(times, len(times) - 1), [*(sensors.notes if sensors else ())]
        if self._history.records and self._history.start >= first:
            notes.append("the history starts after the first reading; it is used only from its own time on")
        if sensors and rows_before(sensors.times, first - OLDEST_REMOTE) == rows_before(sensors.times, last + 1e-3):
            notes.append("none of the sensors' times lies among the readings', so they are not used")
        return notes

    def stretches(self) -> Iterator[Stretch]:
        estimator, history, readings = self.estimator, self._history, self._readings
        times, first = readings.times, 0
        from_before = chain([time_at(times, 0) - readings.interval], each_row(times))
        steps = map(
            Step,
            each_row(times),
            (time - before for before, time in pairwise(from_before)),
            each_row(readings.values),
            self._sensors.arrivals(each_row(times)) if self._sensors else repeat(()),
        )
        # Only what precedes a reading is used, and that is learned again daily, as the gateway does.
        while first < len(times):
            now = time_at(times, first)
            estimator.adopt(self._trained_at(now))
            stop = rows_before(times, now + DAY) if now < history.end else len(times)
            for stretch in estimator.run(islice(steps, stop - first)):
                if stretch.fault:
                    self._note_fault(f"the estimator has failed, and those estimates are stale: {stretch.fault!r}")
                yield stretch
            first = stop

    def _trained_at(self, now: float) -> Trained:
        estimator = self.estimator
        try:
            return estimator.train(self._history.before(estimator.feeder, now))
        except Exception as fault:
            self._note_fault(f"learning from the history has failed, so it is not used: {fault!r}")
        trained = estimator.train(Consumption(zone=self._history.zone).before(estimator.feeder, now))
        return replace(trained, flags=(*trained.flags, "history-not-learned"))

    def _note_fault(self, text: str) -> None:
        if text not in self.faults and len(self.faults) < MOST_FAULTS:
            self.faults.append(text)
