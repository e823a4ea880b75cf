"""Tell the user what an import has understood: in words, and as a layout that can be saved."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.errors import some
from agent.files.history.layout import Layout
from agent.files.history.plan import Plan
from agent.files.history.values import ValueColumn
from agent.files.times import TimeReader
from agent.loads.history import HOUR
from agent.loads.series import ACTIVE, REACTIVE, VOLTAGE
from agent.moments import iso

_QUANTITIES = {REACTIVE: "reactive power", VOLTAGE: "voltage"}
_MOST_LAYOUTS = 8  # that are listed


#: Headings of notes that several readers add to.
UNUSED = "columns not used"
SKIPPED = "channels skipped as unclear, or as not power or voltage"


@dataclass
class Notes:
    """What an import has understood, and what it has found wrong."""

    #: For each description of a file, the files that it fits.
    layouts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    intervals: Counter[int] = field(default_factory=Counter)  # by their seconds
    used_site_zone: bool = False
    _lists: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, heading: str, *items: object) -> None:
        for item in items:
            self._lists[heading][str(item)] = None

    def under(self, heading: str) -> list[str]:
        return [*self._lists.get(heading, ())]

    def lines(self) -> list[str]:
        return [f"{heading}: {len(items)}: {some(items)}" for heading, items in self._lists.items()]


class Coverage(NamedTuple):
    """What one customer got."""

    kwh: float  # net
    kwh_in: float
    seconds: float
    start: float
    end: float


@dataclass
class Summary:
    customers: Sequence[str]
    meters: Mapping[str, str | None]  # each that the files have, with its customer
    notes: Notes
    coverage: dict[str, Coverage] = field(default_factory=dict)
    #: The customers that got reactive power, and voltage.
    others: dict[str, set[str]] = field(default_factory=lambda: {REACTIVE: set(), VOLTAGE: set()})

    def count(self, customer: str, quantity: str, coverage: Coverage | None) -> None:
        if coverage is None:
            return
        if quantity == ACTIVE:
            self.coverage[customer] = coverage
        else:
            self.others[quantity[0]].add(customer)  # without the number of a voltage's input

    def lines(self) -> list[str]:
        """How each file was read, what they held, and then the remarks."""
        layouts = [f"{some(files, most=3)}: {how}" for how, files in self.notes.layouts.items()]
        lines = layouts[:_MOST_LAYOUTS]
        if len(layouts) > _MOST_LAYOUTS:
            lines.append(f"... and {len(layouts) - _MOST_LAYOUTS} more")
        return [*lines, self._held(), *self.remarks()]

    def _held(self) -> str:
        covered = self.coverage.values()
        count = len(self.customers)
        parts = []
        if covered:
            start = min(got.start for got in covered)
            end = max(got.end for got in covered)
            net = sum(got.kwh for got in covered)
            drawn = sum(got.kwh_in for got in covered)
            minutes = some((f"{seconds / 60:g}" for seconds, _ in self.notes.intervals.most_common()), most=3)
            period = f"{iso(start)} to {iso(end)}, in intervals of {minutes} minutes"
            energy = f"{drawn:.3f} kWh in, {max(drawn - net, 0):.3f} kWh out, net {net:.3f} kWh"
            parts.append(f"history for {len(covered)} of {count} customers, {period}: {energy}")
        for quantity, names in self.others.items():
            if names:
                parts.append(f"{_QUANTITIES[quantity]} for {len(names)} of {count} customers")
        return "; ".join(parts)

    def remarks(self) -> list[str]:
        """A line for each thing that the user may want to mend."""
        unmatched = [meter for meter, customer in self.meters.items() if customer is None]
        absent = [name for name in self.customers if name.lower() not in self.coverage] if self.coverage else []
        gap_hours = {name: (got.end - got.start - got.seconds) / HOUR for name, got in self.coverage.items()}
        with_gaps = [name for name, hours in gap_hours.items() if hours > 0]
        with_gaps.sort(key=lambda name: -gap_hours[name])
        lists = {
            "meters that match no customer (see --map)": unmatched,
            "customers with nothing in these files": absent,
            "customers with gaps": [f"{name} ({gap_hours[name]:.4g} h)" for name in with_gaps],
        }
        lines = [f"{what}: {len(names)}: {some(names)}" for what, names in lists.items() if names]
        return lines + self.notes.lines()


def in_words(plan: Plan, clock: TimeReader, units: Iterable[str]) -> str:
    """How a table was read."""
    stamps = "ends" if plan.times.ends else "starts"
    time_columns = " and ".join(map(str, plan.timing.time))
    zone = f"in {clock.zone}" if clock.used_zone else "with their own offsets"
    parts = [plan.layout.title or _shape(plan), f"{stamps} from {time_columns}, {zone}"]
    if plan.meter_column:
        parts.append(f"meters from {plan.meter_column}")
    if plan.meter and not plan.wide:
        parts.append(f"meter {plan.meter!r}")

    values = f"values in {some(map(_written_unit, units))}"
    if not (plan.wide or plan.by_day):
        values += f" from {some(map(_written_column, plan.values))}"
    parts.append(values)

    if plan.direction_columns:
        parts.append(f"direction from {some(plan.direction_columns)}")
    if plan.quality_columns:
        parts.append(f"quality from {some(plan.quality_columns)}")
    if plan.multiplier_column:
        parts.append(f"multiplied by {plan.multiplier_column}")
    elif plan.multiplier != 1:
        parts.append(f"multiplied by {plan.multiplier:g}")
    return "; ".join(parts)


def _shape(plan: Plan) -> str:
    if plan.wide:
        return "a column per meter"
    if plan.by_day:
        return "a row per day"
    return "a row per interval"


def _written_unit(unit: str) -> str:
    if unit == "v":
        return "V"
    return unit.replace("w", "W").replace("mW", "MW")


def _written_column(value: ValueColumn) -> str:
    if value.direction == "export":
        return f"{value.column} as export"
    return str(value.column)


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
        "meter_column": plan.meter_column.heading if plan.meter_column else None,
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
