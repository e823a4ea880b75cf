"""Which columns of a table of history hold values, of which meter, in which direction and unit."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from agent.errors import some
from agent.files import words
from agent.files.cells import key, split_unit
from agent.files.columns import Column, in_doubt
from agent.files.history.meters import Meters
from agent.files.history.spool import TOTAL
from agent.files.steadiness import Survey
from agent.files.table import Table
from agent.files.time_formats import RANGE, time_kind
from agent.files.words import OTHER_UNITS, UNITS, Direction, direction_in, has_word, unit_in, words_in

_VALUES = {
    "value",
    "values",
    "volume",
    "net",
    "power",
    "energy",
    "reading",
    "p",
    "quantity",
    "amount",
    "valeur",
    "wert",
}
_FILLERS = {"active", "avg", "average", "mean", "total", "interval", "read", "meter", "grid", "to", "from", "in", "hh"}
_NOT_VALUES = (
    "cost",
    "price",
    "tarif",
    "rate",
    "charge",
    "kosten",
    "preis",
    "prix",
    "temp",
    "capacity",
    "co2",
    "carbon",
)
_QUANTITIES = {"q", "energia", "energie", "activa", "attiva", "spannung", "tension", "spanning"}
_CUMULATIVE = ("cumul", "kumul", "zahlerstand", "meterstand", "today")
_VOLTAGE = re.compile(r"(?i)(?:volt(?:age|s)?[ _]+[lvu]?|[vu][ _]?l?)[123](?:[ _-]?n)?")
_INPUT = re.compile(r"(?i)(?<![a-z0-9])(?:[lvu]?([123])n?|(?:^|phase[ _]?)([abc]))(?![a-z0-9])")
_NONZERO_DIGIT = re.compile("[1-9]")
#: In the headings of a table with a row per day.
_MIDNIGHT_AS_START = re.compile(r"(?i)0?0:00(:00)?|12:00(:00)? ?am")
_MIDNIGHT_AS_END = re.compile(r"(?i)(0?0|24):00(:00)?|12:00(:00)? ?am")
_NUMBERED = re.compile(r"\D*(\d{1,3})\D*")
_FEWEST_CLOCKS = 4
_FEWEST_NUMBERED = 24


@dataclass(frozen=True)
class ValueColumn:
    """A column of values. What it leaves open comes from each row's other cells, or from the whole file."""

    column: Column
    _: KW_ONLY
    unit: str | None = None
    direction: Direction | None = None
    meter: str | None = None
    input: str = ""  # of a voltage
    register: str = ""
    time_of_day: str | None = None  # in a table with a row per day
    cumulative: bool | None = None

    @property
    def is_active(self) -> bool:
        return self.unit is None or self.unit in UNITS

    @property
    def meaning(self) -> tuple[object, ...]:
        """The same for two columns that hold the same series."""
        return (self.meter or "").lower(), self.is_active, self.unit == "v", self.direction == "export", self.input


class DayColumns(NamedTuple):
    """Of a table with a row per day."""

    values: list[ValueColumn]
    ends: bool | None  # whether their headings are the intervals' ends


def has_nonzero_digit(cell: str) -> bool:
    """Whether a cell holds a value other than zero, whatever its decimal mark."""
    return bool(_NONZERO_DIGIT.search(cell))


def input_in(text: str) -> str:
    """The number of the input in a text such as 'L2' or 'Phase B', or none."""
    found = _INPUT.search(text.strip())
    if not found:
        return ""
    digit, letter = found.groups()
    return digit or str("abc".index(letter.lower()) + 1)


def unit_of(text: str, unit: str | None) -> str | None:
    """A text that says reactive or apparent changes what a unit of power stands for."""
    if has_word(text, words.APPARENT_STEMS) or (has_word(text, words.REACTIVE_STEMS) and unit is None):
        return "va"
    if unit and unit in UNITS and has_word(text, words.REACTIVE_STEMS):
        return unit.replace("w", "var")
    return unit


def described(column: Column, text: str, *, codes: bool = True) -> ValueColumn | None:
    """From what a heading says besides its meter. None for something that history has no use for."""
    unit = unit_in(text)
    if not unit and _VOLTAGE.fullmatch(text.strip()):
        unit = "v"
    unit = unit_of(text, unit)
    is_extreme = not words.EXTREMES.isdisjoint(words_in(text))
    is_per_unit = "/" + (unit or "?") in text.lower().replace(" ", "")  # as a price per kWh is
    if is_extreme or is_per_unit or has_word(text, _NOT_VALUES):
        return None
    if unit == "v":
        return ValueColumn(column, unit=unit, input=input_in(text))
    if unit is not None and unit not in UNITS and unit not in OTHER_UNITS:
        return None
    is_leading = unit in OTHER_UNITS and has_word(text, words.LEADING_STEMS)
    direction = "export" if is_leading else direction_in(text, codes=codes)
    cumulative = True if has_word(text, _CUMULATIVE) else None
    return ValueColumn(column, unit=unit, direction=direction, cumulative=cumulative)


def is_generic(heading: str) -> bool:
    """Whether a heading says only what is measured, and not where."""
    said = [word for word in words_in(heading) if not (word in _FILLERS or words.as_unit(word))]
    return all(word in _VALUES or direction_in(word) for word in said) and bool(said or unit_in(heading))


def is_plain(heading: str) -> bool:
    """Whether each word of a heading says what is measured, and none is part of a longer one."""
    said = words_in(re.sub(r"(?i)feed[ _-]in", "feedin", heading))
    if said[-1:] == ("meter",) and not unit_in(heading):  # "export meter" is its number
        return False
    rest = [word for word in said if not (word in _FILLERS | _VALUES or words.as_unit(word) or word.isdecimal())]
    return bool(said) and all(
        word in _QUANTITIES
        or words.is_direction_alone(word)
        or _INPUT.fullmatch(word)
        or has_word(word, words.REACTIVE_STEMS)
        for word in rest
    )


def by_meter(column: Column, meters: Meters, *, voltages: bool) -> ValueColumn | None:
    """A column of a wide table, whose heading is a meter and then what is measured."""
    heading = column.heading
    default_unit = "v" if voltages else None
    if meters.is_customer(heading):
        return ValueColumn(column, unit=default_unit, meter=heading)
    cut = _end_of_meter(heading, meters, voltages=voltages)
    meter = heading[:cut]
    rest = heading[cut:]
    value = described(column, rest)
    if value is None:
        return None
    # A map may name a whole heading, such as "Exported to grid", which then still says what it holds.
    whole = None if meters.is_customer(meter) else described(column, heading, codes=False)
    if whole:
        value = replace(value, unit=value.unit or whole.unit, direction=value.direction or whole.direction)
    unit = value.unit or default_unit
    voltage_input = input_in(rest.strip(" _:.")) if unit == "v" else ""
    return replace(value, meter=meter, unit=unit, input=voltage_input)


def _end_of_meter(heading: str, meters: Meters, *, voltages: bool) -> int:
    """The meter is the longest start of the heading that a customer has.

    One that nobody has is listed under what is left without its unit and direction.
    """
    cuts = [gap.start() for gap in re.finditer(r"[\s_:.(\[-]+", heading) if gap.start()]
    cuts.append(len(heading))
    for cut in reversed(cuts):
        if meters.customer_of(heading[:cut]) and _is_about(heading[cut:], voltages=voltages):
            return cut
    for cut in cuts:
        if _is_about(heading[cut:], voltages=voltages):
            return cut
    return len(heading)


def _is_about(rest: str, *, voltages: bool) -> bool:
    """Whether what follows a meter's name says only what is measured. Anything may stand in brackets."""
    name, _ = split_unit(rest)
    said = [
        word
        for word in words_in(name)
        if not (word in _FILLERS | _VALUES or words.as_unit(word) in UNITS | OTHER_UNITS)
    ]
    if voltages or unit_in(rest) == "v":
        said = [word for word in said if not re.fullmatch(r"[lvu]?[123]n?", word)]
    return all(
        direction_in(word, codes=False) or has_word(word, (*words.REACTIVE_STEMS, *words.LEADING_STEMS, "lag"))
        for word in said
    )


def numeric_values(columns: Sequence[Column]) -> list[ValueColumn]:
    """What the columns of a table whose headings name no meters could hold."""
    found = [described(column, column.heading) for column in columns if column.is_numeric]
    return [value for value in found if value]


def narrow_values(table: Table, found: Sequence[ValueColumn], *, voltages: bool) -> list[ValueColumn]:
    """Of those that are found: one column for each direction, and any of reactive power or voltage."""
    others = [value for value in found if not value.is_active]
    active = _headed_as_power([value for value in found if value.is_active])
    if not active and not others:
        active = [_only_one_that_varies(table, found)]
    exports = sum(value.direction == "export" for value in active)
    loads = len(active) - exports
    if loads > 1 or exports > 1:
        raise in_doubt(
            table,
            f"the columns {some(value.column for value in active)} could each hold the values",
            "Name those that add up to the load with --value-column, and those of export with --export-column",
        )
    # Where several columns could mean the same, reactive power and voltage are done without.
    alike = Counter(value.meaning for value in others)
    unclear = {value.unit == "v" for value in others if alike[value.meaning] > 1}
    in_volts = [replace(value, unit=value.unit or "v") for value in active] if voltages else active
    return in_volts + [value for value in others if (value.unit == "v") not in unclear]


def _headed_as_power(values: Sequence[ValueColumn]) -> list[ValueColumn]:
    """Beside a column that is plainly the values, one such as "Demand class" is not. Nor is a net beside its parts."""
    plain = [value for value in values if value.unit or is_generic(value.column.heading)]

    def is_kept(value: ValueColumn) -> bool:
        if value in plain:
            return True
        if plain and value.direction in ("import", "net"):
            return False
        return value.direction is not None

    kept = [value for value in values if is_kept(value)]
    has_both = {"import", "export"} <= {value.direction for value in kept}
    return [value for value in kept if not (has_both and value.direction == "net")]


def _only_one_that_varies(table: Table, values: Sequence[ValueColumn]) -> ValueColumn:
    """In any language, that must be the values."""
    filled = [value for value in values if value.column.cells]
    varying = filled if len(filled) == 1 else [value for value in filled if len(value.column.cells) > 1]
    if len(varying) != 1:
        raise in_doubt(table, "it is not clear which column has the values", "Name it with --value-column")
    return varying[0]


def refuse_doubtful(table: Table, values: Sequence[ValueColumn], unused: Sequence[Column], survey: Survey) -> None:
    """A heading that states a factor; or an unknown column that has values just when the load has none."""
    for value in values:
        if words.states_a_factor(value.column.heading):
            raise in_doubt(table, f"the column {value.column} states a factor", "Export its values without one")
    loads = [value.column for value in values if value.is_active]
    if len(loads) != 1:
        return
    for column in unused:
        may_hold_values = column.kind == "number" and len(column.cells) > 3 and described(column, column.heading)
        if may_hold_values and _takes_turns(column, loads[0]) and not survey.of(column).is_steady:
            remedy = f"Give --export-column {column}, or --ignore-column {column}"
            raise in_doubt(table, f"the column {column} looks like export", remedy)


def _takes_turns(column: Column, load: Column) -> bool:
    """Whether most of a column's values come where a load that moves has none."""
    pairs = zip(load.first_cells, column.first_cells, strict=True)
    with_load = [has_nonzero_digit(drawn) for drawn, own in pairs if has_nonzero_digit(own)]
    return sum(with_load) < len(with_load) / 2 and len(load.cells) > 1


def day_columns(columns: Sequence[Column], meters: Meters) -> DayColumns | None:
    """Their headings are times of day, or the numbers of the intervals."""
    clocks = [column for column in columns if time_kind(split_unit(column.heading)[0]) == "clock"]
    if len(clocks) >= _FEWEST_CLOCKS:
        return _by_clock(clocks)
    return _by_number(columns, meters)


def _by_clock(columns: Sequence[Column]) -> DayColumns:
    labels = [split_unit(column.heading)[0] for column in columns]
    ranges = [RANGE.fullmatch(label) for label in labels]
    are_ends = False
    if all(ranges):
        labels = [found[1] for found in ranges if found]
    elif _MIDNIGHT_AS_END.fullmatch(labels[-1]):
        are_ends = True
        labels[-1] = "24:00"
    are_starts = bool(_MIDNIGHT_AS_START.fullmatch(labels[0]))
    values = [_at_time_of_day(column, label) for column, label in zip(columns, labels, strict=True)]
    return DayColumns(values, None if are_ends == are_starts else are_ends)


def _by_number(columns: Sequence[Column], meters: Meters) -> DayColumns | None:
    values = []
    numbers = []
    for column in columns:
        if found := _NUMBERED.fullmatch(column.heading):
            values.append(_at_time_of_day(column, found[1]))
            numbers.append(int(found[1]))
    if len(numbers) < _FEWEST_NUMBERED or numbers[0] not in (0, 1):
        return None
    if any(after != before + 1 for before, after in pairwise(numbers)):
        return None
    if any(meters.customer_of(split_unit(value.column.heading)[0]) for value in values):
        return None
    return DayColumns(values, ends=numbers[0] == 1)


def _at_time_of_day(column: Column, label: str) -> ValueColumn:
    return ValueColumn(column, unit=unit_in(column.heading), time_of_day=label)


def register_name(text: str) -> str:
    """Empty for a plain word of direction, so that files which spell it differently are known to hold the same."""
    if has_word(text, ("total", "totaal", "gesamt", "summe")) or re.search(r"\b[12]\.8\.0\b", text):
        return TOTAL
    return "" if is_generic(text) and not re.search(r"\d", text) else key(text)
