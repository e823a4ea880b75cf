"""What every importer fills in, and the checks that turn it into a network."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

import numpy as np

from agent.arrays import Phasors, Reals
from agent.errors import raise_faults, some
from agent.files.networks.native import validate_network
from agent.network.consistency import find_faults
from agent.network.doubt import phase_probability, with_stated_doubt
from agent.network.model import Cable, Customer, Earth, Line, Network, Shunt, SupplyKind
from agent.network.supply import Supply, phases_among, wires_of
from agent.network.topology import walk, walk_network

MOST_OHMS_PER_KM = 1e9
#: A neutral of the phase conductor's size gives a zero-sequence impedance of this many times the positive one.
ZERO_SEQUENCE_RATIO = 4


def sequence_impedance(positive: complex, zero: complex, phases: int) -> Phasors:
    """The phase matrix of a symmetrical line whose return path is folded in."""
    # Z = Zm + Z₁ I, with the mutual impedance Zm = (Z₀ - Z₁) / 3 in every place
    mutual = np.full((phases, phases), (zero - positive) / 3)
    return np.asarray(mutual + np.eye(phases) * positive, complex)


def _rounded(matrix: Reals) -> tuple[tuple[float, ...], ...]:
    rounded = matrix.round(6) + 0.0  # adding zero keeps -0.0 out
    return tuple(tuple(row) for row in rounded.tolist())


@dataclass
class Draft:
    name: str
    busbar: str = ""
    nominal_voltage: float = 230.0
    transformer_kva: float | None = None
    exact: bool = False
    supply: SupplyKind = "three-phase"
    wanted_supply: SupplyKind | None = None  # what a three-phase model stands for
    states_voltage: bool = True
    reverse_rotation: bool = False
    transformer_ohms: complex | None = None
    unknown_phase: set[str] = field(default_factory=set)  # customers with one phase, which nobody recorded
    lines: list[Line] = field(default_factory=list)
    customers: list[Customer] = field(default_factory=list)
    earths: list[Earth] = field(default_factory=list)
    shunts: list[Shunt] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)  # what was not taken exactly as the source has it
    left_out: list[str] = field(default_factory=list)  # loads that nothing feeds
    ignored: dict[str, list[str]] = field(default_factory=dict)  # for each reason, what it applies to
    _wires_at: dict[str, list[set[int]]] = field(default_factory=dict)  # by bus, each customer's live conductors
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
        if not np.abs(ohms_per_km).max() < MOST_OHMS_PER_KM:
            self.faults.append(f"line {name} has no usable impedance. Correct it.")
            ohms_per_km = np.eye(len(conductors), dtype=complex)
        cable = Cable(_rounded(ohms_per_km.real), _rounded(ohms_per_km.imag), ampacity)
        if cable not in self._cable_names:
            free = code if code not in self._cables else f"{code}#{len(self._cables)}"
            self._cable_names[cable] = free
            self._cables[free] = cable
        wires = cast(Any, tuple(conductors))
        self.lines.append(Line(name, from_bus, to_bus, self._cable_names[cable], round(metres, 6), wires))

    def add_customer(
        self,
        name: str,
        bus: str,
        phases: Sequence[int],
        *,
        annual_kwh: float | None = None,
        ratings: Mapping[str, Any] | None = None,
    ) -> None:
        self.customers.append(Customer(name, bus, cast(Any, tuple(phases)), annual_kwh, **(ratings or {})))
        self._wires_at.setdefault(bus, []).append(wires_of(phases))

    def takes_as_net(self, generator: str, bus: str, phases: Sequence[int]) -> bool:
        """Whether a generator is part of a customer. Only one with the same conductors can hold it."""
        wires = wires_of(phases)
        others = self._wires_at.get(bus, [])
        if wires in others:
            self.ignore(generator, "a customer's history is net of its own generation")
        elif any(wires & other for other in others):
            self.notes.append(
                f"{generator} has other phases than the load at bus {bus}, so it is a customer of its own; "
                "give each its own history"
            )
        return wires in others

    def add_shunt(self, name: str, bus: str, phases: Sequence[int], kvar: float, *, kw: float = 0.0) -> None:
        self.shunts.append(Shunt(name, bus, cast(Any, tuple(phases)), round(kvar, 6), round(max(kw, 0), 6)))

    def ignore(self, what: str, reason: str) -> None:
        self.ignored.setdefault(reason, []).append(what)

    @property
    def remarks(self) -> list[str]:
        """All that the user should read, but for faults."""
        remarks = [f"note: {note}" for note in self.notes]
        if self.left_out:
            names = ", ".join(self.left_out)
            remarks.append(f"note: left out {len(self.left_out)} loads with no path to busbar {self.busbar}: {names}")
        for reason, what in self.ignored.items():
            remarks.append(f"ignored: {some(dict.fromkeys(what), most=4)}: {reason}")
        return remarks + [f"warning: {suspect}" for suspect in self.suspects]

    def network(self) -> Network:
        """What the busbar feeds, as it stands."""
        fed = walk(self.busbar, self.lines).feeding
        self.left_out += [customer.name for customer in self.customers if customer.bus not in fed]
        self.customers = [customer for customer in self.customers if customer.bus in fed]
        lines = tuple(line for line in self.lines if line.from_bus in fed)
        used = {line.cable for line in lines}
        ohms = self.transformer_ohms
        return Network(
            version=2,
            name=self.name,
            busbar=self.busbar,
            nominal_voltage=round(self.nominal_voltage, 2),
            cables={name: cable for name, cable in self._cables.items() if name in used},
            lines=lines,
            customers=tuple(self.customers),
            earths=tuple(earth for earth in self.earths if earth.bus in fed),
            transformer_kva=self.transformer_kva,
            records="exact" if self.exact else "unverified",
            supply=None if self.supply == "three-phase" else self.supply,
            reverse_rotation=self.reverse_rotation or None,
            transformer_ohms=None if ohms is None else (round(ohms.real, 6), round(ohms.imag, 6)),
            shunts=tuple(self.shunts),
            coordinates={bus: place for bus, place in self.coordinates.items() if bus in fed},
        )

    def check(self, network: Network, source: object) -> None:
        """Raise an error that lists every fault."""
        if faults := self.faults + find_faults(network):
            raise_faults(source, faults + [line for line in self.remarks if line.startswith("note: left out")])

    def finish(self, source: object, *, network: Network | None = None) -> Network:
        """Checked, and with a doubt beside every value."""
        network = self._with_guessed_phases(network or self.network())
        if self.exact and self.unknown_phase:
            names = some(sorted(self.unknown_phase))
            self.faults.append(f"{names}: there is no recorded phase, so the records are not exact. Leave out --exact.")
        self.check(network, source)
        return validate_network(asdict(with_stated_doubt(network)), source)

    def _with_guessed_phases(self, network: Network) -> Network:
        """Customers of unknown phase take the phases at their buses in turn, with equal probabilities."""
        if not self.unknown_phase:
            return network
        found = walk_network(network)
        customers = list(network.customers)
        service = Supply.of(network).service_phases
        unknown = [k for k, c in enumerate(customers) if c.name in self.unknown_phase]
        for turn, k in enumerate(unknown):
            here = phases_among(found.conductors(customers[k].bus), family=service) or service[:1]
            phase: Any = here[turn % len(here)]
            even = phase_probability(phase, here, wrong=1 - 1 / len(here)) if len(here) > 1 else None
            customers[k] = replace(customers[k], phases=(phase,), phase_probability=even)
        self.notes.append(f"{len(unknown)} customers have no recorded phase; `feederlens calibrate` finds it")
        return replace(network, customers=tuple(customers))
