"""Import a network from two CSV tables, lines and customers."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from agent.errors import InputError, raise_faults, some
from agent.files.networks.draft import Draft, sequence_impedance
from agent.files.table import Table, file_source, find_column, plain, split_unit
from agent.files.text import Dialect
from agent.network.model import MOST_BUSES
from agent.network.topology import size_faults

MOST_BYTES = 32 * 2**20
_NAME = ("name", "id")
_LINE_TEXT = {"name": (*_NAME, "line"), "from": ("from", "frombus", "bus1"), "to": ("to", "tobus", "bus2")}
_LINE_NUMBERS = {
    "length_m": ("lengthm", "length", "lengthkm"),
    "r_ohm_per_km": ("rohmperkm", "r1ohmperkm", "rohmkm", "r1", "r"),
    "x_ohm_per_km": ("xohmperkm", "x1ohmperkm", "xohmkm", "x1", "x"),
    "r0_ohm_per_km": ("r0ohmperkm", "r0ohmkm", "r0"),
    "x0_ohm_per_km": ("x0ohmperkm", "x0ohmkm", "x0"),
    "ampacity": ("ampacity", "ampacitya", "rating", "ratinga"),
}
_CUSTOMER_TEXT = {"name": (*_NAME, "customer"), "bus": ("bus", "node")}
_PHASES = ("phases", "phase")
_UNKNOWN = ("", "?", "unknown")
_METRES = {"": 1, "m": 1, "km": 1000, "ft": 0.3048}
_Columns = Mapping[str, tuple[str, ...]]


def _records(
    table: Table, text: _Columns, numbers: _Columns, draft: Draft, may_be_unknown: bool = False
) -> Iterator[tuple[str, dict[str, str], dict[str, float], list[int]]]:
    """For each good row: where it is, its texts, its numbers and its phases. Bad rows become faults."""
    present = {name: column for name, names in numbers.items() if (column := table.column(names)) is not None}
    texts, phases_at = {name: table.column(names) or 0 for name, names in text.items()}, table.column(_PHASES)
    table.settle_decimal(list(present.values()))
    for count, (line, cells) in enumerate(table.rows()):
        where = f"{Path(table.source.name).name}, line {line}"
        if count > MOST_BUSES:
            raise_faults(table.source.name, size_faults(count, 0))
        words = {name: plain(cells[column]) for name, column in texts.items()}
        spelled = "123" if phases_at is None else plain(cells[phases_at]).lower().removesuffix(".0")
        digits = re.sub(r"[\s,.;+/ln-]", "", spelled).translate(str.maketrans("abc", "123"))
        try:
            values = dict(zip(present, table.numbers(line, cells, list(present.values())), strict=True))
        except InputError as error:
            draft.faults.append(str(error))
            continue
        if not all(words.values()):
            draft.faults.append(f"{where}: {some(name for name in words if not words[name])} is empty. Fill it in.")
        elif may_be_unknown and spelled in _UNKNOWN:
            yield where, words, dict.fromkeys(numbers, math.nan) | values, []
        elif not re.fullmatch("[123]{1,3}", digits) or len(set(digits)) < len(digits):
            draft.faults.append(f"{where}: {spelled!r} are not phases. Write 1, 2, 3 or 123; or A, B, C or ABC.")
        else:
            yield where, words, dict.fromkeys(numbers, math.nan) | values, sorted(map(int, digits))


def _open(path: Path, dialect: Dialect, needed: _Columns) -> Table:
    def is_header(cells: list[str]) -> bool:
        return all(find_column(cells, names) is not None for names in needed.values())

    return Table(file_source(path, MOST_BYTES), dialect, is_header, f"the columns {', '.join(needed)}")


def read_tables(lines_path: Path, customers_path: Path, busbar: str | None, dialect: Dialect) -> Draft:
    draft, spelling = Draft(lines_path.resolve().parent.name), dict[str, str]()

    def bus(name: str) -> str:
        return spelling.setdefault(name.lower(), name)

    needed = dict(list(_LINE_NUMBERS.items())[:3])
    lines = _open(lines_path, dialect, _LINE_TEXT | needed)
    heading = lines.header[lines.column(_LINE_NUMBERS["length_m"]) or 0].lower()
    unit = split_unit(heading)[1] or ("km" if heading.endswith("km") else "")
    if unit not in _METRES or not (unit or heading.endswith("m")):
        raise InputError(f"{lines_path}: the unit of {heading!r} is unknown. Name the column length_m or length_km.")
    for where, words, values, phases in _records(lines, _LINE_TEXT, _LINE_NUMBERS, draft):
        if wrong := [name for name, value in values.items() if value < 0 or (name in needed and math.isnan(value))]:
            draft.faults.append(f"{where}: {some(wrong)} must be a number, zero or more. Correct it.")
            values = dict.fromkeys(values, 1.0)  # keeps what lies beyond this line in the other checks
        r, x, r0, x0 = (values[f"{name}_ohm_per_km"] for name in ("r", "x", "r0", "x0"))
        # A neutral of the phase conductor's size gives a zero sequence of four times the positive.
        zero = complex(4 * r if math.isnan(r0) else r0, 4 * x if math.isnan(x0) else x0)
        ohms, metres = sequence_impedance(complex(r, x), zero, len(phases)), values["length_m"] * _METRES[unit]
        rating = values["ampacity"] if values["ampacity"] > 0 else None
        draft.add_line(words["name"], bus(words["from"]), bus(words["to"]), "cable", ohms, metres, phases, rating)

    customers = _open(customers_path, dialect, _CUSTOMER_TEXT | {"phases": _PHASES})
    for _, words, values, phases in _records(
        customers, _CUSTOMER_TEXT, {"kwh": ("annualkwh", "kwh")}, draft, may_be_unknown=True
    ):
        if not phases:
            draft.unknown_phase.add(words["name"])
        draft.add_customer(
            words["name"], bus(words["bus"]), phases or [1], None if math.isnan(values["kwh"]) else values["kwh"]
        )

    heads = sorted({line.from_bus for line in draft.lines} - {line.to_bus for line in draft.lines})
    if busbar is None and len(heads) != 1:
        draft.faults.append(f"the busbar could be {some(heads) or 'any bus'}. Name it with --busbar.")
        raise_faults(lines_path, draft.faults)
    draft.busbar = bus(busbar or heads[0])
    return draft
