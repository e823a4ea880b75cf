"""What every importer fills in, and the checks that turn it into a network."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import numpy as np

from agent.arrays import Phasors
from agent.errors import raise_faults
from agent.files.networks.native import validate_network
from agent.network.model import Cable, Customer, Earth, Line, Network
from agent.network.topology import drop_unreachable, find_faults


def sequence_impedance(positive: complex, zero: complex, phases: int) -> Phasors:
    """The phase matrix of a symmetrical line whose return path is folded in."""
    return np.asarray(np.full((phases, phases), (zero - positive) / 3) + np.eye(phases) * positive, complex)


@dataclass
class Draft:
    name: str
    busbar: str = ""
    nominal_voltage: float = 230.0
    transformer_kva: float | None = None
    lines: list[Line] = field(default_factory=list)
    customers: list[Customer] = field(default_factory=list)
    earths: list[Earth] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _cable_names: dict[Cable, str] = field(default_factory=dict)
    _cables: dict[str, Cable] = field(default_factory=dict)

    def add_line(
        self,
        name: str,
        from_bus: str,
        to_bus: str,
        code: str,
        ohms_per_km: Phasors,
        metres: float,
        conductors: Sequence[int],
        ampacity: float | None,
    ) -> None:
        """Add a line. Lines with equal data share one cable, named after the first one's code."""
        r, x = (tuple(map(tuple, (part.round(6) + 0.0).tolist())) for part in (ohms_per_km.real, ohms_per_km.imag))
        cable = Cable(r, x, ampacity)
        if cable not in self._cable_names:
            free = code if code not in self._cables else f"{code}#{len(self._cables)}"
            self._cable_names[cable], self._cables[free] = free, cable
        wires = cast(Any, tuple(conductors))
        self.lines.append(Line(name, from_bus, to_bus, self._cable_names[cable], round(metres, 6), wires))

    def add_customer(self, name: str, bus: str, phases: Sequence[int], annual_kwh: float | None = None) -> None:
        self.customers.append(Customer(name, bus, cast(Any, tuple(phases)), annual_kwh))

    def finish(self, source: object) -> Network:
        """The checked network; or an error that lists every fault."""
        whole = Network(
            version=1,
            name=self.name,
            busbar=self.busbar,
            nominal_voltage=round(self.nominal_voltage, 2),
            cables=self._cables,
            lines=tuple(self.lines),
            customers=tuple(self.customers),
            earths=tuple(self.earths),
            transformer_kva=self.transformer_kva,
        )
        network, notes = drop_unreachable(whole)
        self.notes += notes
        faults = self.faults + find_faults(network)
        raise_faults(source, faults + notes if faults else [])
        return validate_network(asdict(network), source)
