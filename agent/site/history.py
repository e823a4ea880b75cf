"""The load history that a site's database holds."""

import contextlib
import logging
import sqlite3
from pathlib import Path
from typing import NamedTuple

from agent.errors import InputError, some
from agent.estimation.estimator import Estimator
from agent.loads.history import DAY, MOST_HISTORY_DAYS, History, build_history, choose_days
from agent.loads.series import LINE_MARK, REACTIVE, customer_series
from agent.moments import find_zone, same_clock
from agent.storage.database import open_reader
from agent.storage.history import days_by_zone, stored_customers, stored_days, stored_records

log = logging.getLogger(__name__)


def load_history(path: Path, estimator: Estimator, now: float) -> History:
    """What the database holds for this feeder. Raises sqlite3.Error if it cannot be read."""
    feeder = estimator.feeder
    zone = estimator.settings.zone
    with contextlib.closing(open_reader(path)) as db:
        available = stored_days(db).items()
        wanted = {name: days for name, days in available if name in feeder.customer_index or name.startswith(LINE_MARK)}
        days = choose_days(wanted, int(now // DAY))
        series = [*wanted, *(customer_series(name, REACTIVE) for name in feeder.customer_index)]
        return build_history(feeder, stored_records(db, series, days), days, zone, now)


def history_or_none(path: Path, estimator: Estimator, now: float) -> History:
    """An empty history if the database cannot be read: estimates must go on."""
    try:
        return load_history(path, estimator, now)
    except (sqlite3.Error, InputError, ValueError) as error:
        log.warning("there is no load history: %s: %s", path, error)
        return no_history(estimator, now)


def no_history(estimator: Estimator, now: float) -> History:
    return build_history(estimator.feeder, [], [], estimator.settings.zone, now)


class Mismatches(NamedTuple):
    """Where the stored history no longer fits the site, in words."""

    zone: str | None
    names: str | None


def mismatches(path: Path, estimator: Estimator) -> Mismatches:
    """Raises sqlite3.Error if the database cannot be read."""
    with contextlib.closing(open_reader(path)) as db:
        stored = stored_customers(db)
        imported = days_by_zone(db)
    customers = estimator.feeder.customer_index
    zone = None
    names = None
    newest = max((max(days) for days in imported.values()), default=0)
    in_use = [name for name, days in imported.items() if max(days) > newest - MOST_HISTORY_DAYS]
    others = [name for name in in_use if not same_clock(find_zone(name), estimator.settings.zone)]
    if others:
        zone = (
            f"times were read in {some(others)}, but the site's timezone is now {estimator.settings.zone}. "
            "Import all of its files again with: feederlens history import"
        )
    unknown = sorted(stored - customers.keys())
    lacking = [name for name in customers if name not in stored]
    if unknown and lacking:
        names = (
            f"there is some for {some(unknown)}, which the network no longer has, and none for {some(lacking)}. "
            "If a customer was renamed, carry it over with: feederlens history rename OLD NEW"
        )
    return Mismatches(zone, names)
