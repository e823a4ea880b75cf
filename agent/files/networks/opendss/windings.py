"""Find the windings that feed LV networks, and tell from their voltages what kind of supply each busbar has."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

from agent.files.networks.opendss.elements import TRANSFORMERS, Element
from agent.files.networks.source import LOW_VOLTAGE_KV
from agent.network.model import SupplyKind
from agent.network.supply import ANGLES

SAME_SIZE, SAME_ANGLE = 0.12, 12.0  # as a share; degrees


@dataclass(frozen=True)
class Winding:
    """Of a transformer, or a source's own."""

    element: Element
    bus: str
    nodes: tuple[int, ...]  # with the star point last, if it has one
    kilovolts: float  # as OpenDSS states it: between phases, unless it has only one
    delta: bool
    kva: float
    whole_kva: float  # of the primary
    ohms: complex | None  # in each phase, to the neutral's current; None where the model does not settle that
    star_earth: complex | None = None  # Rneut and Xneut
    steps_down: bool = True  # from above LV

    @property
    def volts(self) -> float:
        """Across one coil of a star, or from a delta's corner to its centre."""
        root = math.sqrt(3) if self.element.kind != "vsource" else 2 * math.sin(math.pi / self.element.phases)
        return 1000 * self.kilovolts / (root if self.element.phases > 1 else 1)


def windings(dss: Any, element: Element) -> list[Winding]:
    if element.kind == "vsource":
        first, second = element.terminals
        kilovolts, r0, x0 = (float(element.value(dss, name)) for name in ("basekv", "r0", "x0"))
        nodes = (*first.nodes, second.nodes[0] if second.bus == first.bus else 0)
        return [Winding(element, first.bus, nodes, kilovolts, False, 0.0, 0.0, complex(r0, x0))]
    stated = []
    for number in range(1, len(element.terminals) + 1):
        element.activate(dss)
        dss.Properties.Value("wdg", str(number))
        stated.append({name: element.value(dss, name) for name in ("kv", "kva", "conn", "%r")})
        stated[-1] |= {name: element.value(dss, name) for name in ("rneut", "xneut") if element.kind == "transformer"}
    primary = max(range(len(stated)), key=lambda k: float(stated[k]["kv"]))
    found = []
    for own, terminal in zip(stated, element.terminals, strict=True):
        delta = own["conn"] in ("delta", "ll") and element.phases > 1
        kilovolts = float(own["kv"])
        rneut = float(own.get("rneut", -1))
        found.append(
            Winding(
                element,
                terminal.bus,
                terminal.nodes[:3] if delta else terminal.nodes,
                kilovolts,
                delta,
                float(own["kva"]),
                float(stated[primary]["kva"]),
                _ohms(dss, element, stated, primary, kilovolts),
                complex(rneut, float(own["xneut"])) if rneut >= 0 and not delta else None,
                float(stated[primary]["kv"]) >= LOW_VOLTAGE_KV,
            )
        )
    return found


def _ohms(dss: Any, element: Element, stated: Sequence[Mapping[str, str]], primary: int, kv: float) -> complex | None:
    """A star of three phases passes the neutral's current on to the source, whose impedance then counts too."""
    if element.kind != "transformer" or len(stated) > 2 or (element.phases > 1 and stated[primary]["conn"] != "delta"):
        return None
    per_unit = complex(sum(float(each["%r"]) for each in stated), float(element.value(dss, "xhl"))) / 100
    return per_unit * 1000 * kv**2 / float(stated[0]["kva"])


def secondaries(dss: Any, elements: Sequence[Element], hops: Mapping[str, int]) -> Iterator[Winding]:
    """The LV windings that feed something. `hops` counts the steps from the nearest source to each bus."""
    for element in elements:
        if element.in_service and (element.kind == "vsource" or element.kind in TRANSFORMERS):
            own = windings(dss, element)
            fed = min(own, key=lambda winding: (hops.get(winding.bus, math.inf), -winding.kilovolts))
            yield from (w for w in own if w.kilovolts < LOW_VOLTAGE_KV and (w is not fed or element.kind == "vsource"))


def rating(own: Sequence[Winding]) -> float | None:
    """The halves of a split winding each state the whole transformer's kVA, or their half."""
    if any(winding.element.kind == "vsource" for winding in own):
        return None
    units = {winding.element: winding.whole_kva for winding in own}
    return sum(min(whole, sum(w.kva for w in own if w.element is unit)) for unit, whole in units.items())


class BusbarWiring(NamedTuple):
    kind: SupplyKind
    live: tuple[int, ...]  # the nodes that become phases 1 to 3
    neutral: int | None  # its node
    reverse_rotation: bool
    voltage: float


def wiring(own: Sequence[Winding], volts: Mapping[int, complex]) -> BusbarWiring | None:
    """`volts` has the busbar's nodes without load. None for a supply of no known kind."""
    nodes = {node for winding in own for node in winding.nodes}
    volts = {**volts, 0: 0j}
    if not nodes <= volts.keys():
        return None
    stars = [0] if 0 in nodes else [*dict.fromkeys(node for winding in own for node in winding.nodes[::-1])]
    for star in stars if not any(winding.delta for winding in own) else ():
        live = sorted(nodes - {star})
        if found := _kind([volts[node] - volts[star] for node in live]):
            return BusbarWiring(found[0], tuple(live), star, found[1], own[0].volts)
    corners = [volts[node] for node in sorted(nodes)]
    found = _kind([each - sum(corners) / 3 for each in corners]) if len(nodes) == 3 and 0 not in nodes else None
    if found is None:
        return None
    voltage = own[0].volts / (math.sqrt(3) if own[0].element.phases == 1 else 1)
    return BusbarWiring("three-wire", tuple(sorted(nodes)), None, found[1], voltage)


def _kind(phasors: Sequence[complex]) -> tuple[SupplyKind, bool] | None:
    """Also whether its rotation is reversed."""
    if not all(phasors) or any(abs(abs(a / b) - 1) > SAME_SIZE for a, b in combinations(phasors, 2)):
        return None
    for kind, angles in ANGLES.items():
        for turn in (1, -1) if len(angles) == len(phasors) else ():
            off = (
                p / phasors[0] * cmath.rect(1, -math.radians(turn * a)) for p, a in zip(phasors, angles, strict=True)
            )
            if all(abs(math.degrees(cmath.phase(each))) < SAME_ANGLE for each in off):
                return kind, turn < 0
    return None
