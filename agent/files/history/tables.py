"""History as CSV: wide, with a column per meter, or long, with a row per meter and interval, as Fluvius exports it."""

import itertools
import math
import re
from collections.abc import Callable

import numpy as np

from agent.errors import InputError
from agent.files.history.sides import NUMBERED, OTHER_UNIT, Side, input_in, lenient_numbers, other_unit, side_columns
from agent.files.history.spool import OTHER_UNITS, UNITS, Channel, Options, Spool
from agent.files.table import Source, Table, find_column, key, plain, split_unit
from agent.files.times import ENDS, TimeReader, time_columns
from agent.moments import find_zone

METERS = (
    "ean",
    "eancode",
    "codeean",
    "nmi",
    "mpan",
    "meterid",
    "meter",
    "customerid",
    "customer",
    "lclid",
    "id",
    "name",
)
DIRECTIONS = ("register", "registre", "channel", "direction", "flow", "suffix")
_VALUES = ("value", "volume", "net", "power", "energy", "reading", "p", "")
_IMPORT = ("import", "afname", "offtake", "prélèvement", "consumption", "delivered", "usage", "demand", "load", "net")
_EXPORT = ("export", "injectie", "injection", "generation", "received", "feedin", "production")
_NO_CONSUMPTION = ("geenverbruik", "noconsumption", "pasdeconsommation")
_UNIT_WORD = re.compile(r"(?<![a-z])([km]?wh|[km]w)(?![a-z])")
_ROWS_AT_ONCE = 200_000  # numbers


def read_table(source: Source, options: Options, spool: Spool, progress: Callable[[int], object]) -> None:
    def is_header(cells: list[str]) -> bool:
        columns = time_columns(cells)
        return bool(columns) and sum(bool(cell.strip()) for cell in cells) > len(columns) and not _has_date(cells)

    table = Table(source, options.dialect, is_header, "a time column, and a column per customer or one of meter ids")
    values = {column: sign for column, heading in enumerate(table.header) if (sign := _value_sign(heading))}
    values = {column: sign for column, sign in values.items() if not other_unit(table.header[column])}
    meter, sides = table.column(METERS), side_columns(table.header, spool.skipped)
    names_customers = any(spool.customer_of(heading) for heading in table.header)
    if meter is not None and (values or (sides and not names_customers)):
        _read_long(table, options, spool, progress, meter, values, sides)
    else:
        _read_wide(table, options, spool, progress)


def _has_date(cells: list[str]) -> bool:
    """A title such as 'Date,2026-03-01' is no header."""
    return any(re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{2,4}", cell) for cell in cells)


def _unit_in(heading: str) -> str | None:
    bracketed = split_unit(heading)[1]
    found = _UNIT_WORD.findall(heading.lower())
    return bracketed if bracketed in UNITS else found[-1] if found else "w" if heading.lower().endswith("_w") else None


def _value_sign(heading: str) -> int | None:
    """1 for a column of net or imported values, -1 for exported ones."""
    name = key(split_unit(heading)[0]).removesuffix(_unit_in(heading) or "")
    word = re.sub("active|energy|power", "", name)
    if word in _EXPORT:
        return -1
    return 1 if word in _IMPORT or (word in _VALUES and (name or _unit_in(heading))) else None


def _direction(text: str) -> int | None:
    word = key(text)
    if word.startswith(_EXPORT) or re.fullmatch(r"b\d", word) or text.strip().lower() in ("a-", "-a", "2.8.0", "out"):
        return -1
    if word.startswith(_IMPORT) or re.fullmatch(r"e\d", word) or text.strip().lower() in ("a+", "+a", "1.8.0", "in"):
        return 1
    return None


def _stamps_end(table: Table, options: Options) -> bool:
    return options.stamps_end or time_columns(table.header) == [table.column(ENDS)]


def _stated_unit(table: Table, options: Options, column: int) -> str | None:
    in_title = set(_UNIT_WORD.findall(table.title.lower()))
    if not options.unit and not _unit_in(table.header[column]) and len(in_title) > 1:
        raise InputError(f"{table.source.name}: the title names several units. Give --unit kW or --unit kWh.")
    return options.unit or _unit_in(table.header[column]) or next(iter(in_title), None)


def _read_wide(table: Table, options: Options, spool: Spool, progress: Callable[[int], object]) -> None:
    stamps, end, channels = time_columns(table.header), _stamps_end(table, options), {}
    not_meters = (*stamps, table.column(ENDS))
    for column, heading in enumerate(table.header):
        if column in not_meters or not heading:
            continue
        meter, name, number, other = heading, "", "", "v" if options.voltages else None
        if spool.customer_of(heading) is None:
            other = other_unit(heading) or (None if _unit_in(heading) else other)
            meter = re.sub(r"(?i)[ _][km]?wh?$", "", split_unit(OTHER_UNIT.sub("", heading).strip())[0])
            if other == "v" and spool.customer_of(meter) is None and (match := NUMBERED.fullmatch(meter)) and match[1]:
                meter, number = match[1], match[2]
            if match := re.fullmatch(r"(?i)(.+)[ _:.](import|export)", meter):
                meter, name = match[1], match[2].lower()
        if spool.wants(meter):
            unit = other or _stated_unit(table, options, column)
            sign = -1 if name == "export" else 1
            channels[column] = Channel(
                table.source.name, meter, name, unit or "kw", sign, end, unit_assumed=not unit, input=number
            )
    if not channels:
        return
    columns = list(channels)
    lenient = set() if options.voltages else {k for k, channel in channels.items() if channel.unit in OTHER_UNITS}
    table.settle_decimal([column for column in columns if column not in lenient] or columns)
    clock, rows = TimeReader(table, stamps, options.dialect.zone or options.site_zone), table.rows(progress)
    while part := list(itertools.islice(rows, max(_ROWS_AT_ONCE // len(table.header), 1))):
        times = np.array([clock.read(line, cells) for line, cells in part])
        values = np.array([lenient_numbers(table, line, cells, columns, lenient) for line, cells in part])
        for channel, series in zip(channels.values(), values.T, strict=True):
            spool.add_many(channel, times, series)
    spool.used_site_zone |= clock.used_zone and not options.dialect.zone


def _read_long(
    table: Table,
    options: Options,
    spool: Spool,
    progress: Callable[[int], object],
    meter_column: int,
    signs: dict[int, int],
    sides: dict[int, Side],
) -> None:
    fluvius = find_column(table.header, ("validatiestatus", "validationstatus", "statutdevalidation"))
    zone = options.dialect.zone or (options.site_zone if fluvius is None else find_zone("Europe/Brussels"))
    clock = TimeReader(table, time_columns(table.header), zone, day_first=True if fluvius is not None else None)
    direction_column, unit_column = table.column(DIRECTIONS), table.column(("unit", "uom", "eenheid", "unité"))
    phase_column = table.column(("phase",))
    if len(signs) != len(set(signs.values())):
        names = ", ".join(table.header[column] for column in signs)
        raise InputError(
            f"{table.source.name}: the columns {names} could each hold the values. Keep one per direction."
        )
    columns, lenient = [*signs, *sides], set(sides if signs and not options.voltages else ())
    table.settle_decimal([column for column in columns if column not in lenient])

    def channel(line: int, meter: str, direction: str, unit: str, phase: str, column: int) -> Channel | None:
        if not meter:
            raise table.fault(line, "the meter's id is empty. Fill it in, or remove the row.")
        unit = (
            (sides[column].unit if column in sides else "")
            or key(unit)
            or ("v" if options.voltages else _stated_unit(table, options, column))
            or ""
        )
        if not unit:
            raise table.fault(line, f"{table.header[column]!r} may be power or energy. Give --unit kW or --unit kWh.")
        if unit not in UNITS and not re.fullmatch(r"[km]?(varh?|vah?)|m[3³]|v|a", unit):
            raise table.fault(line, f"{unit[:20]!r} is not a known unit. Write kWh, Wh, kW or W.")
        sign = 1 if direction_column is None or unit == "v" else _direction(direction)
        if unit not in UNITS and (unit not in OTHER_UNITS or sign is None):
            spool.skipped[f"{direction} {unit}".strip()] = None
            return None
        if sign is None:
            raise table.fault(line, f"{direction[:40]!r} is not a known direction. Write import or export.")
        side = sides.get(column) or Side(unit, signs[column], "")
        name, end = f"{direction}/{side.sign}", _stamps_end(table, options)
        number = side.input or input_in(phase) or input_in(direction) if unit == "v" else ""
        found = Channel(table.source.name, meter, name, unit, sign * side.sign, end, input=number)
        return found if spool.wants(meter) else None

    channels: dict[tuple[str, ...], list[Channel | None]] = {}
    for line, cells in table.rows(progress):
        series = tuple(
            "" if at is None else plain(cells[at]) for at in (meter_column, direction_column, unit_column, phase_column)
        )
        if key(series[2]) != "v" and not (options.voltages or not signs):
            series = (*series[:3], "")  # only a voltage is told apart by its phase
        if series not in channels:
            channels[series] = [channel(line, series[0], series[1], series[2], series[3], column) for column in columns]
        if any(channels[series]):
            time = clock.read(line, cells, series)
            for target, value in zip(
                channels[series], lenient_numbers(table, line, cells, columns, lenient), strict=True
            ):
                if math.isnan(value) and fluvius is not None and key(cells[fluvius]) in _NO_CONSUMPTION:
                    value = 0.0
                if target:
                    spool.add(target, time, value)
    spool.used_site_zone |= clock.used_zone and not options.dialect.zone and fluvius is None
