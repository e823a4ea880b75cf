"""Which columns of a table of history hold values, of which meter, in which direction and unit."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from agent.errors import some
from agent.files import words
from agent.files.cells import key, split_unit
from agent.files.columns import Column, in_doubt
from agent.files.history.spool import TOTAL, Meters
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


@dataclass(frozen=True)
class Value:
    """A column of values. What it leaves open comes from each row's other cells, or from the whole file."""

    column: Column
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

    values: list[Value]
    ends: bool | None  # whether their headings are the intervals' ends


def input_in(text: str) -> str:
    """The number of the input in a text such as 'L2' or 'Phase B', or none."""
    found = _INPUT.search(text.strip())
    return (found[1] or str("abc".index(found[2].lower()) + 1)) if found else ""


def unit_of(text: str, unit: str | None) -> str | None:
    """A text that says reactive or apparent changes what a unit of power stands for."""
    if has_word(text, words.APPARENT_STEMS) or (has_word(text, words.REACTIVE_STEMS) and unit is None):
        return "va"
    return unit.replace("w", "var") if unit in UNITS and unit and has_word(text, words.REACTIVE_STEMS) else unit


def described(column: Column, text: str, codes: bool = True) -> Value | None:
    """From what a heading says besides its meter. None for something that history has no use for."""
    unit = unit_of(text, unit_in(text) or ("v" if _VOLTAGE.fullmatch(text.strip()) else None))
    is_extreme = not words.EXTREMES.isdisjoint(words_in(text))
    if is_extreme or has_word(text, _NOT_VALUES) or "/" + (unit or "?") in text.lower().replace(" ", ""):
        return None
    if unit == "v":
        return Value(column, unit, input=input_in(text))
    if unit is not None and unit not in UNITS and unit not in OTHER_UNITS:
        return None
    direction = (
        "export" if unit in OTHER_UNITS and has_word(text, words.LEADING_STEMS) else direction_in(text, codes=codes)
    )
    return Value(column, unit, direction, cumulative=has_word(text, _CUMULATIVE) or None)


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


def by_meter(column: Column, meters: Meters, voltages: bool) -> Value | None:
    """A column of a wide table. Its meter is the longest start of its heading that a customer has."""
    heading = column.heading
    default = Value(column, "v" if voltages else None)
    if meters.is_customer(heading):
        return replace(default, meter=heading)
    cuts = [len(heading), *(gap.start() for gap in reversed([*re.finditer(r"[\s_:.(\[-]+", heading)]) if gap.start())]
    cut = next((cut for cut in cuts if meters.customer_of(heading[:cut]) and _is_about(heading[cut:], voltages)), None)
    if cut is None:  # it is listed under what is left without its unit and direction
        cut = next((cut for cut in reversed(cuts) if _is_about(heading[cut:], voltages)), len(heading))
    meter = heading[:cut]
    rest = heading[cut:]
    # A map may name a whole heading, such as "Exported to grid", which then still says what it holds.
    if (value := described(column, rest)) is None:
        return None
    if not meters.is_customer(meter) and (whole := described(column, heading, codes=False)):
        value = replace(value, unit=value.unit or whole.unit, direction=value.direction or whole.direction)
    unit = value.unit or default.unit
    return replace(value, meter=meter, unit=unit, input=input_in(rest.strip(" _:.")) if unit == "v" else "")


def _is_about(rest: str, voltages: bool) -> bool:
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


def numeric_values(columns: Sequence[Column]) -> list[Value]:
    """What the columns of a table whose headings name no meters could hold."""
    return [value for column in columns if column.is_numeric and (value := described(column, column.heading))]


def narrow_values(table: Table, found: Sequence[Value], voltages: bool) -> list[Value]:
    """Of those that are found: one column for each direction, and any of reactive power or voltage."""
    others = [value for value in found if not value.is_active]
    active = _headed_as_power([value for value in found if value.is_active])
    if not active and not others:
        active = [_only_one_that_varies(table, found)]
    if max(Counter(value.direction == "export" for value in active).values(), default=0) > 1:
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


def _headed_as_power(values: Sequence[Value]) -> list[Value]:
    """Beside a column that is plainly the values, one such as "Demand class" is not. Nor is a net beside its parts."""
    plain = [value for value in values if value.unit or is_generic(value.column.heading)]
    kept = [v for v in values if v in plain or (v.direction and (not plain or v.direction not in ("import", "net")))]
    has_both = {"import", "export"} <= {value.direction for value in kept}
    return [value for value in kept if not (has_both and value.direction == "net")]


def _only_one_that_varies(table: Table, values: Sequence[Value]) -> Value:
    """In any language, that must be the values."""
    filled = [value for value in values if value.column.cells]
    varying = filled if len(filled) == 1 else [value for value in filled if len(value.column.cells) > 1]
    if len(varying) != 1:
        raise in_doubt(table, "it is not clear which column has the values", "Name it with --value-column")
    return varying[0]


def refuse_doubtful(table: Table, values: Sequence[Value], unused: Sequence[Column], survey: Survey) -> None:
    """A heading that states a factor; or an unknown column that has values just when the load has none."""
    for value in values:
        if words.states_a_factor(value.column.heading):
            raise in_doubt(table, f"the column {value.column} states a factor", "Export its values without one")
    if len(loads := [value.column for value in values if value.is_active]) != 1:
        return
    for column in unused:
        if column.kind == "number" and len(column.cells) > 3 and described(column, column.heading):
            pairs = zip(loads[0].first_cells, column.first_cells, strict=True)
            both = [bool(re.search("[1-9]", load)) for load, other in pairs if re.search("[1-9]", other)]
            if sum(both) < len(both) / 2 and len(loads[0].cells) > 1 and not survey.of(column).is_steady:
                remedy = f"Give --export-column {column}, or --ignore-column {column}"
                raise in_doubt(table, f"the column {column} looks like export", remedy)


def day_columns(columns: Sequence[Column], meters: Meters) -> DayColumns | None:
    """Their headings are times of day, or the numbers of the intervals."""
    clocks = [column for column in columns if time_kind(split_unit(column.heading)[0]) == "clock"]
    if len(clocks) >= 4:
        labels = [split_unit(column.heading)[0] for column in clocks]
        if all(ranges := [RANGE.fullmatch(label) for label in labels]):
            labels = [found[1] for found in ranges if found]
            ends = False
        elif ends := bool(re.fullmatch(r"(?i)(0?0|24):00(:00)?|12:00(:00)? ?am", labels[-1])):
            labels[-1] = "24:00"
        starts = bool(re.fullmatch(r"(?i)0?0:00(:00)?|12:00(:00)? ?am", labels[0]))
        values = [Value(c, unit_in(c.heading), time_of_day=label) for c, label in zip(clocks, labels, strict=True)]
        return DayColumns(values, ends if ends != starts else None)
    numbered = [(c, found) for c in columns if (found := re.fullmatch(r"(\D*)(\d{1,3})\D*", c.heading))]
    numbers = [int(found[2]) for _, found in numbered]
    in_a_row = len(numbers) >= 24 and numbers[0] in (0, 1) and all(b == a + 1 for a, b in pairwise(numbers))
    if not in_a_row or any(meters.customer_of(split_unit(column.heading)[0]) for column, _ in numbered):
        return None
    return DayColumns([Value(c, unit_in(c.heading), time_of_day=n[2]) for c, n in numbered], numbers[0] == 1)


def register_name(text: str) -> str:
    """Empty for a plain word of direction, so that files which spell it differently are known to hold the same."""
    if has_word(text, ("total", "totaal", "gesamt", "summe")) or re.search(r"\b[12]\.8\.0\b", text):
        return TOTAL
    return "" if is_generic(text) and not re.search(r"\d", text) else key(text)
