"""pandapower's tables of elements, what the import does with each, and plain records of those that are in service."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agent.errors import raise_faults
from agent.files.networks.source import ONE_METER

CUSTOMER_TABLES = ("load", "asymmetric_load", "motor", "sgen", "asymmetric_sgen", "storage")
BRANCHES = ("line", "impedance", "switch")
MODELLED = {*CUSTOMER_TABLES, *BRANCHES, "shunt"}
#: Any other table with a bus is refused too, unless it feeds the busbar.
REFUSED_TABLES = {
    **dict.fromkeys(("gen", "svc", "ssc", "tcsc"), f"regulates the voltage, {ONE_METER}"),
    **dict.fromkeys(("ward", "xward", "ext_grid"), f"stands for another grid, {ONE_METER}"),
    **dict.fromkeys(("dcline", "vsc", "vsc_stacked", "vsc_bipolar"), f"is a converter, {ONE_METER}"),
    **dict.fromkeys(("trafo", "trafo3w"), f"is a further transformer, {ONE_METER}"),
}
SWITCH = "switch"  # the cable of a line that stands for one
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def cell_number(value: Any, *, default: float = math.nan) -> float:
    """A table marks what is missing with None, NaN or NA."""
    try:
        found = float(value)
    except (TypeError, ValueError):
        return default
    return default if math.isnan(found) else found


@dataclass(frozen=True, eq=False)
class Item:
    kind: str
    name: str
    renamed: bool
    buses: tuple[str, ...]
    row: Any

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def number(self, column: str, *, default: float = math.nan) -> float:
        return cell_number(getattr(self.row, column, None), default=default)


def unique_names(table: Any, prefix: str, *, taken: set[str] | None = None) -> tuple[dict[int, str], list[str]]:
    """Each row's own name; its index where that is missing or not unique. Also returns those that were made up."""
    taken = set() if taken is None else taken
    given = table["name"].where(table["name"].notna(), "") if "name" in table else [""] * len(table)
    own = [str(name).strip() for name in given]
    counts = Counter(name.lower() for name in own)
    names = {k: name for k, name in zip(table.index, own, strict=True) if name and counts[name.lower()] == 1}
    names = {k: name for k, name in names.items() if name.lower() not in taken}
    taken.update(name.lower() for name in names.values())
    made = {}
    for index in table.index:
        if index in names:
            continue
        made[index] = f"{prefix}{index}"
        while made[index].lower() in taken:
            made[index] += "+"
        taken.add(made[index].lower())
    return names | made, list(made.values())


def _is_in_service(kind: str, row: Any) -> bool:
    """Only a closed switch between two buses is an element of its own."""
    if kind == "switch":
        return bool(row.et == "b" and row.closed)
    return bool(row.in_service)


def read_items(path: Path, net: Any, bus_names: Mapping[int, str]) -> list[Item]:
    live = set(net.bus.index[net.bus.in_service.astype(bool)])
    opened = {(row.et, row.element, row.bus) for row in net.switch.itertuples() if not row.closed}
    items = []
    faults = []
    # Names must be unique among all customers, and among all branches.
    customer_names = set[str]()
    branch_names = set[str]()
    taken = dict.fromkeys(CUSTOMER_TABLES, customer_names) | dict.fromkeys(BRANCHES, branch_names)
    tables = [kind for kind, table in net.items() if hasattr(table, "columns") and not kind.startswith(("res_", "_"))]
    for kind in sorted(tables, key=lambda kind: (*CUSTOMER_TABLES, *BRANCHES, kind).index(kind)):
        columns = ["bus", "element"] if kind == "switch" else [name for name in BUS_COLUMNS if name in net[kind]]
        if not columns or (kind != "switch" and "in_service" not in net[kind]):
            continue
        names, made_up = unique_names(net[kind], kind, taken=taken.get(kind))
        for row in net[kind].itertuples():
            if not _is_in_service(kind, row):
                continue
            at = [getattr(row, column) for column in columns]
            name = names[row.Index]
            if missing := [bus for bus in at if bus not in bus_names]:
                faults.append(f"{kind} {name} is at bus {missing[0]}, which does not exist. Remove it, or add the bus.")
                continue
            closed = [bus for bus in at if bus in live and (_SWITCHED.get(kind), row.Index, bus) not in opened]
            # A transformer with three windings works on with two, and a load at a dead bus is still to be named.
            if len(closed) == len(at) or kind in CUSTOMER_TABLES or (kind == "trafo3w" and len(closed) == 2):
                buses = tuple(bus_names[bus] if bus in closed or kind in CUSTOMER_TABLES else "" for bus in at)
                items.append(Item(kind, name, name in made_up, buses, row))
    raise_faults(path, faults)
    return items
