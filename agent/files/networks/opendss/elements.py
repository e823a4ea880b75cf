"""OpenDSS's classes of element, what the import does with each, and plain records of a model's elements."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agent.arrays import Phasors
from agent.files.networks.source import ONE_METER

IMPEDANCES = {"line", "reactor", "capacitor"}
GENERATORS = {"pvsystem", "generator", "storage", "windgen"}
CUSTOMER_CLASSES = {"load", "indmach012", *GENERATORS}
TRANSFORMERS = {"transformer", "autotrans"}
#: They are read where they feed the busbar, or where they switch something. Any others are refused by name.
SUPPLIES = {"vsource", *TRANSFORMERS}
SWITCHING = {"capcontrol", "swtcontrol"}
_FROM_HISTORY = "what customers draw and generate comes from their history"
IGNORED = {
    **dict.fromkeys(("monitor", "energymeter", "sensor"), "they only measure"),
    **dict.fromkeys(("fuse", "relay", "recloser"), "protection is taken as it stands, and does not limit a rating"),
    **dict.fromkeys(("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"), _FROM_HISTORY),
    **dict.fromkeys(("regcontrol", "upfccontrol"), "the meter measures the voltage that they set"),
}
REFUSED_CLASSES = {
    **dict.fromkeys(("isource", "vccs", "vsconverter"), f"is a source that history does not cover, {ONE_METER}"),
    **dict.fromkeys(("gicsource", "gicline", "gictransformer"), "belongs to a study of geomagnetic currents"),
    "upfc": f"is a regulator, {ONE_METER}",
    "fault": "is a short circuit",
}
#: The properties that are not read. All that sets a line's impedance reaches us through its admittance matrix.
IGNORED_PROPERTIES = {
    "load": ("the loads' power, shapes and voltage dependence", _FROM_HISTORY),
    "line": ("the lines' capacitance, and their emergency and seasonal ratings", "at LV, the normal rating is enough"),
}


class Terminal(NamedTuple):
    bus: str
    nodes: tuple[int, ...]  # by conductor; 0 is the earth
    closed: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Element:
    kind: str
    name: str
    phases: int
    terminals: tuple[Terminal, ...]

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    @cached_property
    def buses(self) -> list[str]:
        """Those that it touches. A terminal that is all on earth touches none, whatever its bus is called."""
        return [*dict.fromkeys(terminal.bus for terminal in self.terminals if any(terminal.nodes))]

    @cached_property
    def closed(self) -> list[int]:
        """The conductors that are closed at every terminal."""
        by_conductor = zip(*(terminal.closed for terminal in self.terminals), strict=True)
        return [k for k, ends in enumerate(by_conductor) if all(ends)]

    @property
    def in_service(self) -> bool:
        """An open transformer or load keeps its star point closed."""
        return any(k < self.phases for k in self.closed)

    def activate(self, dss: Any) -> None:
        dss.Circuit.SetActiveElement(f"{self.kind}.{self.name}")

    def value(self, dss: Any, name: str) -> str:
        self.activate(dss)
        return str(dss.Properties.Value(name)).lower()

    def admittance(self, dss: Any) -> Phasors:
        """A row and a column for each conductor of each terminal."""
        self.activate(dss)
        values = np.array(dss.CktElement.YPrim()).view(complex)
        size = round(len(values) ** 0.5)
        return values.reshape(size, size)


def read_elements(dss: Any) -> list[Element]:
    """Those that are enabled."""
    found = []
    element = dss.CktElement
    for full_name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(full_name)
        if not element.Enabled():
            continue
        kind, name = full_name.lower().split(".", 1)
        buses = [bus.split(".")[0].lower() for bus in element.BusNames()]
        size = element.NumConductors()
        if kind in IGNORED or kind in SWITCHING:
            terminals = [Terminal(bus, (1,), (True,)) for bus in buses]
        else:
            nodes = element.NodeOrder()
            terminals = []
            for k, bus in enumerate(buses):
                some_open = element.IsOpen(k + 1, 0)
                closed = tuple(not (some_open and element.IsOpen(k + 1, wire + 1)) for wire in range(size))
                terminals.append(Terminal(bus, tuple(nodes[k * size : (k + 1) * size]), closed))
        found.append(Element(kind, name, element.NumPhases(), tuple(terminals)))
    return found
