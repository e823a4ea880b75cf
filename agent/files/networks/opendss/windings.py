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

SAME_SIZE = 0.12  # as a share
SAME_ANGLE = 12.0  # degrees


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
        volts = 1000 * self.kilovolts
        if self.element.phases <= 1:
            return volts
        if self.element.kind == "vsource":  # its phases are spread evenly round the circle
            return volts / (2 * math.sin(math.pi / self.element.phases))
        return volts / math.sqrt(3)


def windings(dss: Any, element: Element) -> list[Winding]:
    if element.kind == "vsource":
        return [_source_winding(dss, element)]
    stated = [_properties(dss, element, number) for number in range(1, len(element.terminals) + 1)]
    primary = max(range(len(stated)), key=lambda k: float(stated[k]["kv"]))
    found = []
    for own, terminal in zip(stated, element.terminals, strict=True):
        delta = own["conn"] in ("delta", "ll") and element.phases > 1
        kilovolts = float(own["kv"])
        rneut = float(own.get("rneut", -1))  # a negative one stands for a star point that floats
        winding = Winding(
            element,
            terminal.bus,
            nodes=terminal.nodes[:3] if delta else terminal.nodes,
            kilovolts=kilovolts,
            delta=delta,
            kva=float(own["kva"]),
            whole_kva=float(stated[primary]["kva"]),
            ohms=_ohms(dss, element, stated, primary, kilovolts),
            star_earth=complex(rneut, float(own["xneut"])) if rneut >= 0 and not delta else None,
            steps_down=float(stated[primary]["kv"]) >= LOW_VOLTAGE_KV,
        )
        found.append(winding)
    return found


def _source_winding(dss: Any, source: Element) -> Winding:
    first, second = source.terminals
    star = second.nodes[0] if second.bus == first.bus else 0
    return Winding(
        source,
        first.bus,
        nodes=(*first.nodes, star),
        kilovolts=float(source.value(dss, "basekv")),
        delta=False,
        kva=0.0,
        whole_kva=0.0,
        ohms=complex(float(source.value(dss, "r0")), float(source.value(dss, "x0"))),
    )


def _properties(dss: Any, transformer: Element, winding: int) -> dict[str, str]:
    transformer.activate(dss)
    dss.Properties.Value("wdg", str(winding))
    names = ["kv", "kva", "conn", "%r"]
    if transformer.kind == "transformer":
        names += ["rneut", "xneut"]
    return {name: transformer.value(dss, name) for name in names}


def _ohms(dss: Any, element: Element, stated: Sequence[Mapping[str, str]], primary: int, kv: float) -> complex | None:
    """A star of three phases passes the neutral's current on to the source, whose impedance then counts too."""
    if element.kind != "transformer" or len(stated) > 2 or (element.phases > 1 and stated[primary]["conn"] != "delta"):
        return None
    percent_r = sum(float(each["%r"]) for each in stated)
    percent_x = float(element.value(dss, "xhl"))
    # Z = z V² / S
    per_unit = complex(percent_r, percent_x) / 100
    return per_unit * 1000 * kv**2 / float(stated[0]["kva"])


def secondaries(dss: Any, elements: Sequence[Element], hops: Mapping[str, int]) -> Iterator[Winding]:
    """The LV windings that feed something. `hops` counts the steps from the nearest source to each bus."""
    for element in elements:
        if element.in_service and (element.kind == "vsource" or element.kind in TRANSFORMERS):
            own = windings(dss, element)
            fed = min(own, key=lambda winding: (hops.get(winding.bus, math.inf), -winding.kilovolts))
            for winding in own:
                is_an_output = winding is not fed or element.kind == "vsource"
                if is_an_output and winding.kilovolts < LOW_VOLTAGE_KV:
                    yield winding


def rating(own: Sequence[Winding]) -> float | None:
    """The halves of a split winding each state the whole transformer's kVA, or their half."""
    if any(winding.element.kind == "vsource" for winding in own):
        return None
    units = {winding.element: winding.whole_kva for winding in own}
    ratings = []
    for unit, whole_kva in units.items():
        secondary_kva = sum(winding.kva for winding in own if winding.element is unit)
        ratings.append(min(whole_kva, secondary_kva))
    return sum(ratings)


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
    if not any(winding.delta for winding in own):
        star = _as_star(own, nodes, volts)
        if star is not None:
            return star
    return _as_delta(own, nodes, volts)


def _as_star(own: Sequence[Winding], nodes: set[int], volts: Mapping[int, complex]) -> BusbarWiring | None:
    """The star point is the earth, or else the node from which the others look like a known supply."""
    last_first = [node for winding in own for node in reversed(winding.nodes)]
    stars = [0] if 0 in nodes else list(dict.fromkeys(last_first))
    for star in stars:
        live = sorted(nodes - {star})
        if found := _kind([volts[node] - volts[star] for node in live]):
            kind, is_reversed = found
            return BusbarWiring(kind, tuple(live), star, is_reversed, own[0].volts)
    return None


def _as_delta(own: Sequence[Winding], nodes: set[int], volts: Mapping[int, complex]) -> BusbarWiring | None:
    if len(nodes) != 3 or 0 in nodes:
        return None
    corners = [volts[node] for node in sorted(nodes)]
    centre = sum(corners) / 3
    found = _kind([corner - centre for corner in corners])
    if found is None:
        return None
    _, is_reversed = found
    voltage = own[0].volts
    if own[0].element.phases == 1:  # a bank of single-phase units, each between two corners
        voltage /= math.sqrt(3)
    return BusbarWiring("three-wire", tuple(sorted(nodes)), None, is_reversed, voltage)


def _kind(phasors: Sequence[complex]) -> tuple[SupplyKind, bool] | None:
    """Also whether its rotation is reversed."""
    if not all(phasors) or any(abs(abs(a / b) - 1) > SAME_SIZE for a, b in combinations(phasors, 2)):
        return None
    for kind, angles in ANGLES.items():
        if len(angles) != len(phasors):
            continue
        if _lie_at(phasors, angles):
            return kind, False
        if _lie_at(phasors, [-angle for angle in angles]):
            return kind, True
    return None


def _lie_at(phasors: Sequence[complex], angles: Sequence[float]) -> bool:
    """Whether each is near its angle from the first, in degrees."""
    pairs = zip(phasors, angles, strict=True)
    errors = [phasor / phasors[0] * cmath.rect(1, -math.radians(angle)) for phasor, angle in pairs]
    return all(abs(math.degrees(cmath.phase(error))) < SAME_ANGLE for error in errors)
