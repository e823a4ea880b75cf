"""What every importer fills in, and the checks that turn it into a network."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

import numpy as np

from agent.arrays import Phasors
from agent.errors import raise_faults, some
from agent.files.networks.native import validate_network
from agent.network.doubt import phase_probability, with_stated_doubt
from agent.network.model import NEUTRAL, Cable, Customer, Earth, Line, Network
from agent.network.spurs import find_groups
from agent.network.topology import drop_unreachable, find_faults, walk


def sequence_impedance(positive: complex, zero: complex, phases: int) -> Phasors:
    """The phase matrix of a symmetrical line whose return path is folded in."""
    return np.asarray(np.full((phases, phases), (zero - positive) / 3) + np.eye(phases) * positive, complex)


@dataclass
class Draft:
    name: str
    busbar: str = ""
    nominal_voltage: float = 230.0
    transformer_kva: float | None = None
    exact: bool = False
    unknown_phase: set[str] = field(default_factory=set)  # customers with one phase, which nobody recorded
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
            version=2,
            name=self.name,
            busbar=self.busbar,
            nominal_voltage=round(self.nominal_voltage, 2),
            cables=self._cables,
            lines=tuple(self.lines),
            customers=tuple(self.customers),
            earths=tuple(self.earths),
            transformer_kva=self.transformer_kva,
            records="exact" if self.exact else "unverified",
        )
        network, notes = drop_unreachable(whole)
        self.notes += notes
        network = self._with_guessed_phases(network)
        if self.exact and self.unknown_phase:
            names = some(sorted(self.unknown_phase))
            self.faults.append(f"{names}: there is no recorded phase, so the records are not exact. Leave out --exact.")
        faults = self.faults + find_faults(network)
        raise_faults(source, faults + notes if faults else [])
        return validate_network(asdict(with_stated_doubt(network)), source)

    def _with_guessed_phases(self, network: Network) -> Network:
        """Customers of unknown phase take the phases at their buses in turn, with equal probabilities."""
        if not self.unknown_phase:
            return network
        found, customers = walk(network.busbar, network.lines), list(network.customers)
        choices = {name: group.phases for group in find_groups(network) for name in group.customers}
        for turn, k in enumerate(k for k, c in enumerate(customers) if c.name in self.unknown_phase):
            here, could = (
                sorted(found.conductors(customers[k].bus) - {NEUTRAL}) or [1],
                choices[customers[k].name] or (1,),
            )
            phase: Any = here[turn % len(here)]
            even = phase_probability(phase, could, 1 - 1 / len(could)) if len(here) > 1 else None
            customers[k] = replace(customers[k], phases=(phase,), phase_probability=even)
        self.notes.append(
            f"{len(self.unknown_phase)} customers have no recorded phase; `feederlens calibrate` finds it"
        )
        return replace(network, customers=tuple(customers))
