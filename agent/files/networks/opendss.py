"""Import an OpenDSS model. OpenDSS itself parses it and computes each line's impedance."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agent.errors import InputError, missing_extra, raise_faults, some, suggestion
from agent.files.networks.draft import Draft
from agent.network.model import NEUTRAL, Earth
from agent.network.topology import size_faults, walk

LOW_VOLTAGE_KV = 1.1
DEFAULT_RATINGS = (400.0, 600.0)  # what OpenDSS reports for a line that states none
PASSIVE = {"monitor", "energymeter", "sensor", "vsource", "fuse", "relay", "recloser", "swtcontrol"}
GENERATORS = {"pvsystem", "generator", "storage"}


def compile_model(path: Path, frequency: float | None = None) -> tuple[Any, list[str]]:
    """Run the model in a fresh OpenDSS engine, and return the engine with notes for the user."""
    try:
        import opendssdirect
    except ImportError:
        raise missing_extra("opendss") from None
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    try:
        dss.Text.Command(f"set DefaultBaseFrequency={frequency or 60}")
        dss.Text.Command(f'redirect "{path.resolve()}"')
        dss.Vsources.First()
        source, solved = dss.Vsources.Frequency(), dss.Solution.Frequency()
        if source != solved and frequency is None:
            note = f"the model sets {solved:g} Hz after creating its circuit; read it again at {solved:g} Hz"
            return compile_model(path, solved)[0], [note]
        dss.Solution.BuildYMatrix(2, True)
    except (opendssdirect.DSSException, UnicodeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: OpenDSS cannot run this model: {cause} Correct it and import again.") from None
    return dss, []


def read_opendss(path: Path, busbar: str | None, frequency: float | None) -> Draft:
    dss, notes = compile_model(path, frequency)
    draft = Draft(dss.Circuit.Name(), notes=notes)
    supplies = _find_busbar(dss, draft, path, busbar and busbar.lower())
    elements = [(kind, name, _buses(dss)) for kind, name in _enabled_elements(dss)]
    ends = {name: buses for kind, name, buses in elements if kind == "line"}
    raise_faults(path, size_faults(len(ends), 0))
    line_faults: dict[str, list[str]] = {}
    for kind, name, buses in elements:
        if kind in ("line", "reactor"):
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if fault := _add_impedance(dss, draft, kind, name, buses):
                line_faults.setdefault(fault, []).extend(buses)
    _cut_off_supply_side(draft, supplies)
    fed = walk(draft.busbar, draft.lines)
    draft.faults += [fault for fault, buses in line_faults.items() if any(bus in fed.feeding for bus in buses)]
    for kind, name, buses in sorted(elements, key=lambda element: element[0] != "load"):
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        inside = [bus for bus in buses if bus in fed.feeding]
        if kind == "load" or (kind in GENERATORS and inside):
            _add_customer(dss, draft, kind, name, fed.conductors(buses[0]) if inside else None)
        elif kind == "transformer" and inside == [draft.busbar] and buses[0] != draft.busbar:
            if 0 in dss.CktElement.NodeOrder()[-1:] and any(NEUTRAL in line.conductors for line in draft.lines):
                draft.earths.append(Earth(draft.busbar, 0.0))
        elif inside and kind not in PASSIVE | {"line", "reactor"} and not kind.endswith("control"):
            draft.faults.append(f"{kind} {name} at bus {inside[0]} cannot be modelled. Disable it in the model.")
    _note_frequency(dss, draft)
    return draft


def _enabled_elements(dss: Any) -> Iterator[tuple[str, str]]:
    """Make each enabled element the active one in turn."""
    for full_name in dss.Circuit.AllElementNames():
        kind, name = full_name.lower().split(".", 1)
        if kind not in PASSIVE:
            dss.Circuit.SetActiveElement(full_name)
            if dss.CktElement.Enabled():
                yield kind, name


def _buses(dss: Any) -> list[str]:
    return [bus.split(".")[0].lower() for bus in dss.CktElement.BusNames()]


def _find_busbar(dss: Any, draft: Draft, path: Path, named: str | None) -> set[str]:
    """Settle the busbar and its ratings. Returns every bus that is an LV supply point."""
    secondaries: dict[str, tuple[float, float | None]] = {}
    for transformer in dss.Transformers:
        transformer.Wdg(2)
        if transformer.kV() < LOW_VOLTAGE_KV and dss.CktElement.NumPhases() == 3:
            secondaries[_buses(dss)[1]] = (transformer.kV(), transformer.kVA())
    dss.Vsources.First()
    if not secondaries and dss.Vsources.BasekV() < LOW_VOLTAGE_KV:
        secondaries[_buses(dss)[0]] = (dss.Vsources.BasekV(), None)
        draft.notes.append("the model has no transformer, so its source feeds the busbar directly")
    if named is not None and named not in (buses := dss.Circuit.AllBusNames()):
        raise InputError(f"{path}: there is no bus {named!r}{suggestion(named, buses)}. Correct --busbar.")
    if not secondaries:
        raise InputError(f"{path}: no three-phase transformer or source is below 1.1 kV. Import an LV model.")
    if named is None and len(secondaries) > 1:
        raise InputError(f"{path}: there are several LV busbars: {some(secondaries)}. Choose one with --busbar.")
    draft.busbar = named or next(iter(secondaries))
    kilovolts, draft.transformer_kva = secondaries.get(draft.busbar, (next(iter(secondaries.values()))[0], None))
    draft.nominal_voltage = kilovolts * 1000 / math.sqrt(3)
    return set(secondaries)


def _cut_off_supply_side(draft: Draft, supplies: set[str]) -> None:
    """When the user names a bus further down as the busbar, part it from the lines that feed it."""
    if draft.busbar not in supplies:
        fed = walk(draft.busbar, draft.lines)
        for bus in supplies & fed.parent.keys():
            while fed.parent[bus] != draft.busbar:
                bus = fed.parent[bus]
            draft.lines = [line for line in draft.lines if line not in fed.feeding[bus]]


def _add_impedance(dss: Any, draft: Draft, kind: str, name: str, buses: list[str]) -> str | None:
    """Add the active line or reactor, or say why it cannot be added."""
    element = dss.CktElement
    if element.IsOpen(1, 0) or element.IsOpen(2, 0):
        return None
    nodes = element.NodeOrder()
    size = len(nodes) // 2
    near, far = nodes[:size], nodes[size:]
    if not any(nodes):
        draft.notes.append(f"{kind} {name} has both ends on earth and does nothing; check its bus1 and bus2")
        return None
    admittance = np.array(element.YPrim()).view(complex).reshape(2 * size, 2 * size)
    ohms = np.linalg.pinv(-admittance[:size, size:])
    if buses[0] == buses[1]:
        if sorted(nodes) != [0, NEUTRAL]:
            return f"{kind} {name} is a shunt on nodes {some(nodes)} of {buses[0]}. Only neutral earths are supported."
        draft.earths.append(Earth(buses[0], round(ohms[0, 0].real, 6), round(ohms[0, 0].imag, 6)))
        return None
    conductors = [node or NEUTRAL for node in near]
    if conductors != [node or NEUTRAL for node in far] or max(conductors) > NEUTRAL:
        return f"{kind} {name} joins nodes {some(near)} to {some(far)}. Use the same nodes, 1 to 4, at both ends."
    draft.earths += [Earth(bus, 0.0) for bus, end in zip(buses, (near, far), strict=True) if 0 in end]
    code, metres, rating = kind, 1.0, None
    if kind == "line":
        dss.Lines.Name(name)
        code = dss.Lines.LineCode() or dss.Lines.Geometry() or name
        # Length units by OpenDSS's number: none, mi, kft, km, m, ft, in, cm, mm.
        metres = dss.Lines.Length() * (1000, 1609.344, 304.8, 1000, 1, 0.3048, 0.0254, 0.01, 0.001)[dss.Lines.Units()]
        if (element.NormalAmps(), element.EmergAmps()) != DEFAULT_RATINGS and element.NormalAmps() > 0:
            rating = element.NormalAmps()
    metres = metres or 1.0
    draft.add_line(name, buses[0], buses[1], code, ohms * 1000 / metres, metres, conductors, rating)
    return None


def _add_customer(dss: Any, draft: Draft, kind: str, name: str, present: set[int] | None) -> None:
    """Add the active load or generator. `present` is the conductors at its bus, or None if the bus is not fed."""
    bus, nodes, count = _buses(dss)[0], dss.CktElement.NodeOrder(), dss.CktElement.NumPhases()
    phases, back = nodes[:count], nodes[count:]
    if kind != "load" and any(c.bus == bus and set(phases) <= set(c.phases) for c in draft.customers):
        return  # history is net of the customer's own generation
    if present is None:
        phases = [1]
    elif not set(phases) <= {1, 2, 3} or set(back) - {0, NEUTRAL}:
        draft.faults.append(f"{kind} {name} is on nodes {some(nodes)}. Connect it from phases 1 to 3 to the neutral.")
        return
    elif not back:
        draft.notes.append(f"{kind} {name} is delta-connected; it is taken as a balanced star")
    elif back == [NEUTRAL] and NEUTRAL not in present:
        draft.faults.append(f"{kind} {name} returns on node 4, which does not reach bus {bus}. Connect the neutral.")
    elif back == [0] and NEUTRAL in present and bus != draft.busbar and Earth(bus, 0.0) not in draft.earths:
        draft.faults.append(f"{kind} {name} returns through earth, though bus {bus} has a neutral. Put it on node 4.")
    draft.add_customer(name, bus, phases)


def _note_frequency(dss: Any, draft: Draft) -> None:
    solved = dss.Solution.Frequency()
    stated = {float(dss.Properties.Value("basefreq") or solved) for _ in dss.LineCodes}
    for other in stated - {solved}:
        draft.notes.append(
            f"the circuit runs at {solved:g} Hz but has line codes for {other:g} Hz, so OpenDSS rescales their "
            f"reactance; if the grid runs at {other:g} Hz, import again with --frequency {other:g}"
        )
