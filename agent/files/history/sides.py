"""Reactive power and voltage in a table of history. What is unclear about them is skipped, and never stops power."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from agent.errors import InputError
from agent.files.table import Table

OTHER_UNIT = re.compile(r"(?i)(?:^|[ _(\[])([km]?varh?|v|volts?|voltage)[)\]]?$")
NUMBERED = re.compile(r"(?i)(.*?)[ _:.]*(?<![a-z0-9])[lvu]?([123])")
_VOLTAGE = re.compile(r"(?i)^(?:volt(?:age|s)?[ _]+[lvu]?|[vu][ _]?l?)[123](?:[ _-]?n)?$")
_INPUT = re.compile(r"(?i)(?<![a-z0-9])(?:[lvu]?([123])n?|(?:^|phase[ _]?)([abc]))(?![a-z0-9])")
_NO_MEAN, _LEADING = re.compile(r"(?i)min|max|thd|nominal"), re.compile(r"(?i)lead|export|capacitive")


class Side(NamedTuple):
    unit: str
    sign: int
    input: str


def other_unit(heading: str) -> str | None:
    """That of reactive power or voltage, if the heading names one."""
    if not (found := OTHER_UNIT.search(heading.strip())):
        return None
    return found[1].lower() if "var" in found[1].lower() else "v"


def input_in(text: str) -> str:
    """The number of the input in a text such as 'L2' or 'Phase B', or none."""
    found = _INPUT.search(text.strip())
    return (found[1] or str("abc".index(found[2].lower()) + 1)) if found else ""


def side_columns(header: Sequence[str], skipped: dict[str, None]) -> dict[int, Side]:
    """Of a long file. Where several columns could mean the same, they are added to `skipped`."""
    alike: dict[tuple[bool, int, str], dict[int, Side]] = defaultdict(dict)
    for column, heading in enumerate(header):
        unit = other_unit(heading) or ("v" if _VOLTAGE.match(heading.strip()) else None)
        if unit and not _NO_MEAN.search(heading):
            side = (
                Side("v", 1, input_in(heading))
                if unit == "v"
                else Side(unit, -1 if _LEADING.search(heading) else 1, "")
            )
            alike[unit == "v", side.sign, side.input][column] = side
    unclear = {is_voltage for (is_voltage, *_), sides in alike.items() if len(sides) > 1}
    skipped.update({header[column]: None for key, sides in alike.items() for column in sides if key[0] in unclear})
    return {column: side for key, sides in alike.items() for column, side in sides.items() if key[0] not in unclear}


def lenient_numbers(table: Table, line: int, cells: list[str], columns: list[int], lenient: set[int]) -> list[float]:
    """A cell of the `lenient` columns that is no number is a gap."""
    try:
        return list(table.numbers(line, cells, columns))
    except InputError:
        table.numbers(line, cells, [column for column in columns if column not in lenient])
    values = [math.nan] * len(columns)
    for k, column in enumerate(columns):
        with contextlib.suppress(InputError):
            (values[k],) = table.numbers(line, cells, [column])
    return values
