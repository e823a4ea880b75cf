"""The load history that a site's database holds."""

import contextlib
import logging
import sqlite3
from pathlib import Path

from agent.errors import InputError
from agent.estimation.estimator import Estimator
from agent.loads.history import DAY, LINE_MARK, History, build_history, choose_days
from agent.storage.database import open_reader
from agent.storage.history import stored_days, stored_records

log = logging.getLogger(__name__)


def load_history(path: Path, estimator: Estimator, now: float) -> History:
    """What the database holds for this feeder. Raises sqlite3.Error if it cannot be read."""
    feeder, zone = estimator.feeder, estimator.settings.zone
    with contextlib.closing(open_reader(path)) as db:
        available = stored_days(db).items()
        wanted = {name: days for name, days in available if name in feeder.customer_index or name.startswith(LINE_MARK)}
        days = choose_days(wanted, int(now // DAY))
        return build_history(feeder, stored_records(db, wanted, days), days, zone, now)


def history_or_none(path: Path, estimator: Estimator, now: float) -> History:
    """An empty history if the database cannot be read: estimates must go on."""
    try:
        return load_history(path, estimator, now)
    except (sqlite3.Error, InputError, ValueError) as error:
        log.warning("there is no load history: %s: %s", path, error)
        return build_history(estimator.feeder, [], [], estimator.settings.zone, now)
