"""Say how a table was read: in words, and as a layout that can be saved."""

from collections.abc import Iterable

from agent.errors import some
from agent.files.history.layout import Layout
from agent.files.history.plan import Plan
from agent.files.times import TimeReader


def in_words(plan: Plan, clock: TimeReader, units: Iterable[str]) -> str:
    shape = "a column per meter" if plan.wide else "a row per day" if plan.by_day else "a row per interval"
    zone = f"in {clock.zone}" if clock.used_zone else "with their own offsets"
    values = f"values in {some(unit.replace('w', 'W').replace('mW', 'MW') if unit != 'v' else 'V' for unit in units)}"
    if not (plan.wide or plan.by_day):
        values += " from " + some(f"{v.column}{' as export' * (v.direction == 'export')}" for v in plan.values)
    factor = plan.multiplier_column or (plan.multiplier != 1 and f"{plan.multiplier:g}")
    parts = [
        plan.layout.title or shape,
        f"{'ends' if plan.times.ends else 'starts'} from {' and '.join(map(str, plan.timing.time))}, {zone}",
        plan.meter_column and f"meters from {plan.meter_column}",
        plan.meter and not plan.wide and f"meter {plan.meter!r}",
        values,
        plan.direction_columns and f"direction from {some(plan.direction_columns)}",
        plan.quality_columns and f"quality from {some(plan.quality_columns)}",
        factor and f"multiplied by {factor}",
    ]
    return "; ".join(str(part) for part in parts if part)


def as_layout(plan: Plan, clock: TimeReader) -> Layout:
    """What the user said, and what was told from the file. The meter is left out: the next file has another."""
    layout = plan.layout
    dialect = plan.table.dialect
    found = {
        "title": "",
        "source": "",
        "marks": (),
        "meter": None,
        "time_column": tuple(column.heading or f"#{column.index + 1}" for column in plan.timing.time),
        "stamp": "end" if plan.times.ends else "start",
        "meter_column": plan.meter_column and plan.meter_column.heading,
        "date_order": clock.date_order,
        "decimal": dialect.decimal or layout.decimal,
        "timezone": str(dialect.zone) if dialect.zone else layout.timezone,
        "ignore_column": layout.ignore_column + dialect.ignored,
    }
    if not (plan.wide or plan.by_day):
        active = [value for value in plan.values if value.is_active and value.direction != "net export"]
        found["value_column"] = tuple(value.column.heading for value in active if value.direction != "export")
        found["export_column"] = tuple(value.column.heading for value in active if value.direction == "export")
    return layout.model_copy(update=found)
