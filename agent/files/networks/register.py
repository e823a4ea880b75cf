"""Read the utility's register of PV, batteries and chargers, and add it to a network."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from agent.errors import InputError, raise_faults, some, suggestion
from agent.files.cells import find_column, folded, key, plain, split_unit
from agent.files.header import by_headings
from agent.files.networks.native import MOST_NETWORK_BYTES
from agent.files.table import Table, open_table
from agent.files.text import Dialect
from agent.network.model import Network
from agent.network.register import rating_faults

_CUSTOMER = ("customer", "customername", "customerid", "name", "id")
_DEVICES = {"pv": "pv_kw", "battery": "battery_kw", "charger": "charger_kw", "evcharger": "charger_kw"}
_KILOWATTS = {"kw": 1.0, "kva": 1.0, "w": 1e-3, "va": 1e-3, "mw": 1000.0}
_HEADING = re.compile(rf"({'|'.join(_DEVICES)})({'|'.join(_KILOWATTS)})?")
_NO_UNIT = re.compile(r"(?:20\d\d)?")  # in a heading's brackets
_MOST_SUGGESTIONS = 50  # each searches all the customers


class RatingColumn(NamedTuple):
    place: int
    kilowatts: float  # in one of its units

    def in_kilowatts(self, value: float) -> float | None:
        return None if math.isnan(value) else round(value * self.kilowatts, 6) + 0.0  # adding zero keeps -0.0 out


def _rating_under(heading: str) -> tuple[str, float] | None:
    """Its field, and its unit in kW. Without a unit of power it may hold anything: a count, a yes, or kWh."""
    name, bracketed = split_unit(heading)
    match = _HEADING.fullmatch(key(name))
    if match is None:
        return None
    unit = match[2] if _NO_UNIT.fullmatch(bracketed) else bracketed
    return (_DEVICES[match[1]], _KILOWATTS[unit]) if unit in _KILOWATTS else None


def rating_columns(table: Table) -> dict[str, RatingColumn]:
    """By the customer's field."""
    columns = dict[str, RatingColumn]()
    for place, heading in enumerate(table.header):
        if found := _rating_under(heading):
            field, kilowatts = found
            if field in columns:
                first = table.header[columns[field].place]
                raise InputError(f"{table.source.name}: both {first!r} and {heading!r} give {field}. Keep one column.")
            columns[field] = RatingColumn(place, kilowatts)
    return columns


class _Entry(NamedTuple):
    line: int
    name: str
    ratings: Mapping[str, Any]  # kW or None, by field


@dataclass(frozen=True)
class DeviceRegister:
    path: Path
    fields: Sequence[str]  # those that it has a column for
    entries: Mapping[str, _Entry]  # by the customer's folded name
    remarks: Sequence[str]

    def strangers(self, names: Collection[str]) -> list[str]:
        """A fault for each row that is about none of these customers."""
        known = set(map(folded, names))
        faults = list[str]()
        for name, entry in self.entries.items():
            if name not in known:
                close = suggestion(entry.name, names) if len(faults) < _MOST_SUGGESTIONS else ""
                faults.append(
                    f"line {entry.line}: there is no customer {entry.name!r}{close}. Correct or remove the row."
                )
        return faults

    def added_to(self, network: Network, *, has_others: bool = False) -> tuple[Network, list[str]]:
        """Each of its columns replaces what the network had for all customers. Also returns what to say."""
        faults = [] if has_others else self.strangers([customer.name for customer in network.customers])
        unknown: Mapping[str, Any] = dict.fromkeys(self.fields)
        customers = []
        dropped = []
        for customer in network.customers:
            entry = self.entries.get(folded(customer.name))
            ratings = entry.ratings if entry else unknown
            registered = replace(customer, **ratings)
            customers.append(registered)
            if entry:
                faults += [f"line {entry.line}: {fault}" for fault in rating_faults(registered)]
            if any(kw is None and getattr(customer, field) is not None for field, kw in ratings.items()):
                dropped.append(customer.name)
        raise_faults(self.path, faults)
        remarks = list(self.remarks)
        if dropped:
            remarks.append(f"note: earlier ratings of {some(dropped)} are not in {self.path.name}, and are now unknown")
        return replace(network, customers=tuple(customers)), remarks


def _is_header(cells: list[str]) -> bool:
    return find_column(cells, _CUSTOMER) is not None and any(map(_rating_under, cells))


def read_register(path: Path, dialect: Dialect) -> DeviceRegister:
    wanted = "the column name, and one or more of pv_kw, battery_kw and charger_kw"
    table = open_table(path, dialect, by_headings(_is_header), wanted, most_bytes=MOST_NETWORK_BYTES)
    table.first_block()  # it must have rows
    names_at = table.column(_CUSTOMER) or 0
    columns = rating_columns(table)
    places = [column.place for column in columns.values()]
    table.expect_numbers(places)
    entries = dict[str, _Entry]()
    faults = []
    for line, cells in table.rows():
        name = plain(cells[names_at])
        try:
            values = table.numbers(line, cells, places)
        except InputError as error:
            faults.append(str(error).removeprefix(f"{table.source.name}, "))
            continue
        if not name:
            faults.append(f"line {line}: the customer's name is empty. Fill it in, or remove the row.")
        elif earlier := entries.get(folded(name)):
            faults.append(f"line {line}: {name} is also on line {earlier.line}. Add up its ratings in one row.")
        else:
            ratings = {field: columns[field].in_kilowatts(value) for field, value in zip(columns, values, strict=True)}
            entries[folded(name)] = _Entry(line, name, ratings)
    raise_faults(path, list(dict.fromkeys(faults)))
    unread = [repr(heading) for k, heading in enumerate(table.header) if heading and k not in (names_at, *places)]
    remarks = [f"ignored: {some(unread)}: no such column of {path.name} is read"] if unread else []
    return DeviceRegister(path, tuple(columns), entries, remarks)
