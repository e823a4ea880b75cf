"""Import a pandapower JSON file, through pandapower itself."""

import json
import logging
import math
from pathlib import Path
from typing import Any

from agent.errors import InputError, missing_extra, raise_faults, some, suggestion
from agent.files.networks.draft import Draft, sequence_impedance
from agent.files.networks.native import MOST_BYTES
from agent.files.text import read_text
from agent.network.topology import size_faults, walk

LOW_VOLTAGE_KV = 1.1
UNSUPPORTED = {"shunt": "bus", "ward": "bus", "xward": "bus", "impedance": "from_bus", "dcline": "from_bus"}
UNSUPPORTED |= {"trafo": "hv_bus", "trafo3w": "hv_bus", "gen": "bus", "motor": "bus"}


def _load(path: Path) -> Any:
    try:
        import pandapower
    except ImportError:
        raise missing_extra("pandapower") from None
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    text = read_text(path, MOST_BYTES)
    try:
        if json.loads(text).get("_class") != "pandapowerNet":
            raise ValueError("it holds no pandapowerNet")
        return pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower has no error type of its own for a bad file
        raise InputError(
            f"{path}: pandapower cannot read this: {error}. Save it again with pandapower.to_json."
        ) from None


def _names(table: Any, prefix: str) -> dict[int, str]:
    """The table's own names if they are all there and all differ; otherwise its indices."""
    names = [str(name).strip() if name is not None and name == name else "" for name in table["name"]]
    usable = all(names) and len({name.lower() for name in names}) == len(names)
    return {index: name if usable else f"{prefix}{index}" for index, name in zip(table.index, names, strict=True)}


def _in_service(net: Any, kind: str, switch: str = "") -> list[Any]:
    opened = set(net.switch.element[(net.switch.et == switch) & ~net.switch.closed.astype(bool)])
    return [row for row in net[kind].itertuples() if row.in_service and row.Index not in opened] if kind in net else []


def read_pandapower(path: Path, busbar: str | None) -> Draft:
    net = _load(path)
    raise_faults(path, size_faults(len(net.bus), len(net.load)))
    draft, buses = Draft(str(net.name or path.stem)), _names(net.bus, "")
    _find_busbar(net, buses, draft, path, busbar)
    live, line_names, assumed = set(net.bus.index[net.bus.in_service]), _names(net.line, "line"), 0
    for line in _in_service(net, "line", "l"):
        if {line.from_bus, line.to_bus} <= live:
            positive = complex(line.r_ohm_per_km, line.x_ohm_per_km)
            zero = complex(getattr(line, "r0_ohm_per_km", math.nan), getattr(line, "x0_ohm_per_km", math.nan))
            if not abs(zero) > 0:
                zero, assumed = 4 * positive, assumed + 1
            amperes = line.max_i_ka * 1000 * line.df * line.parallel
            draft.add_line(
                line_names[line.Index],
                buses[line.from_bus],
                buses[line.to_bus],
                line.std_type if isinstance(line.std_type, str) and line.std_type else "cable",
                sequence_impedance(positive, zero, 3) / line.parallel,
                line.length_km * 1000,
                (1, 2, 3),
                round(amperes, 1) if 0 < amperes < 1e5 else None,
            )
    for switch in net.switch.itertuples():
        if switch.et == "b" and switch.closed and {switch.bus, switch.element} <= live:
            ohms = sequence_impedance(0j, 0j, 3)
            draft.add_line(
                f"switch{switch.Index}", buses[switch.bus], buses[switch.element], "switch", ohms, 0, (1, 2, 3), None
            )
    if assumed:
        draft.notes.append(
            f"{assumed} lines have no zero-sequence data; it is taken as four times the positive sequence"
        )
    fed = walk(draft.busbar, draft.lines).feeding
    _add_customers(net, buses, set(fed), draft)
    for kind, column in UNSUPPORTED.items():
        draft.faults += [
            f"{kind} {row.Index} at bus {buses[getattr(row, column)]} cannot be modelled. Take it out of service."
            for row in _in_service(net, kind)
            if buses[getattr(row, column)] in fed
        ]
    return draft


def _find_busbar(net: Any, buses: dict[int, str], draft: Draft, path: Path, named: str | None) -> None:
    ratings = {int(row.lv_bus): row.sn_mva * 1000 * row.parallel for row in _in_service(net, "trafo", "t")}
    supplies = [*ratings, *(int(row.bus) for row in _in_service(net, "ext_grid"))]
    found = [bus for bus in supplies if net.bus.vn_kv[bus] < LOW_VOLTAGE_KV]
    if named is not None:
        found = [index for index, name in buses.items() if name.lower() == named.lower()]
        if not found:
            raise InputError(f"{path}: there is no bus {named!r}{suggestion(named, buses.values())}. Correct --busbar.")
    if len(found) != 1:
        choices = some(buses[bus] for bus in found) or "none below 1.1 kV"
        raise InputError(f"{path}: one LV busbar is needed, and it has: {choices}. Choose one with --busbar.")
    draft.busbar, draft.transformer_kva = buses[found[0]], ratings.get(found[0])
    draft.nominal_voltage = float(net.bus.vn_kv[found[0]]) * 1000 / math.sqrt(3)


def _add_customers(net: Any, buses: dict[int, str], fed: set[str], draft: Draft) -> None:
    """Loads are customers. So is a generator or store, unless it shares a bus with one: history is net."""
    taken: set[str] = set()
    for kind in ("load", "asymmetric_load", "sgen", "asymmetric_sgen", "storage"):
        names, occupied = _names(net[kind], kind), {customer.bus for customer in draft.customers}
        for row in _in_service(net, kind):
            bus = buses[row.bus]
            if kind.endswith("load") or (bus in fed and bus not in occupied):
                used = [
                    k for k, p in enumerate("abc", 1) if getattr(row, f"p_{p}_mw", 0) or getattr(row, f"q_{p}_mvar", 0)
                ]
                name = names[row.Index] if names[row.Index].lower() not in taken else f"{kind}{row.Index}"
                taken.add(name.lower())
                draft.add_customer(name, bus, used or (1, 2, 3))
