"""Turn OpenDSS's lines, shunts and loads into those of a draft."""

from collections import defaultdict
from itertools import combinations
from typing import Any

import numpy as np

from agent.arrays import Phasors
from agent.errors import some
from agent.files.networks.draft import Draft
from agent.files.networks.opendss.conductors import Conductors
from agent.files.networks.opendss.elements import GENERATORS, Element
from agent.network.model import NEUTRAL, Earth
from agent.network.supply import PAIRS, Supply, pair_of, phases_among

DEFAULT_RATINGS = (400.0, 600.0)  # what OpenDSS reports for a line that states none
#: By OpenDSS's number for a unit: none, mi, kft, km, m, ft, in, cm, mm.
METRES = (1000, 1609.344, 304.8, 1000, 1, 0.3048, 0.0254, 0.01, 0.001)
NEGLIGIBLE = 1e-5  # of a shunt's largest admittance


def _inverse(matrix: Phasors) -> Phasors:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


class Parts:
    def __init__(self, dss: Any, draft: Draft, conductors: Conductors, supply: Supply) -> None:
        self._dss = dss
        self._draft = draft
        self._conductors = conductors
        self._supply = supply
        self._names: set[str] = set()
        self.as_delta: list[Element] = []

    def add_line(self, element: Element) -> None:
        """Or a reactor or capacitor in series. Conductors that are open or dead are left out."""
        first, second = element.terminals
        numbers = {}
        for k in element.closed:
            if number := self._conductors.of(first.bus, first.nodes[k]):
                numbers[k] = number
        # A conductor with both ends on earth has no voltage along it. It carries current, but gets no row.
        live = {k: number for k, number in numbers.items() if first.nodes[k] or second.nodes[k]}
        if not live:
            return
        siemens = self._series_admittance(element, carrying=list(numbers))
        # Conductors with the same number share their voltage, so their admittances add:  Z = (M Y Mᵀ)⁻¹
        kept = [*dict.fromkeys(live.values())]
        merged = np.array([[live.get(k) == number for k in numbers] for number in kept], float)
        ohms = _inverse(merged @ siemens @ merged.T)
        for terminal in element.terminals:
            if any(terminal.nodes[k] == 0 for k in live):
                self._draft.earths.append(Earth(terminal.bus, 0.0))
        code, metres, rating = self._about_line(element)
        name = self._free(element, f"line {element.name}").removeprefix("line ")
        self._draft.add_line(name, first.bus, second.bus, code, ohms * 1000 / metres, metres, kept, rating)

    def _series_admittance(self, element: Element, carrying: list[int]) -> Phasors:
        """Among the conductors that carry current. A dead one has none, so it leaves the impedance matrix."""
        size = len(element.terminals[0].nodes)
        closed = list(element.closed)
        siemens = -element.admittance(self._dss)[:size, size:][np.ix_(closed, closed)]
        if carrying == closed:
            return siemens
        rows = [closed.index(k) for k in carrying]
        return _inverse(_inverse(siemens)[np.ix_(rows, rows)])

    def _about_line(self, element: Element) -> tuple[str, float, float | None]:
        """Its cable's name, its metres and its rating. A reactor or a capacitor counts as one metre."""
        if element.kind != "line":
            return element.kind, 1.0, None
        dss = self._dss
        dss.Lines.Name(element.name)
        code = dss.Lines.LineCode()
        unit = dss.Lines.Units()
        if code and not unit and not dss.Lines.IsSwitch():  # its length is then in the unit of its code
            dss.LineCodes.Name(code)
            unit = dss.LineCodes.Units()
        normal = dss.Lines.NormAmps()
        emergency = dss.Lines.EmergAmps()
        is_rated = normal > 0 and (normal, emergency) != DEFAULT_RATINGS
        cable = code or dss.Lines.Geometry() or element.name
        metres = dss.Lines.Length() * METRES[unit]
        return cable, metres or 1.0, normal if is_rated else None

    def _free(self, element: Element, name: str) -> str:
        """Elements of different classes may share a name."""
        if name in self._names:
            name += f"-{element.kind}"
        self._names.add(name)
        return name

    def add_shunt(self, element: Element) -> None:
        """An impedance with all its ends at one bus, or on earth."""
        (bus,) = element.buses
        draft = self._draft
        alike: dict[complex, list[int]] = defaultdict(list)
        for (one, other), siemens in self._between_nodes(element).items():
            ends = sorted(self._conductors.of(bus, node) or 0 for node in (one, other))
            if ends == [NEUTRAL, NEUTRAL]:
                draft.earths.append(Earth(bus, round((1 / siemens).real, 6), round((1 / siemens).imag, 6)))
            else:
                phase = ends[0] if ends[1] == NEUTRAL else pair_of(ends)
                # S = V² Y*
                kva = abs(self._supply.nominal([phase])[0]) ** 2 * siemens.conjugate() / 1000
                alike[complex(round(kva.real, 6), round(kva.imag, 6))].append(phase)
                if one == 0 and self._has_own_neutral(bus):
                    draft.suspects += [f"{element} returns through earth, and is taken to return on the neutral"]
        for kva, phases in alike.items():
            draft.add_shunt(element.name, bus, sorted(phases), -kva.imag * len(phases), kw=kva.real * len(phases))

    def _between_nodes(self, element: Element) -> dict[tuple[int, int], complex]:
        """Its admittances, without a star point that floats. On three wires, one on earth floats too."""
        (bus,) = element.buses
        ends = [node for terminal in element.terminals for node in terminal.nodes]
        nodes = sorted(set(ends))
        incidence = np.equal.outer(nodes, ends).astype(float)
        Y = incidence @ element.admittance(self._dss) @ incidence.T
        fed = np.array([self._conductors.of(bus, node) is not None for node in nodes])
        if not self._supply.neutral and element.phases > 1:
            fed &= np.array(nodes) != 0
        # Kron's reduction, for the fed nodes f and the floating ones n:  Y = Yff - Yfn Ynn⁻¹ Ynf
        floating = ~fed
        through_floating = Y[np.ix_(fed, floating)] @ np.linalg.pinv(Y[np.ix_(floating, floating)])
        Y = Y[np.ix_(fed, fed)] - through_floating @ Y[np.ix_(floating, fed)]
        pairs = combinations(enumerate(np.array(nodes)[fed].tolist()), 2)
        least = max(NEGLIGIBLE * np.abs(Y).max(initial=0), 1e-9)
        return {(a, b): complex(-Y[i, k]) for (i, a), (k, b) in pairs if abs(Y[i, k]) > least}

    def _has_own_neutral(self, bus: str) -> bool:
        """One that is not simply the earth."""
        return NEUTRAL in self._conductors.nodes_at[bus] and Earth(bus, 0.0) not in self._draft.earths

    def add_customer(self, element: Element) -> str | None:
        """Returns its name, if it becomes a customer of its own."""
        bus = element.terminals[0].bus
        draft = self._draft
        phases = self._phases(element)
        if isinstance(phases, str):
            draft.faults.append(f"{element} {phases}")
        elif not phases:
            draft.left_out.append(element.name)
        elif element.kind in GENERATORS and draft.takes_as_net(str(element), bus, phases):
            pass
        elif self._returns_through_earth(element, phases):
            draft.faults.append(
                f"{element} returns through earth, though bus {bus} has a neutral. Put it on the neutral's node."
            )
        else:
            name = self._free(element, element.name)
            draft.add_customer(name, bus, phases)
            return name
        return None

    def _returns_through_earth(self, element: Element, phases: list[int]) -> bool:
        bus, nodes, _ = element.terminals[0]
        to_earth = 0 in nodes and not set(phases) <= set(PAIRS)
        return to_earth and self._has_own_neutral(bus) and bus != self._draft.busbar

    def _phases(self, element: Element) -> list[int] | str:
        """An empty list if it has no supply; or what is wrong with it."""
        bus, nodes, _ = element.terminals[0]
        count = element.phases
        delta = count > 1 and element.value(self._dss, "conn") in ("delta", "ll")
        # Each coil of a delta ends on the next node, and each of a star on the last.
        ends_of_coils = [*nodes[1:], nodes[0]] if delta else [nodes[-1]] * len(nodes)
        coils = [(nodes[k], ends_of_coils[k]) for k in element.closed if k < count]
        number = {node: self._conductors.of(bus, node) for node in nodes}
        floats = not delta and count > 1 and (number[nodes[-1]] is None or not self._supply.neutral)
        pairs = phases_among([number[node] or 0 for node, _ in coils], family=PAIRS)
        if floats and pairs and number[nodes[-1]] in (None, NEUTRAL):
            self.as_delta.append(element)
            return [*pairs]
        if missing := [node for node in nodes if number[node] is None and not self._conductors.is_on_a_line(bus, node)]:
            return f"is on node {some(missing)}, which does not reach bus {bus}. Correct its nodes, or the line's."
        phases: list[int] = []
        for coil in coils:
            low, high = sorted(number[node] or 0 for node in coil)
            if low == 0:  # one end is dead
                continue
            if low == high:
                return f"has both ends on one conductor, nodes {some(coil)} of bus {bus}. Correct its nodes."
            phases.append(low if high == NEUTRAL else pair_of([low, high]))
        if 0 < len(phases) < len(coils):
            return f"has a dead phase at bus {bus}. Close the open conductor, or disable this element."
        return phases
