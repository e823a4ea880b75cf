"""Keep the profiles fresh: learn again in the background, and add what meters on lines have measured to history."""

import contextlib
import logging
import sqlite3
import threading
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from agent.errors import InputError
from agent.estimation.estimator import Estimator, Trained
from agent.loads.history import DAY, DayRecord, History, build_history, choose_days, line_series
from agent.measurements.reading import P, Reading
from agent.site.assembly import TRANSFORMER
from agent.storage.database import open_reader
from agent.storage.history import stored_days, stored_records

log = logging.getLogger(__name__)


def load_history(path: Path, estimator: Estimator, now: float) -> History:
    """What the database holds for this feeder. Raises sqlite3.Error if it cannot be read."""
    feeder, zone = estimator.feeder, estimator.settings.zone
    with contextlib.closing(open_reader(path)) as db:
        available = stored_days(db)
        wanted = {name: days for name, days in available.items() if name in feeder.customer_index or name < " "}
        days = choose_days(wanted, int(now // DAY))
        return build_history(feeder, stored_records(db, wanted, days), days, zone, now)


def history_or_none(path: Path, estimator: Estimator, now: float) -> History:
    """An empty history if the database cannot be read: estimates must go on."""
    try:
        return load_history(path, estimator, now)
    except (sqlite3.Error, InputError, ValueError) as error:
        log.warning("there is no load history: %s: %s", path, error)
        return build_history(estimator.feeder, [], [], estimator.settings.zone, now)


class Relearning:
    """One run of learning in a thread of its own."""

    def __init__(self, path: Path, estimator: Estimator, now: float) -> None:
        self.trained: Trained | None = None
        self.thread = threading.Thread(target=self._run, args=(path, estimator, now), daemon=True)
        self.thread.start()

    def _run(self, path: Path, estimator: Estimator, now: float) -> None:
        try:
            self.trained = estimator.train(load_history(path, estimator, now))
        except Exception:
            log.exception("learning from the history failed; the present profiles stay in use")


class MeteredLines:
    """Quarter-hour means of measured power. Only measurements go into history, never estimates."""

    def __init__(self, estimator: Estimator) -> None:
        self._lines = {place.name: place.line for place in estimator.settings.places if place.line}
        if self._lines:
            self._lines[TRANSFORMER] = ""
        self._quarter = 0
        self._sums: dict[str, tuple[float, int]] = {}

    def add(self, time: float, accepted: Mapping[str, Reading]) -> list[DayRecord]:
        """Returns the quarter-hour before, once it has ended."""
        done: list[DayRecord] = []
        if int(time // 900) != self._quarter:
            day, at = divmod(self._quarter, 96)
            for series, (total, count) in self._sums.items():
                done.append((series, day, np.where(np.arange(96) == at, total / count, np.nan).astype(np.float32)))
            self._quarter, self._sums = int(time // 900), {}
        for name, line in self._lines.items():
            for phase, watts in enumerate(accepted[name][P : P + 3] if name in accepted else ()):
                if watts == watts:
                    total, count = self._sums.get(series := line_series(line, phase), (0.0, 0))
                    self._sums[series] = total + watts, count + 1
        return done
