"""An OpenDSS model as a `SourceModel`. Each element below the busbar is modelled, refused, or listed as ignored."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agent.errors import InputError, raise_faults, some
from agent.files.networks.draft import Draft
from agent.files.networks.opendss import elements as classes
from agent.files.networks.opendss.conductors import Conductors, is_series
from agent.files.networks.opendss.elements import Element, read_elements
from agent.files.networks.opendss.engine import compile_model
from agent.files.networks.opendss.parts import Parts
from agent.files.networks.opendss.trial import Bench, NodeVolts, operate_switches
from agent.files.networks.opendss.windings import BusbarWiring, Winding, rating, secondaries, wiring
from agent.files.networks.source import ONE_METER, SECOND_SUPPLY, Feed, Graph, find_busbars
from agent.files.networks.supply_kinds import HIGHEST_THREE_WIRE_STAR, LOWEST_THREE_WIRE_STAR
from agent.files.networks.verify import Trial, trial_loadings
from agent.network.consistency import size_faults
from agent.network.model import NEUTRAL, Earth, Network
from agent.network.supply import PAIRS, Supply


class OpenDssModel:
    def __init__(self, path: Path, frequency: float | None) -> None:
        self._path = path
        dss, self._notes = compile_model(path, frequency=frequency)
        self._dss = dss
        operate_switches(dss)
        elements = read_elements(dss)
        self._elements = elements
        self.buses: Collection[str] = set(dss.Circuit.AllBusNames())
        self._coordinates = _coordinates(dss)
        self._switched = {control.Capacitor().lower() for control in dss.CapControls}
        self._regulated = {control.Transformer().lower() for control in dss.RegControls}
        self._at: dict[str, list[int]] = defaultdict(list)
        for k, element in enumerate(elements):
            for bus in element.buses:
                self._at[bus].append(k)

        self._lines = Graph(element.buses for element in elements if is_series(element) and element.closed)
        self._hops = _hops_from_sources(elements)
        self._supplies: dict[str, list[Winding]] = defaultdict(list)
        for winding in secondaries(dss, elements, self._hops):
            self._supplies[winding.bus].append(winding)
        loads = Counter(element.terminals[0].bus for element in elements if element.kind == "load")
        self.busbars = find_busbars(self._lines, [_feed(own) for own in self._supplies.values()], loads)
        self._bench = Bench(dss, elements)

    def _touching(self, buses: Collection[str]) -> list[Element]:
        numbers = {k for bus in buses for k in self._at.get(bus, ())}
        return [self._elements[k] for k in sorted(numbers)]

    def draft(self, busbar: str) -> Draft:
        island = self._lines.hops([busbar])
        feeding = next((bus for bus in island if bus in self._supplies), None)
        if feeding is None:
            raise InputError(
                f"{self._path}: no transformer or source below 1.1 kV feeds bus {busbar}. Correct --busbar."
            )
        inside = self._lines.below(busbar, self._supplies.keys())
        own = self._supplies[feeding]
        raise_faults(self._path, size_faults(len(inside), 0))
        found = self._wiring(own)
        draft = Draft(self._dss.Circuit.Name(), busbar, found.voltage, supply=found.kind, notes=[*self._notes])
        draft.reverse_rotation = found.reverse_rotation
        draft.coordinates = {bus: self._coordinates[bus] for bus in island if bus in self._coordinates}
        self._conductors = Conductors(feeding, found, self._touching(island))
        elements = [e for e in self._touching(inside) if not is_series(e) or inside.issuperset(e.buses)]
        if busbar == feeding:
            self._add_supply(draft, own, found)
        else:
            draft.notes.append(f"bus {busbar} is fed from bus {feeding}; only what lies beyond it is imported")
            if not any(element.kind == "load" for element in self._touching(island.keys() - inside)):
                draft.transformer_kva = rating([w for bus in island for w in self._supplies.get(bus, ())])
        self._add_elements(draft, elements, {winding.element for winding in own if busbar == feeding})
        self._check_nodes(draft, inside)
        self._note_other_loads(draft, inside)
        _note_frequency(self._dss, draft)
        if _has_three_wires(draft):
            draft.supply = "three-wire"
        return draft

    def _wiring(self, own: Sequence[Winding]) -> BusbarWiring:
        lines = [element for element in self._touching([own[0].bus]) if is_series(element)]
        found = wiring(own, self._bench.without_load(own))
        if found is None:
            found = wiring(own, self._bench.without_lines(own, lines))
        if found is not None:
            return found
        raise InputError(
            f"{self._path}: {some(dict.fromkeys(str(winding.element) for winding in own))} gives bus {own[0].bus} a "
            "supply of no kind that can be estimated, such as a high-leg or corner-earthed delta, or a dead phase. "
            "Check its windings' nodes."
        )

    def _add_supply(self, draft: Draft, own: Sequence[Winding], found: BusbarWiring) -> None:
        draft.transformer_kva = rating(own)
        ohms = [(winding.element.phases, winding.ohms) for winding in own if winding.ohms]
        if len(ohms) == len(own) and found.kind in ("three-phase", "two-phase"):
            draft.transformer_ohms = len(found.live) / sum(phases / each for phases, each in ohms)
        units = dict.fromkeys(winding.element.name for winding in own)
        if own[0].element.kind == "vsource":
            draft.notes.append("the model has no transformer, so its source feeds the busbar directly")
        elif len(units) > 1:
            draft.notes.append(f"transformers {some(units)} feed the busbar together; the meter must measure them all")
        if found.live != (1, 2, 3)[: len(found.live)]:
            draft.notes.append(f"the busbar's nodes {some(found.live)} are phases 1 to {len(found.live)} here")
        neutrals = self._conductors.nodes_at[draft.busbar].get(NEUTRAL, [])
        if found.neutral == 0 and neutrals:
            draft.earths.append(Earth(draft.busbar, 0.0))
        if neutrals and found.neutral not in neutrals:
            draft.suspects.append(
                f"the supply's star point is not on the neutral, node {neutrals[0]} of bus {draft.busbar}; "
                "the import joins them"
            )
        for winding in own:
            earth = winding.star_earth
            if earth is not None and found.neutral != 0 and winding.nodes[-1] == found.neutral:
                draft.earths.append(Earth(draft.busbar, earth.real, earth.imag))

    def _add_elements(self, draft: Draft, elements: Sequence[Element], feeding: Collection[Element]) -> None:
        parts = Parts(self._dss, draft, self._conductors, Supply.of(draft.network()))
        self._loads: dict[str, Element] = {}
        # Lines come first, for their earths; and loads before the generators that they may include.
        for element in sorted(elements, key=lambda each: (not is_series(each), each.kind in classes.GENERATORS)):
            if element in feeding or element.kind in classes.SWITCHING:
                continue
            if element.kind in classes.IGNORED:
                draft.ignore(str(element), classes.IGNORED[element.kind])
            elif not element.in_service:
                draft.ignore(str(element), "it is switched off")
            elif fault := self._conductors.faults.get(element) or self._refusal(element, draft.busbar):
                draft.faults.append(fault)
            elif is_series(element):
                parts.add_line(element)
            elif element.kind in classes.IMPEDANCES:
                parts.add_shunt(element)
            else:
                name = parts.add_customer(element)
                if name and element.kind == "load":
                    self._loads[name] = element
        for kind in sorted({element.kind for element in elements} & classes.IGNORED_PROPERTIES.keys()):
            draft.ignore(*classes.IGNORED_PROPERTIES[kind])
        if parts.as_delta:
            draft.notes.append(f"{some(parts.as_delta)}: a star without a neutral is taken as a delta")
            self._bench.make_delta(each for each in parts.as_delta if each.kind == "load" and each.phases == len(PAIRS))
        draft.suspects = [*dict.fromkeys(draft.suspects)]

    def _refusal(self, element: Element, busbar: str) -> str | None:
        kind = element.kind
        where = f"{element} at bus {some(element.buses)}"
        if kind == "capacitor" and element.name in self._switched:
            return f"{where} is switched by a control, {ONE_METER}. Disable the control, and set its usual state."
        if kind in classes.IMPEDANCES or kind in classes.CUSTOMER_CLASSES:
            return None
        if kind not in classes.SUPPLIES:
            return f"{where} {classes.REFUSED_CLASSES.get(kind, 'cannot be modelled')}. Disable it in the model."
        own = [w for bus in element.buses for w in self._supplies.get(bus, ()) if w.element is element]
        if any(winding.steps_down for winding in own):
            return f"{where} {SECOND_SUPPLY.format(busbar)}"
        what = "a regulator" if element.name in self._regulated else "a further transformer"
        beyond = f", or import what it feeds with --busbar {own[0].bus}" if own else ""
        return f"{where} is {what}, {ONE_METER}. Put a load in its place{beyond}."

    def _check_nodes(self, draft: Draft, inside: Collection[str]) -> None:
        for bus in sorted(inside):
            for number, nodes in self._conductors.nodes_at[bus].items():
                if len(nodes) > 1:
                    what = "neutral or earth conductors" if number == NEUTRAL else f"conductors of phase {number}"
                    draft.faults.append(
                        f"bus {bus} has separate {what}, on nodes {some(nodes)}. Join them in the model."
                    )

    def _note_other_loads(self, draft: Draft, inside: Collection[str]) -> None:
        others = [e for e in self._elements if e.kind == "load" and e.terminals[0].bus not in inside]
        elsewhere = [load for load in others if load.terminals[0].bus in self._hops]
        draft.left_out += [load.name for load in others if load.terminals[0].bus not in self._hops]
        if elsewhere:
            draft.notes.append(f"{len(elsewhere)} loads are not beyond this busbar: {some(e.name for e in elsewhere)}")
        for element in self._elements:
            if element.kind in classes.IMPEDANCES and not element.buses:
                draft.ignore(str(element), "both ends are on earth, so it does nothing; check its bus1 and bus2")

    def trials(self, network: Network) -> Iterator[Trial]:
        supply = Supply.of(network)
        volts = {c.name: float(np.abs(supply.nominal(c.phases[:1]))[0]) for c in network.customers}
        buses = {network.busbar, *(bus for line in network.lines for bus in (line.from_bus, line.to_bus))}
        for loading in trial_loadings(network):
            power = {name: loading[name] for name in self._loads}
            solved = self._bench.with_loads({load: (power[name], volts[name]) for name, load in self._loads.items()})
            if solved:
                yield Trial("OpenDSS", network, power, dict(self._to_neutral(solved, buses)))
                return

    def _to_neutral(self, solved: NodeVolts, buses: Collection[str]) -> Iterator[tuple[tuple[str, int], complex]]:
        for bus in buses:
            volts = {k: solved.get((bus, nodes[0]), 0j) for k, nodes in self._conductors.nodes_at[bus].items()}
            neutral = volts.pop(NEUTRAL, 0j)
            yield from (((bus, phase), value - neutral) for phase, value in volts.items())


def _hops_from_sources(elements: Sequence[Element]) -> dict[str, int]:
    """Through lines and transformers, to each bus that has a supply."""
    branches = [element for element in elements if is_series(element) or element.kind in classes.TRANSFORMERS]
    whole = Graph(branch.buses for branch in branches if branch.in_service)
    return whole.hops(bus for element in elements if element.kind == "vsource" for bus in element.buses)


def _has_three_wires(draft: Draft) -> bool:
    """At 230 V between phases, an earthed star point that no customer uses makes no neutral."""
    if draft.supply != "three-phase" or draft.earths:
        return False
    if not LOWEST_THREE_WIRE_STAR < draft.nominal_voltage < HIGHEST_THREE_WIRE_STAR:
        return False
    used = [phase for customer in draft.customers for phase in customer.phases]
    used += [phase for shunt in draft.shunts for phase in shunt.phases]
    return all(phase in PAIRS for phase in used)


def _feed(own: Sequence[Winding]) -> Feed:
    first = own[0]
    above = next((bus for bus in first.element.buses if bus != first.bus), None)
    three_phase = any(winding.element.phases == 3 and winding.element.kind != "vsource" for winding in own)
    return Feed(first.bus, above, any(winding.steps_down for winding in own), rating(own), three_phase)


def _coordinates(dss: Any) -> dict[str, tuple[float, float]]:
    found = {}
    for number, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        if dss.Bus.Coorddefined():
            found[bus] = dss.Bus.X(), dss.Bus.Y()
    return found


def _note_frequency(dss: Any, draft: Draft) -> None:
    solved = dss.Solution.Frequency()
    stated = {float(dss.Properties.Value("basefreq") or solved) for _ in dss.LineCodes}
    for other in stated - {solved}:
        draft.notes.append(
            f"the circuit runs at {solved:g} Hz but has line codes for {other:g} Hz, so OpenDSS rescales their "
            f"reactance; if the grid runs at {other:g} Hz, import again with --frequency {other:g}"
        )
