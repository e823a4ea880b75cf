"""Tell the columns that measure a customer's power from those that describe the customer, such as an export limit.

A measurement moves, and a description stands still. Where a column's heading says the same as its values, that holds.
Where they disagree, the column is left out with a warning if that is the safe reading. Otherwise the import stops.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from agent.files.cells import is_number, likely_number
from agent.files.columns import SAMPLED, in_doubt
from agent.files.history.spool import FEW_ROWS
from agent.files.history.values import ValueColumn, has_nonzero_digit, is_plain
from agent.files.steadiness import Course, Survey
from agent.files.table import Table
from agent.files.words import OTHER_UNITS, UNITS, is_limit, is_rating

POWERS = ("w", "kw", "mw")
ENERGIES = ("wh", "kwh", "mwh")
NOMINAL_VOLTS = {100, 110, 115, 120, 127, 200, 208, 220, 230, 240, 250, 277, 380, 400, 415, 433, 480}
FAR_LARGER = 50  # times an interval's energy; that of a month or a year is more
LEAST_RATING = 500  # watts, watt-hours or var; a panel on a balcony has more
ROUNDING = 0.01  # of the largest value
LEAST_ROWS = 3  # fewer cannot show that a column stands still


def measurements(
    table: Table, candidates: Sequence[ValueColumn], told: Sequence[ValueColumn], survey: Survey
) -> list[ValueColumn]:
    """Those of the `candidates` that do not describe the customer. The user has named `told` as values."""
    by_meter: dict[str, list[ValueColumn]] = defaultdict(list)
    for value in candidates:
        by_meter[(value.meter or "").lower()].append(value)
    doubtful = [own for own in by_meter.values() if _leaves_a_doubt([*told, *own])]

    # One pass through the file serves all meters.
    to_survey = []
    for own in doubtful:
        to_survey += [value.column for value in [*told, *own] if _is_headed(value)]
    survey.look_at(to_survey)

    left_out = set[ValueColumn]()
    for own in doubtful:
        left_out.update(_not_measured(table, own, told, survey))
    return [value for value in candidates if value not in left_out]


def _leaves_a_doubt(values: Sequence[ValueColumn]) -> bool:
    """Plain headings for loads of one kind and of like size leave none, which saves a pass through the file."""
    if len(values) < 2:
        return False
    if not all(is_plain(_said(value)) and value.unit != "v" for value in values):
        return True
    active = [value for value in values if value.is_active]
    if any(value.direction == "export" and _size(value) for value in active):
        return True
    if len({_kind(value) for value in active}) > 1:
        return True
    sizes = [size for size in map(_size, active) if size]
    return max(sizes, default=0) > FAR_LARGER * min(sizes, default=0)


def _is_headed(value: ValueColumn) -> bool:
    return bool(value.unit or value.direction) or is_plain(_said(value))


def _not_measured(
    table: Table, candidates: Sequence[ValueColumn], told: Sequence[ValueColumn], survey: Survey
) -> list[ValueColumn]:
    """Among the columns of one meter."""
    every = [*told, *candidates]
    plain = [value for value in every if value in told or is_plain(_said(value))]
    headed = [value for value in every if value in told or _is_headed(value)]
    ratings = [value for value in candidates if _is_rating(value, survey)]
    rest = [value for value in every if value not in ratings]
    if not rest:
        if sum(value.is_active for value in ratings) > 1:
            cause = "each column of power may describe the customer"
            raise in_doubt(table, cause, "Name the column of the values with --value-column")
        return []

    ratings = [value for value in ratings if _can_be_spared(table, value, rest, headed, survey)]
    headed = [value for value in headed if value not in ratings]
    sure = [value for value in headed if value.is_active and (value in plain or not survey.of(value.column).is_steady)]
    if not sure:
        _refuse_a_steady_power(table, [value for value in every if value not in ratings], survey)

    open_to_doubt = [value for value in headed if value not in told]
    _refuse_a_steady_export(table, [value for value in open_to_doubt if value not in plain], sure, survey)
    attributes = ratings + [value for value in open_to_doubt if _is_attribute(value, sure, survey)]

    moving = [value for value in sure if value in plain and not survey.of(value.column).is_steady]
    repeats = [value for value in headed if any(_repeats(value, other) for other in moving)]
    return attributes + repeats


def _said(value: ValueColumn) -> str:
    """Its heading, without the meter. In a table with a column per meter, a name alone stands for the load."""
    if value.meter is None:
        return value.column.heading
    return value.column.heading[len(value.meter) :] or "load"


def _kind(value: ValueColumn) -> str | None:
    if value.unit in POWERS:
        return "power"
    if value.unit in ENERGIES:
        return "energy"
    return value.unit


def _is_rating(value: ValueColumn, survey: Survey) -> bool:
    """Its heading says so, and its values agree. A limit may also move, and so may the voltage of a battery."""
    if not is_rating(_said(value)):
        return False
    return is_limit(_said(value)) or value.unit == "v" or survey.of(value.column).is_steady


def _can_be_spared(
    table: Table, rating: ValueColumn, rest: Sequence[ValueColumn], headed: Sequence[ValueColumn], survey: Survey
) -> bool:
    """One that moves, or speaks of load, is left out only if another column can take its place."""
    moves = not survey.of(rating.column).is_steady
    speaks_of_load = rating.direction == "import" and not is_limit(_said(rating))
    if not rating.is_active or not (moves or speaks_of_load):
        return True
    others = [value for value in rest if value.is_active]
    if not others:
        return False
    rivals = [value for value in others if value.direction != "export" or rating.direction == "export"]
    if any(value in headed or not moves for value in rivals):
        return True
    remedy = f"Name the column of the values with --value-column, or give --ignore-column {rating.column}"
    raise in_doubt(table, f"the column {rating.column} may hold the values, or describe the customer", remedy)


def _refuse_a_steady_export(
    table: Table, values: Sequence[ValueColumn], sure: Sequence[ValueColumn], survey: Survey
) -> None:
    """Where nothing is ever drawn, it may be a generator's output, or the rating of an empty house's panels."""
    if not sure or any(survey.of(value.column).levels != {0} for value in sure):
        return
    for value in values:
        course = survey.of(value.column)
        if value.direction == "export" and value.unit in UNITS and course.is_constant and course.levels - {0}:
            remedy = f"Give --export-column {value.column}, or --ignore-column {value.column}"
            raise in_doubt(table, f"the column {value.column} stands still, so it may describe the customer", remedy)


def _refuse_a_steady_power(table: Table, values: Sequence[ValueColumn], survey: Survey) -> None:
    """Beside a column of unknown meaning that moves, it may be a constant load, or the customer's rating."""
    powers = [value.column for value in values if value.unit in POWERS and survey.of(value.column).levels - {0}]
    unknown = [value.column for value in values if not (value.unit or value.direction)]
    if powers and any(not survey.of(column).is_steady for column in unknown):
        cause = f"the column {powers[0]} stands still, so it may describe the customer"
        raise in_doubt(table, cause, "Name the column of the values with --value-column")


def _is_attribute(value: ValueColumn, sure: Sequence[ValueColumn], survey: Survey) -> bool:
    """`sure` are the columns of active power that are measurements, by their headings or because they move."""
    course = survey.of(value.column)
    others = [other for other in sure if other is not value]
    if not course.is_steady or not others:
        return False
    if value.unit == "v":
        return _is_nominal_voltage(value, course)
    if _is_unbelievable_export(value, others, survey):
        return True
    if is_plain(_said(value)):
        return any(_is_size_beside(value, course, other) for other in others if not survey.of(other.column).is_steady)
    if not value.is_active:
        is_power = not (value.unit or "").endswith("h")
        return is_power and course.rows >= FEW_ROWS and _is_on_a_nameplate(value, course)
    return not _completes(value, others, course)


def _is_unbelievable_export(value: ValueColumn, others: Sequence[ValueColumn], survey: Survey) -> bool:
    """No customer exports the same amount day and night, in whatever unit, while drawing a load that moves."""
    course = survey.of(value.column)
    if not value.is_active or value.direction != "export" or course.rows < FEW_ROWS or course.has_a_lone_value:
        return False
    if is_plain(_said(value)) and 0 in course.levels and not course.is_constant:  # a generator that starts or stops
        return False
    loads = [other for other in others if other.direction != "export"]
    is_drawing = any(not survey.of(load.column).is_steady for load in loads)
    return is_drawing and not any(_alternate(value, load) for load in loads)


def _is_nominal_voltage(value: ValueColumn, course: Course) -> bool:
    """Under a plain heading, a few rows of 230 V may as well have been measured."""
    return course.levels <= NOMINAL_VOLTS and (course.rows >= FEW_ROWS or not is_plain(_said(value)))


def _is_size_beside(value: ValueColumn, course: Course, moving: ValueColumn) -> bool:
    """Under a plain heading. A meter's flows have one kind of unit, and a year's energy is far above an interval's."""
    if course.rows < LEAST_ROWS or not course.levels - {0}:
        return False
    if value.unit in POWERS:
        return moving.unit in ENERGIES
    is_the_only_load = value.direction != "export" and moving.direction == "export"
    return value.unit in ENERGIES and not is_the_only_load and not _is_of_like_size(course, moving)


def _completes(value: ValueColumn, others: Sequence[ValueColumn], course: Course) -> bool:
    """Whether a column that stands still may yet be a flow that the others lack, as export is beside import."""
    is_export = value.direction == "export"
    alike = [other for other in others if _kind(other) == _kind(value)]
    rivals = [other for other in others if (other.direction == "export") == is_export]
    has_plain_rival = any(is_plain(_said(other)) for other in rivals)
    if is_export and has_plain_rival:
        return False
    if not course.levels - {0}:
        return bool(alike) and not has_plain_rival
    if alike and _moves_too_little_to_tell(value, alike, course):
        return True
    if not is_export and (not rivals or (value.direction and not has_plain_rival)):  # a constant load
        return bool(alike)
    if has_plain_rival and (0 not in course.levels or not value.direction):
        return False
    return value.unit in ENERGIES and any(_is_of_like_size(course, other) for other in others)


def _moves_too_little_to_tell(value: ValueColumn, alike: Sequence[ValueColumn], course: Course) -> bool:
    """Whether other things show a flow: its small size, a single value among zeros, or turns taken with the load."""
    if course.has_a_lone_value or (value.unit and not _is_on_a_nameplate(value, course)):
        return True
    if course.rows >= FEW_ROWS and course.is_constant:
        return False
    may_be_export = value.direction == "export" or not course.is_constant
    return may_be_export and any(_alternate(value, other) for other in alike if other.direction != "export")


def _is_on_a_nameplate(value: ValueColumn, course: Course) -> bool:
    largest = max(map(abs, course.levels), default=0)
    in_base_unit = largest * (UNITS | OTHER_UNITS)[value.unit or ""]
    return in_base_unit >= LEAST_RATING


def _repeats(value: ValueColumn, other: ValueColumn) -> bool:
    """Whether a column is the running total of another, or the mean power beside its energy."""
    if value.meaning != other.meaning or other.cumulative or not value.is_active:
        return False
    if value.cumulative:
        return True
    if value.unit not in POWERS or other.unit not in ENERGIES:
        return False
    rows = zip(value.column.first_cells, other.column.first_cells, strict=True)
    pairs = np.array([[likely_number(cell) for cell in row] for row in islice(rows, SAMPLED)])
    complete = np.abs(pairs[np.isfinite(pairs).all(axis=1)])
    power = complete[:, 0]
    energy = complete[:, 1]
    if len(energy) < LEAST_ROWS or not power.any():
        return False
    scaled_power = power * energy.sum() / power.sum()
    return bool(np.allclose(scaled_power, energy, atol=ROUNDING * energy.max()))


def _size(value: ValueColumn) -> float:
    """The largest in its first rows."""
    return max((abs(likely_number(cell)) for cell in value.column.cells if is_number(cell)), default=0)


def _is_of_like_size(course: Course, other: ValueColumn) -> bool:
    return max(map(abs, course.levels)) <= FAR_LARGER * _size(other)


def _alternate(value: ValueColumn, load: ValueColumn) -> bool:
    """Whether a column has values just where the customer draws nothing, as export has."""
    rows = zip(value.column.first_cells, load.column.first_cells, strict=True)
    beside = [drawn for own, drawn in rows if has_nonzero_digit(own)]
    return bool(beside) and not any(map(has_nonzero_digit, beside))
