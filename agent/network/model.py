"""The content of network.json. `doubt.py` says what an absent doubt means."""

import hashlib
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import ConfigDict, Field, with_config

NEUTRAL = 4
MOST_BUSES = 50_000
MOST_CUSTOMERS = 5_000
MOST_LOOPS = 500
MOST_SHUNTS = 200

PRINTABLE = r"^[^\x00-\x1f]+\Z"  # checked by Python's re: pydantic's own engine would add a megabyte of memory
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=PRINTABLE)]
Positive = Annotated[float, Field(gt=0, lt=1e9)]
NotNegative = Annotated[float, Field(ge=0, lt=1e9)]
Number = Annotated[float, Field(gt=-1e9, lt=1e9)]
Share = Annotated[float, Field(ge=0, le=10)]
Time = Annotated[float, Field(ge=0, lt=1e10)]  # UTC seconds
Probability = Annotated[float, Field(ge=0, le=1)]
#: 1 to 3 for a live conductor against the neutral; 12, 23 or 31 for one against another.
Phases = Annotated[tuple[Literal[1, 2, 3, 12, 23, 31], ...], Field(min_length=1)]
SupplyKind = Literal["three-phase", "three-wire", "two-phase", "split-phase", "single-phase"]
_strict = with_config(ConfigDict(extra="forbid", allow_inf_nan=False, regex_engine="python-re"))


@_strict
@dataclass(frozen=True, slots=True)
class Cable:
    """Series impedance in ohms per km, a row and a column per conductor, and the rating in amperes."""

    r: tuple[tuple[Number, ...], ...]
    x: tuple[tuple[Number, ...], ...]
    ampacity: Positive | None = None
    sd: Share | None = None  # of r and of x, which all its lines have in common


@_strict
@dataclass(frozen=True, slots=True)
class Line:
    """A length of cable in metres. Conductors 1 to 3 are phases; 4 is an explicit neutral."""

    name: Name
    from_bus: Name
    to_bus: Name
    cable: Name
    length: NotNegative
    conductors: Annotated[tuple[Literal[1, 2, 3, 4], ...], Field(min_length=1)] = (1, 2, 3)
    factor: Positive | None = None  # its impedance over what the cable and the length give
    sd: Share | None = None  # of that impedance, beyond the cable's doubt


@_strict
@dataclass(frozen=True, slots=True)
class Earth:
    """An electrode from the neutral of a bus to earth, in ohms."""

    bus: Name
    r: NotNegative
    x: Number = 0.0


@_strict
@dataclass(frozen=True, slots=True)
class Customer:
    """Its power is shared evenly among its phases."""

    name: Name
    bus: Name
    phases: Phases
    annual_kwh: NotNegative | None = None
    phase_probability: tuple[Probability, Probability, Probability] | None = None  # of one with a single phase
    drop_sd: Share | None = None  # what calibration leaves unknown of the drop up to it
    #: From the utility's register. Zero says that it has none, and None that the register does not say.
    pv_kw: NotNegative | None = None  # its inverter's rating
    battery_kw: NotNegative | None = None
    charger_kw: NotNegative | None = None


@_strict
@dataclass(frozen=True, slots=True)
class Shunt:
    """A fixed impedance, with its power at nominal voltage, which is shared evenly among its phases."""

    name: Name
    bus: Name
    phases: Phases
    kvar: Number  # positive for a capacitor
    kw: NotNegative = 0.0


@_strict
@dataclass(frozen=True, slots=True)
class Network:
    """Everything fed by one LV busbar. `nominal_voltage` is from phase to neutral, or to the star point."""

    version: Literal[1, 2, 3]  # a file is of version 3 only if it has a register
    name: str
    busbar: Name
    nominal_voltage: Annotated[float, Field(ge=50, le=1000)]
    cables: dict[Name, Cable]
    lines: tuple[Line, ...]
    customers: tuple[Customer, ...]
    earths: tuple[Earth, ...] = field(default=())
    transformer_kva: Positive | None = None
    records: Literal["exact", "unverified", "calibrated"] | None = None  # version 1 has none, and is unverified
    calibrated_on: tuple[Time, Time] | None = None  # the first and last time of that data
    supply: SupplyKind | None = None  # None is three-phase
    reverse_rotation: bool | None = None  # phase 2 leads phase 1
    transformer_ohms: tuple[NotNegative, Number] | None = None  # r and x in each phase, to the neutral's current
    shunts: tuple[Shunt, ...] = field(default=())
    coordinates: dict[Name, tuple[Number, Number]] = field(default_factory=dict)  # x and y, by bus


def digest(network: Network) -> str:
    """It changes with whatever moves a voltage: the lines, their cables, earths, shunts, and where customers are."""
    parts: list[object] = [
        [(name, cable.r, cable.x) for name, cable in network.cables.items()],
        [(line.from_bus, line.to_bus, line.cable, line.length, line.factor, line.conductors) for line in network.lines],
        [(earth.bus, earth.r, earth.x) for earth in network.earths],
        [(customer.bus, customer.phases) for customer in network.customers],
    ]
    # Digests are stored, so what a network does not use must leave its digest alone.
    if network.supply or network.reverse_rotation:
        parts.append((network.supply, network.reverse_rotation))
    parts += [(shunt.bus, shunt.phases, shunt.kvar, shunt.kw) for shunt in network.shunts]
    return hashlib.sha256(repr(tuple(parts)).encode()).hexdigest()[:16]
