"""What a file's name says of the direction of its values.

A name turns their sign only with a second sign of export: values that follow the sun, or a twin file of imports.
"""

import re
from datetime import datetime

import numpy as np

from agent.arrays import Reals
from agent.files import words
from agent.files.columns import in_doubt
from agent.files.history.meters import Meters
from agent.files.history.plan import Plan
from agent.files.history.values import is_plain
from agent.files.times import TimeReader

DARK_HOURS = (23, 0, 1, 2)  # on the local clock, at any time of the year
NEARLY_ALWAYS = 0.9  # of the values
NOISE = 0.01  # of the peak; an inverter on standby has less
SOLAR = ("pv", "solar", "photovolt", "fotovolt")
SCHEMES = ("trial", "pilot", "scheme")


def direction_by_name(plan: Plan, clock: TimeReader, meters: Meters, *, beside_import: bool) -> words.Direction | None:
    """`beside_import` says that another file or sheet has the same name, but with a word for import."""
    name = plan.table.source.stem
    is_settled = plan.layout.direction or plan.has_both_directions or meters.customer_of(name)
    if is_settled or words.direction_in(name, codes=False) != "export":
        return None
    if beside_import:
        return "export"
    # Any file may be called an export, and a heading's word for load says more than a name.
    is_solar = words.has_word(name, SOLAR)
    is_of_the_file = words.has_word(name, ("expor", "eksp", "generated", "products")) and not is_solar
    if is_of_the_file or any(value.direction for value in plan.values):
        return None
    return _direction_by_values(plan, clock, meters, is_solar=is_solar)


def _direction_by_values(plan: Plan, clock: TimeReader, meters: Meters, *, is_solar: bool) -> words.Direction | None:
    """For a file whose name speaks of export."""
    name = plan.table.source.stem
    values, hours = _first_values(plan, clock)
    noise = NOISE * np.percentile(np.abs(values), 99) if len(values) else 0
    in_the_dark = values[np.isin(hours, DARK_HOURS)]
    is_net = (values < -noise).any() and (in_the_dark > noise).any()
    if is_net or not (values > noise).any():  # they have their own sign
        return None

    follows_the_sun = len(in_the_dark) > 0 and (np.abs(in_the_dark) <= noise).all()
    rest = [part for part in re.split(r"[\s_]+", name) if not meters.customer_of(part)]
    may_be_a_factory = words.has_word(name, ("produ",)) and not is_solar and not is_plain(" ".join(rest))
    if follows_the_sun and not may_be_a_factory:
        return "export"

    draws_day_and_night = len(set(hours.tolist())) == 24 and (values > noise).mean() > NEARLY_ALWAYS
    if words.has_word(name, SCHEMES) and _has_several_meters(plan) and draws_day_and_night and not plan.direction:
        return "import"
    cause = "its name speaks of export, and nothing in it says whether its values are"
    raise in_doubt(plan.table, cause, "Give --direction import or --direction export")


def _has_several_meters(plan: Plan) -> bool:
    if plan.meter_column:
        return len(plan.meter_column.cells) > 1
    return plan.wide and len(plan.values) > 1


def _first_values(plan: Plan, clock: TimeReader) -> tuple[Reals, Reals]:
    """The active power in the first rows, and the hour of the day of each value."""
    block = plan.table.first_block()
    values: list[Reals] = [np.zeros(0)]
    times: list[Reals] = [np.zeros(0)]
    for value in plan.values:
        if value.is_active:
            values.append(plan.table.numbers_in(block, value.column.index, lenient=True))
            times.append(clock.read(block, label=value.time_of_day).first)
    all_values = np.concatenate(values)
    all_times = np.concatenate(times)
    known = np.isfinite(all_values + all_times)
    moments, which = np.unique(all_times[known], return_inverse=True)
    hours = np.array([datetime.fromtimestamp(moment, clock.zone).hour for moment in moments.tolist()], float)
    return all_values[known], hours[which]
