"""A pandapower net as a `SourceModel`. Each element below the busbar is modelled, refused, or listed as ignored."""

import json
import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from agent.errors import InputError, raise_faults, some
from agent.files.networks.draft import ZERO_SEQUENCE_RATIO, Draft, sequence_impedance
from agent.files.networks.pandapower.tables import (
    BRANCHES,
    CUSTOMER_TABLES,
    MODELLED,
    REFUSED_TABLES,
    SWITCH,
    Item,
    cell_number,
    read_items,
    unique_names,
)
from agent.files.networks.pandapower.trial import trials
from agent.files.networks.source import LOW_VOLTAGE_KV, ONE_METER, SECOND_SUPPLY, Feed, Graph, find_busbars
from agent.files.networks.supply_kinds import HIGHEST_THREE_WIRE_STAR
from agent.files.networks.verify import Trial
from agent.measurements.reading import PHASES
from agent.network.consistency import size_faults
from agent.network.model import Network
from agent.network.supply import PAIRS

SWITCH_ANGLE = (2 + 1j) / math.sqrt(5)  # pandapower gives a switch's impedance twice as much R as X
_FROM_HISTORY = "what customers draw and generate comes from their history"
#: The vector groups that may feed a network without a neutral.
_WITHOUT_NEUTRAL = ("dd", "yd", "ynd", "dy", "yy", "yny")


class PandapowerModel:
    def __init__(self, path: Path, net: Any, *, passed_over: Sequence[str] = ()) -> None:
        self._path = path
        self._net = net
        self._passed_over = passed_over
        self._names, self._renamed = unique_names(net.bus, "")
        self.buses: Collection[str] = set(self._names.values())
        self._index = {name: index for index, name in self._names.items()}
        items = read_items(path, net, self._names)
        self._items = items
        self._lines = Graph(item.buses for item in items if item.kind in BRANCHES)
        whole = Graph([bus for bus in item.buses if bus] for item in items)
        self._hops = whole.hops(item.buses[0] for item in items if _is_source(item))
        self._feeds = {(item, feed.bus): feed for item in items for feed in self._feeds_of(item)}
        loads = Counter(item.buses[0] for item in items if item.kind.endswith("load"))
        self.busbars = find_busbars(self._lines, [*self._feeds.values()], loads)

    def _kilovolts(self, bus: str) -> float:
        """NaN for a winding that is switched off."""
        return cell_number(self._net.bus.vn_kv[self._index[bus]]) if bus else math.nan

    def _feeds_of(self, item: Item) -> Iterator[Feed]:
        if _is_source(item) and self._kilovolts(item.buses[0]) < LOW_VOLTAGE_KV:
            yield Feed(item.buses[0], None, True, None)
        elif item.kind in ("trafo", "trafo3w"):
            above = min(item.buses, key=lambda bus: (self._hops.get(bus, math.inf), -self._kilovolts(bus)))
            sizes = ("sn_mva", "sn_mva") if item.kind == "trafo" else ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva")
            for bus, size in zip(item.buses, sizes, strict=True):
                if bus != above and self._kilovolts(bus) < LOW_VOLTAGE_KV:
                    kva = 1000 * item.number(size) * item.number("parallel", default=1) * item.number("df", default=1)
                    steps_down = self._kilovolts(above) >= LOW_VOLTAGE_KV
                    yield Feed(bus, above, steps_down, kva if kva > 0 else None)

    def draft(self, busbar: str) -> Draft:
        if not self._kilovolts(busbar) < LOW_VOLTAGE_KV:
            raise InputError(f"{self._path}: bus {busbar} is not below 1.1 kV. Correct --busbar.")
        supplies = {feed.bus for feed in self._feeds.values()}
        island = self._lines.hops([busbar])
        inside = self._lines.below(busbar, supplies)
        self._inside = inside
        raise_faults(self._path, size_faults(len(inside), 0))
        draft = Draft(str(self._net.name or self._path.stem), busbar, self._kilovolts(busbar) * 1000 / math.sqrt(3))
        for bus in island:
            if place := self._position(bus):
                draft.coordinates[bus] = place
        feeding = next((bus for bus in island if bus in supplies), busbar)
        own = [item for item, bus in self._feeds if bus == busbar or (bus in island and bus not in inside)]
        others = [item for item in self._items if item.kind.endswith("load") and item.buses[0] not in inside]
        if feeding != busbar:
            draft.notes.append(f"bus {busbar} is fed from bus {feeding}; only what lies beyond it is imported")
        self._add_supply(draft, own, whole=not any(load.buses[0] in island for load in others))
        touching = [item for item in self._items if inside.intersection(item.buses) and item not in own]
        self._add_items(draft, [i for i in touching if i.kind not in MODELLED or inside.issuperset(i.buses)])

        draft.left_out += [load.name for load in others if load.buses[0] not in self._hops]
        if elsewhere := [load.name for load in others if load.buses[0] in self._hops]:
            draft.notes.append(f"{len(elsewhere)} loads are not beyond this busbar: {some(elsewhere)}")
        renamed = [str(item) for item in touching if item.renamed and item.kind in CUSTOMER_TABLES]
        renamed += [f"bus {bus}" for bus in self._renamed if bus in inside]
        if renamed:
            draft.notes.append(f"these have no name of their own, and go by their index: {some(renamed)}")
        for what in self._passed_over:
            draft.ignore(what, "pandapower does not read that class")
        return draft

    def _position(self, bus: str) -> tuple[float, float] | None:
        try:
            x, y, *_ = json.loads(self._net.bus.geo[self._index[bus]])["coordinates"]
        except (AttributeError, LookupError, TypeError, ValueError):
            return None
        east = cell_number(x)
        north = cell_number(y)
        return (east, north) if abs(east) + abs(north) < 1e9 else None

    def _add_supply(self, draft: Draft, own: Sequence[Item], *, whole: bool) -> None:
        """`whole` says that the busbar's meter sees all of its load."""
        ratings = [feed.kva or math.nan for (item, _), feed in self._feeds.items() if item in own]
        draft.transformer_kva = sum(ratings) if whole and sum(ratings) > 0 else None
        if len(own) > 1:
            draft.notes.append(f"{some(own)} feed the busbar together; the meter must measure them all")
        if len(own) == 1 and own[0].kind == "trafo":
            _add_transformer(draft, own[0])

    def _add_items(self, draft: Draft, items: Sequence[Item]) -> None:
        switchboard: dict[str, set[str]] = {}  # for each bus, those that switches join it to
        for item in sorted(items, key=_order_of_adding):
            if item.kind == "switch":
                _add_switch(draft, item, switchboard)
            elif item.kind in CUSTOMER_TABLES:
                _add_customer(draft, item)
            elif fault := self._add_other(draft, item):
                draft.faults.append(f"{item} at bus {some(item.buses)} {fault}")
        if assumed := sum(item.kind == "line" and _zero_sequence(item) is None for item in items):
            draft.notes.append(
                f"{assumed} lines have no zero-sequence data; it is taken as four times the positive sequence"
            )
        draft.ignore("the loads' power, scaling and voltage dependence", _FROM_HISTORY)
        draft.ignore("the lines' capacitance, leakage and temperature", "pandapower's load flow shows if they matter")
        if len(self._net.controller):
            draft.ignore("controllers", "the meter measures the voltage that they set")

    def _add_other(self, draft: Draft, item: Item) -> str | None:
        """Or say why it cannot be added."""
        kilovolts = self._kilovolts(item.buses[0])
        if feeds := [feed for (other, _), feed in self._feeds.items() if other is item]:
            if feeds[0].steps_down:
                return SECOND_SUPPLY.format(draft.busbar)
            beyond = f"or import what it feeds with --busbar {feeds[0].bus}"
            return f"is a further transformer or a regulator, {ONE_METER}. Put a load in its place, {beyond}."
        if item.kind not in MODELLED:
            return f"{REFUSED_TABLES.get(item.kind, 'cannot be modelled')}. Take it out of service."
        if item.kind == "line":
            return _add_line(draft, item)
        if item.kind == "impedance":
            return _add_impedance(draft, item, kilovolts)
        if item.number("step_dependency_table", default=0) or self._is_switched(item):
            return f"is switched in steps, {ONE_METER}. Remove its controller or table, and set its usual step."
        scale = 1000 * item.number("step", default=1) * (kilovolts / item.number("vn_kv", default=kilovolts)) ** 2
        kvar = -scale * item.number("q_mvar")
        kw = scale * item.number("p_mw", default=0)
        draft.add_shunt(item.name, item.buses[0], PHASES, kvar, kw=kw)
        return None

    def _is_switched(self, shunt: Item) -> bool:
        controllers = (row.object for row in self._net.controller.itertuples() if row.in_service)
        return any(getattr(controller, "shunt_index", None) == shunt.row.Index for controller in controllers)

    def trials(self, network: Network) -> Iterator[Trial]:
        outside = self._lines.hops([network.busbar]).keys() - self._inside
        return trials(self._net, network, self._index, [self._index[bus] for bus in outside])


def _is_source(item: Item) -> bool:
    return item.kind == "ext_grid" or (item.kind == "gen" and bool(item.number("slack", default=0)))


def _order_of_adding(item: Item) -> int:
    """Customers come last, and loads before the generators that they may include."""
    return CUSTOMER_TABLES.index(item.kind) if item.kind in CUSTOMER_TABLES else -1


def _add_transformer(draft: Draft, transformer: Item) -> None:
    """What a busbar's only transformer says of the supply's kind and impedance."""
    group = str(getattr(transformer.row, "vector_group", "")).lower().rstrip("0123456789")
    if group in _WITHOUT_NEUTRAL and draft.nominal_voltage < HIGHEST_THREE_WIRE_STAR:
        draft.wanted_supply = "three-wire"
    percent_z = transformer.number("vk_percent")
    percent_r = transformer.number("vkr_percent")
    if draft.transformer_kva and percent_z > percent_r >= 0 and not group.startswith("y"):
        # Z = z · 3 V² / S, with V to the neutral
        rating = 1e6 * transformer.number("sn_mva") * transformer.number("parallel", default=1)
        base = 3 * draft.nominal_voltage**2 / rating
        percent_x = math.sqrt(percent_z**2 - percent_r**2)
        draft.transformer_ohms = complex(percent_r, percent_x) / 100 * base


def _zero_sequence(line: Item) -> complex | None:
    zero = complex(line.number("r0_ohm_per_km"), line.number("x0_ohm_per_km"))
    return zero if abs(zero) > 0 else None


def _add_line(draft: Draft, line: Item) -> str | None:
    positive = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km"))
    parallel = line.number("parallel", default=1)
    if not (math.isfinite(abs(positive)) and line.number("length_km") >= 0 and parallel >= 1):
        return "lacks its impedance, its length or its number in parallel. Fill them in."
    zero = _zero_sequence(line) or ZERO_SEQUENCE_RATIO * positive
    ohms = sequence_impedance(positive, zero, 3) / parallel
    code = line.row.std_type if isinstance(line.row.std_type, str) and line.row.std_type else "cable"
    rating = _amperes(line.number("max_i_ka") * line.number("df", default=1) * parallel)
    draft.add_line(line.name, line.buses[0], line.buses[1], code, ohms, 1000 * line.number("length_km"), PHASES, rating)
    return None


def _amperes(kiloamperes: float) -> float | None:
    return round(1000 * kiloamperes, 1) if 0 < kiloamperes < 100 else None


def _add_impedance(draft: Draft, item: Item, kilovolts: float) -> str | None:
    forth = complex(item.number("rft_pu"), item.number("xft_pu"))
    back = complex(item.number("rtf_pu"), item.number("xtf_pu"))
    zero = complex(item.number("rft0_pu"), item.number("xft0_pu"))
    if forth != back or any(item.number(f"{part}_pu", default=0) for part in ("gf", "bf", "gt", "bt")):
        return "is not the same both ways, or has a shunt part. Put a line in its place."
    base = kilovolts**2 / item.number("sn_mva")
    ohms = sequence_impedance(forth, zero if abs(zero) > 0 else forth, 3) * base
    draft.add_line(item.name, item.buses[0], item.buses[1], "impedance", 1000 * ohms, 1, PHASES, None)
    return None


def _add_switch(draft: Draft, switch: Item, switchboard: dict[str, set[str]]) -> None:
    """Buses that ideal switches join are one place, so a further switch between them changes nothing."""
    start, end = switch.buses
    size = max(switch.number("z_ohm", default=0), 0)
    if not size:
        joined = switchboard.get(start, {start})
        if end in joined:
            draft.ignore(str(switch), "other switches already make its two buses one")
            return
        joined |= switchboard.get(end, {end})
        switchboard |= dict.fromkeys(joined, joined)
    ohms = sequence_impedance(size * SWITCH_ANGLE, size * SWITCH_ANGLE, 3)
    rating = _amperes(switch.number("in_ka"))
    metres = 1 if size else 0
    draft.add_line(switch.name, start, end, SWITCH, 1000 * ohms, metres, PHASES, rating)


def _add_customer(draft: Draft, item: Item) -> None:
    """Loads are customers. So is a generator or store, unless it has the same phases as one: history is net."""
    (bus,) = item.buses
    family = PAIRS if str(getattr(item.row, "type", "")).lower() == "delta" else PHASES
    used = []
    for phase, letter in zip(family, "abc", strict=True):
        if item.number(f"p_{letter}_mw", default=0) or item.number(f"q_{letter}_mvar", default=0):
            used.append(phase)
    phases = used or family
    is_a_load = item.kind in ("load", "asymmetric_load", "motor")
    if is_a_load or not draft.takes_as_net(str(item), bus, phases):
        draft.add_customer(item.name, bus, phases)
