"""Where sensors are, and the real-valued signals that each one observes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from agent.arrays import Mask
from agent.errors import raise_faults, suggestion
from agent.network.feeder import Feeder

MOST_SIGNALS = 200


@dataclass(frozen=True)
class Place:
    """A sensor or further meter: voltages at `bus`, and the flow along `line` or into `customer`."""

    name: str
    bus: str | None = None
    line: str | None = None
    customer: str | None = None
    phases: tuple[int, ...] = (1, 2, 3)
    voltage_sd: float = 0.11


@dataclass(frozen=True)
class Signal:
    """A voltage magnitude, or the part of a current that is in phase or in quadrature with its phase's voltage."""

    place: Place
    kind: Literal["v", "p", "q"]
    phase: int  # 0 to 2; -1 for the sum over a customer's phases
    bus: int

    @property
    def name(self) -> str:
        return f"{self.place.name}/{self.kind}{self.phase + 1 or ''}"

    def terminals(self, feeder: Feeder) -> Mask:
        """The terminals whose currents add up to this one."""
        if self.place.customer:
            return np.asarray(feeder.terminal_customer == feeder.customer_index[self.place.customer.lower()])
        return np.asarray(feeder.below(self.bus) & (feeder.terminal_phase == self.phase))


def find_signals(feeder: Feeder, places: Sequence[Place]) -> list[Signal]:
    signals: list[Signal] = []
    faults: list[str] = []

    def look_up(place: Place, what: str, name: str, known: dict[str, int]) -> int | None:
        if name.lower() not in known:
            extra = " that feeds a customer" if what == "line" else ""
            faults.append(
                f"{place.name}: the network has no {what} {name!r}{extra}{suggestion(name, known)}. Correct it."
            )
        return known.get(name.lower())

    def phases_at(place: Place, bus: int) -> list[int]:
        phases = [phase - 1 for phase in place.phases if feeder.tree.conductors[bus, phase - 1]]
        if not phases:
            faults.append(f"{place.name}: its phases do not reach bus {feeder.buses[bus]}. Correct the phases.")
        return phases

    for place in places:
        if place.bus and (bus := look_up(place, "bus", place.bus, feeder.bus_index)) is not None:
            signals += [Signal(place, "v", phase, bus) for phase in phases_at(place, bus)]
        if place.line and (bus := look_up(place, "line", place.line, feeder.line_bus)) is not None:
            for phase in phases_at(place, bus):
                signals += [Signal(place, "p", phase, bus), Signal(place, "q", phase, bus)]
        if place.customer and (k := look_up(place, "customer", place.customer, feeder.customer_index)) is not None:
            bus = feeder.bus_index[feeder.customers[k].bus.lower()]
            signals += [Signal(place, "p", -1, bus), Signal(place, "q", -1, bus)]
    if len(signals) > MOST_SIGNALS:
        faults.append(f"{len(signals)} measured quantities is over the limit of {MOST_SIGNALS}. Use fewer sensors.")
    raise_faults("sensors", faults)
    return signals
