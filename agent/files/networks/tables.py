"""Import a network from CSV tables: lines and customers, and optionally capacitors and coordinates."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.errors import InputError, raise_faults, some
from agent.files.cells import find_column, folded, key, plain, split_unit
from agent.files.header import by_headings
from agent.files.networks.draft import ZERO_SEQUENCE_RATIO, Draft, sequence_impedance
from agent.files.networks.register import rating_columns
from agent.files.networks.supply_kinds import HIGHEST_STAR
from agent.files.table import Table, open_table
from agent.files.text import Dialect
from agent.network.consistency import size_faults
from agent.network.model import MOST_BUSES, SupplyKind
from agent.network.supply import PAIRS, pair_of, wires_of

MOST_TABLE_BYTES = 32 * 2**20
DEFAULT_VOLTAGE: dict[SupplyKind | None, float] = {"three-wire": 230 / math.sqrt(3), "split-phase": 120.0}
_NAME = ("name", "id")
_LINE_TEXT = {"name": (*_NAME, "line"), "from": ("from", "frombus", "bus1"), "to": ("to", "tobus", "bus2")}
_LINE_NEEDS = {
    "length_m": ("lengthm", "length", "lengthkm"),
    "r_ohm_per_km": ("rohmperkm", "r1ohmperkm", "rohmkm", "r1", "r"),
    "x_ohm_per_km": ("xohmperkm", "x1ohmperkm", "xohmkm", "x1", "x"),
}
_LINE_NUMBERS = _LINE_NEEDS | {
    "r0_ohm_per_km": ("r0ohmperkm", "r0ohmkm", "r0"),
    "x0_ohm_per_km": ("x0ohmperkm", "x0ohmkm", "x0"),
    "ampacity": ("ampacity", "ampacitya", "rating", "ratinga"),
    "parallel": ("parallel",),
}
_BUS = ("bus", "node")
_PHASES = ("phases", "phase")
_UNKNOWN = ("", "?", "unknown")
_PAIR = re.compile(r"l?([123abc])\s*[-\N{EN DASH}]\s*l?([123abc])")
#: The headings that say whether a row counts, each with what "yes" means under it.
_STATES = dict.fromkeys(("status", "state", "inservice", "closed", "enabled", "normalstate", "switchstate"), True)
_STATES |= dict.fromkeys(("open", "isopen", "normallyopen", "nop"), False)
_YES = {"1", "10", "yes", "y", "true"}
_NO = {"0", "00", "no", "n", "false"}
_IN = {"", "closed", "inservice", "on", "active", "nc"}
_OUT = {"open", "outofservice", "off", "inactive", "disconnected"}
_METRES = {"m": 1, "km": 1000, "ft": 0.3048, "kft": 304.8, "mi": 1609.344, "mile": 1609.344}
_METRES |= {"100m": 100, "1000m": 1000, "1000ft": 304.8}
_OHMS_PER_KM = {"": 1.0} | {
    f"{ohm}/{length}": 1000 * size / metres
    for ohm, size in (("ohm", 1), ("mohm", 1e-3))
    for length, metres in _METRES.items()
}
_KWH = {unit + period: kwh for period in ("", "/a", "/y", "/yr", "/year") for unit, kwh in (("kwh", 1), ("mwh", 1000))}
_UNITS: dict[str, Mapping[str, float]] = {
    "length_m": _METRES,
    "ampacity": {"": 1, "a": 1, "ka": 1000},
    "kvar": {"": 1, "var": 1e-3, "kvar": 1, "mvar": 1000},
    "kwh": {"": 1} | _KWH,
}
#: What a heading's brackets may hold instead of a unit: a year, a temperature or a condition.
_REMARK = re.compile(r"20\d\d|(?:at )?\d+ ?(?:°|deg)? ?c|summer|winter|(?:in )?(?:air|ground|duct)|annual")
_NAMES_ITS_UNIT = re.compile(r"ohm(?:per)?km$|^annualkwh$|^lengthk?m$")
_LIKE_A_UNIT = re.compile(r"ohm|ω|/|wh|\d|%|\b(?:per|p\.?u|k?ft|feet|mi|miles?|yd|yards?|[ckm]?m|\w*met(?:re|er)s?)\b")
_Columns = Mapping[str, tuple[str, ...]]


class _Row(NamedTuple):
    where: str
    words: dict[str, str]
    values: dict[str, float]
    phases: list[int]  # none, if they are unknown
    in_service: bool = True
    unknown_state: str | None = None  # a word that says neither closed nor open


def _phases(spelled: str) -> list[int] | None:
    """L1-L2 is between two phases. 12 or L1+L2 is on both, each against the neutral."""
    letters = str.maketrans("abc", "123")
    parts = re.sub(r"\s*-\s*", "-", spelled).split()
    pairs = [pair for pair in map(_PAIR.fullmatch, parts) if pair]
    if parts and len(pairs) == len(parts):
        ends = [{int(wire.translate(letters)) for wire in pair.groups()} for pair in pairs]
        return [pair_of(both) for both in ends] if all(len(both) == 2 for both in ends) else None
    digits = re.sub(r"[\s,.;+/ln-]", "", spelled).translate(letters)
    if re.fullmatch("[123]{1,3}", digits) and len(set(digits)) == len(digits):
        return sorted(map(int, digits))
    return None


def _is_in_service(heading: str, cell: str) -> bool | None:
    """None if the cell does not say."""
    word = key(cell)
    if word in _YES | _NO:  # under "state", "NO" may as well be "normally open"; both mean the same
        return (word in _YES) == _STATES[key(heading)]
    if word in _IN:
        return True
    if word in _OUT:
        return False
    return None


def _number_columns(table: Table, numbers: _Columns) -> dict[str, int]:
    """Those that the table has. One that says "no" throughout under "parallel" is no count."""
    present = {}
    for name, headings in numbers.items():
        column = table.column(headings)
        if column is None:
            continue
        if name == "parallel" and all(key(cells[column]) in ("", "no", "n", "false") for _, cells in table.rows()):
            continue
        present[name] = column
    return present


def _all_rows(
    table: Table, text: _Columns, numbers: _Columns, draft: Draft, *, may_be_unknown: bool = False
) -> Iterator[_Row]:
    """Bad rows become faults."""
    present = _number_columns(table, numbers)
    texts = {name: table.column(names) or 0 for name, names in text.items()}
    phases_at = table.column(_PHASES)
    states = _state_columns(table, draft)
    file = Path(table.source.name).name
    scales = [_scale(table, name, column) for name, column in present.items()]
    for k, heading in enumerate(table.header):
        if heading and k not in (*present.values(), *texts.values(), phases_at, *states):
            draft.ignore(repr(heading), f"no such column of {file} is read")
    table.expect_numbers(list(present.values()))
    for count, (line, cells) in enumerate(table.rows()):
        where = f"{file}, line {line}"
        if count > MOST_BUSES:
            raise_faults(table.source.name, size_faults(count, 0))
        words = {name: plain(cells[column]) for name, column in texts.items()}
        spelled = "123" if phases_at is None else plain(cells[phases_at]).lower().removesuffix(".0")
        phases = [] if may_be_unknown and spelled in _UNKNOWN else _phases(spelled)
        in_service = [_is_in_service(table.header[k], cells[k]) for k in states]
        if False in in_service:
            draft.ignore(next(iter(words.values())), f"open or out of service in {file}")
            yield _Row(where, words, {}, [], in_service=False)
            continue
        try:
            given = table.numbers(line, cells, list(present.values()))
            values = {name: value * scale for name, value, scale in zip(present, given, scales, strict=True)}
        except InputError as error:
            draft.faults.append(str(error))
            continue
        if not all(words.values()):
            draft.faults.append(f"{where}: {some(name for name in words if not words[name])} is empty. Fill it in.")
        elif phases is None:
            draft.faults.append(f"{where}: {spelled!r} are not phases. Write 1, 2, 3 or 123; A, B, C or ABC; or L1-L2.")
        else:
            unknown_state = None
            if None in in_service:
                column = states[in_service.index(None)]
                unknown_state = plain(cells[column])
            yield _Row(where, words, dict.fromkeys(numbers, math.nan) | values, phases, unknown_state=unknown_state)


def _rows(
    table: Table, text: _Columns, numbers: _Columns, draft: Draft, *, may_be_unknown: bool = False
) -> Iterator[_Row]:
    return (row for row in _all_rows(table, text, numbers, draft, may_be_unknown=may_be_unknown) if row.in_service)


def _note_unknown_states(rows: Sequence[_Row], draft: Draft) -> None:
    if unknown := [f"{row.words['name']} ({row.unknown_state})" for row in rows if row.unknown_state]:
        draft.suspects.append(f"the status of {some(unknown)} is not closed or open, and is taken as in service")


def _check_unknown_states(lines: Sequence[_Row], draft: Draft) -> None:
    """A line that is the only way to what lies beyond it is in service. One that closes a loop may be open."""
    islands: dict[str, set[str]] = {}  # for each bus, those that the lines so far join it to
    for line in sorted(lines, key=lambda line: bool(line.unknown_state)):
        ends = [folded(line.words["from"]), folded(line.words["to"])]
        at_ends = [islands.setdefault(bus, {bus}) for bus in ends]
        smaller, larger = sorted(at_ends, key=len)
        if smaller is not larger:
            larger |= smaller
            islands |= dict.fromkeys(smaller, larger)
        elif line.unknown_state:
            draft.faults.append(f"{line.where}: {line.unknown_state!r} is no state. Write closed or open.")
    _note_unknown_states(lines, draft)


def _open(path: Path, dialect: Dialect, needed: _Columns) -> Table:
    def is_header(cells: list[str]) -> bool:
        return all(find_column(cells, names) is not None for names in needed.values())

    return open_table(
        path, dialect, by_headings(is_header), f"the columns {', '.join(needed)}", most_bytes=MOST_TABLE_BYTES
    )


def _scale(table: Table, name: str, column: int) -> float:
    """What takes a column to the unit in its usual name."""
    heading, unit = split_unit(table.header[column].lower())
    if _REMARK.fullmatch(unit) or (_NAMES_ITS_UNIT.search(key(heading)) and not _LIKE_A_UNIT.search(unit)):
        unit = ""
    unit = re.sub(r"^amp(?:ere)?s?$", "a", unit)
    unit = re.sub(r"[ .·]km(?:-1|⁻¹)$", "/km", unit)
    if name == "length_m" and not unit:
        if heading.endswith("km"):
            unit = "km"
        elif heading.endswith("m"):
            unit = "m"
    units = _OHMS_PER_KM if "ohm" in name else _UNITS.get(name)
    unit = re.sub(r"\s+per\s+", "/", unit)
    unit = re.sub(r"ohms|ω", "ohm", unit).replace(" ", "")
    if units is not None and unit not in units:
        raise InputError(
            f"{table.source.name}: the unit of {table.header[column].lower()!r} is unknown. "
            f"Convert the column to one of these, and put that in brackets: {some(filter(None, units), most=4)}."
        )
    return 1.0 if units is None else units[unit]


def _state_columns(table: Table, draft: Draft) -> list[int]:
    """A column with such a heading may be about something else: an address has a state, and an account is open."""
    file = Path(table.source.name).name
    has_capacitors = table.column(("kvar",)) is not None  # which may well all be off
    columns = []
    for k, heading in enumerate(table.header):
        if key(heading) not in _STATES:
            continue
        cells = Counter(plain(cells[k]) for _, cells in table.rows())
        words = sorted(cells.keys() - {""})
        in_service = {word: _is_in_service(heading, word) for word in cells}
        is_unknown = bool(words) and all(in_service[word] is None for word in words)
        is_all_out = set(in_service.values()) == {False}
        is_of_accounts = 2 * sum(cells[word] for word in words if key(word) == "open") > cells.total()
        if is_unknown:
            draft.suspects.append(
                f"{heading!r} in {file} has {some(words, most=4)}, and not closed or open, so every row counts"
            )
        elif not has_capacitors and (is_all_out or (is_of_accounts and table.column(_BUS) is not None)):
            draft.suspects.append(f"by {heading!r}, most of {file} would be out of service, so every row counts")
        else:
            columns.append(k)
    return columns


class Tables:
    def __init__(self, name: str, dialect: Dialect) -> None:
        self._dialect = dialect
        self._spelling = dict[str, str]()
        self._draft = Draft(name, states_voltage=False)
        self._behind_open_lines = set[str]()

    def _bus(self, name: str) -> str:
        return self._spelling.setdefault(folded(name), name)

    def add_lines(self, path: Path) -> None:
        draft = self._draft
        table = _open(path, self._dialect, _LINE_TEXT | _LINE_NEEDS)
        rows = list(_all_rows(table, _LINE_TEXT, _LINE_NUMBERS, draft))
        _check_unknown_states([row for row in rows if row.in_service], draft)
        for row in rows:
            if row.in_service:
                self._add_line(row)
            else:
                self._behind_open_lines.add(row.words["to"].lower())

    def _add_line(self, row: _Row) -> None:
        values = row.values
        wrong = [name for name, value in values.items() if value < 0 or (name in _LINE_NEEDS and math.isnan(value))]
        if wrong:
            self._draft.faults.append(f"{row.where}: {some(wrong)} must be a number, zero or more. Correct it.")
            values = dict.fromkeys(values, 1.0)  # keeps what lies beyond this line in the other checks
        positive = complex(values["r_ohm_per_km"], values["x_ohm_per_km"])
        r0 = values["r0_ohm_per_km"]
        if math.isnan(r0):
            r0 = ZERO_SEQUENCE_RATIO * positive.real
        x0 = values["x0_ohm_per_km"]
        if math.isnan(x0):
            x0 = ZERO_SEQUENCE_RATIO * positive.imag
        wires = sorted(wires_of(row.phases))
        parallel = values["parallel"] if values["parallel"] > 1 else 1
        ohms = sequence_impedance(positive, complex(r0, x0), len(wires)) / parallel
        rating = values["ampacity"] * parallel if values["ampacity"] > 0 else None
        from_bus = self._bus(row.words["from"])
        to_bus = self._bus(row.words["to"])
        self._draft.add_line(row.words["name"], from_bus, to_bus, "cable", ohms, values["length_m"], wires, rating)

    def add_customers(self, path: Path) -> None:
        draft = self._draft
        text = {"name": (*_NAME, "customer"), "bus": _BUS}
        table = _open(path, self._dialect, text | {"phases": _PHASES})
        rated = rating_columns(table)
        numbers = {field: (key(table.header[column.place]),) for field, column in rated.items()}
        rows = list(_rows(table, text, {"kwh": ("annualkwh", "kwh"), **numbers}, draft, may_be_unknown=True))
        _note_unknown_states(rows, draft)
        for row in rows:
            name = row.words["name"]
            if not row.phases:
                draft.unknown_phase.add(name)
            annual_kwh = None if math.isnan(row.values["kwh"]) else row.values["kwh"]
            ratings = {field: column.in_kilowatts(row.values[field]) for field, column in rated.items()}
            bus = self._bus(row.words["bus"])
            draft.add_customer(name, bus, row.phases or [1, 2, 3], annual_kwh=annual_kwh, ratings=ratings)

    def add_capacitors(self, path: Path) -> None:
        text = {"name": _NAME, "bus": _BUS}
        numbers = {"kvar": ("kvar",)}
        for row in _rows(_open(path, self._dialect, {**text, **numbers}), text, numbers, self._draft):
            if row.unknown_state:
                self._draft.faults.append(f"{row.where}: {row.unknown_state!r} is no state. Write closed or open.")
            elif math.isnan(row.values["kvar"]):
                self._draft.faults.append(f"{row.where}: kvar is empty. Fill it in.")
            else:
                self._draft.add_shunt(row.words["name"], self._bus(row.words["bus"]), row.phases, row.values["kvar"])

    def draft(self, path: Path, busbar: str | None, supply: SupplyKind | None, voltage: float | None) -> Draft:
        draft = self._draft
        heads = sorted({line.from_bus for line in draft.lines} - {line.to_bus for line in draft.lines})
        heads = [bus for bus in heads if bus.lower() not in self._behind_open_lines] or heads
        if busbar is None and len(heads) != 1:
            draft.faults.append(f"the busbar could be {some(heads) or 'any bus'}. Name it with --busbar.")
            raise_faults(path, draft.faults)
        draft.busbar = self._bus(busbar or heads[0])
        arriving = [line.name for line in draft.lines if line.to_bus == draft.busbar]
        if heads and arriving:
            draft.suspects.append(
                f"line {some(arriving)} ends at busbar {draft.busbar}, and is taken to be fed from there; "
                "if it brings the supply, give it the status open"
            )
        draft.wanted_supply = supply or _likely_supply(draft, voltage)
        draft.nominal_voltage = DEFAULT_VOLTAGE.get(draft.wanted_supply, 230.0)
        return draft


def _likely_supply(draft: Draft, voltage: float | None) -> SupplyKind | None:
    """Tables do not say, but what they use may settle it."""
    wires = {wire for line in draft.lines for wire in line.conductors}
    known = [customer for customer in draft.customers if customer.name not in draft.unknown_phase]
    few: Sequence[int] = [phase for customer in known if len(customer.phases) < 3 for phase in customer.phases]
    low = bool(voltage and voltage < HIGHEST_STAR)
    needs_no_neutral = bool(few) and set(few) <= set(PAIRS)

    def taken_as(kind: SupplyKind, why: str) -> SupplyKind:
        draft.notes.append(f"{why}, so the supply is taken as {kind}; --supply says otherwise")
        return kind

    if wires == {1}:
        return taken_as("single-phase", "every line has only phase 1")
    if wires == {1, 2}:
        if low:
            return taken_as("split-phase", "every line has only phases 1 and 2, at a low voltage")
        if set(few).isdisjoint(PAIRS):
            return taken_as("two-phase", "every line has only phases 1 and 2")
        draft.faults.append("two phases may be 120 or 180 degrees apart. Give --supply two-phase or split-phase.")
    elif 0 < len(wires) < 3:
        draft.suspects.append(
            f"every line has only phase {some(sorted(wires))}, but the supply is taken as three-phase; "
            "if it has no other phases, give --supply"
        )
    elif needs_no_neutral:
        if low:
            return taken_as("three-wire", "no customer needs a neutral")
        draft.faults.append("no customer needs a neutral. Give --supply three-wire, or three-phase if there is one.")
    return None


def read_coordinates(path: Path, dialect: Dialect) -> dict[str, tuple[float, float]]:
    """By the bus's name in lower case."""
    text = {"bus": (*_BUS, *_NAME)}
    numbers = {"x": ("x", "lon", "lng", "longitude", "easting"), "y": ("y", "lat", "latitude", "northing")}
    draft = Draft("")
    rows = [*_rows(_open(path, dialect, {**text, **numbers}), text, numbers, draft)]
    raise_faults(path, draft.faults)
    places = {row.words["bus"].lower(): (row.values["x"], row.values["y"]) for row in rows}
    return {bus: place for bus, place in places.items() if not math.isnan(sum(place))}
