"""Where sensors are, and the real-valued signals that each one observes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from agent.errors import raise_faults, some, suggestion
from agent.measurements.reading import PHASES
from agent.network.feeder import Feeder
from agent.network.linear import Branch, LinearModel, Point, Response
from agent.network.supply import PAIRS, Supply, phases_among, wires_of

MOST_SIGNALS = 200
ALL_PHASES = 0  # the phase of a signal that sums a customer's connections


@dataclass(frozen=True)
class Place:
    """A sensor or further meter: voltages at `bus`, and the flow along `line` or into `customer`."""

    name: str
    bus: str | None = None
    line: str | None = None
    customer: str | None = None
    phases: tuple[int, ...] = (1, 2, 3)
    voltage_sd: float = 0.11

    def phases_of(self, supply: Supply, *, of_voltage: bool) -> set[int]:
        """Those whose voltage it measures, or whose current. Without a neutral, 1 and 2 together stand for 12."""
        if not of_voltage:
            return wires_of(self.phases) & {*supply.phases}
        listed = {*self.phases, *(() if supply.neutral else phases_among(self.phases, family=PAIRS))}
        return listed & {*supply.service_phases, *supply.pairs}


@dataclass(frozen=True)
class Signal:
    """A voltage's magnitude (v), or the real (p) or imaginary (q) part of a current."""

    place: Place
    kind: Literal["v", "p", "q"]
    phase: int
    element: str  # the bus, line or customer, as the linear model names it
    bus: str  # where that is

    @property
    def name(self) -> str:
        return f"{self.place.name}/{self.kind}{self.phase or ''}"

    @property
    def channels(self) -> list[str]:
        """Those of a reading that say something about it, the best first."""
        if self.kind == "v":
            return [f"v{self.phase}"] if self.phase in PAIRS else [f"v{self.phase}", "v12", "v23", "v31"]
        if self.phase == ALL_PHASES:
            return [self.kind, *(f"{self.kind}{phase}" for phase in PHASES)]
        return [f"{self.kind}{self.phase}", f"i{self.phase}", self.kind]

    def response(self, model: LinearModel) -> Response | None:
        """The phasor whose real part is this signal; None if the signal lies in another area."""
        if self.kind == "v":
            return _row(model.voltage, model.points, Point(self.element, self.phase))
        if self.phase == ALL_PHASES:
            current = _customer_current(model, self.element)
        else:
            current = _row(model.current, model.branches, Branch(self.element, self.phase))
        if current is None or self.kind == "p":
            return current
        # Im(I) = Re(-jI)
        return Response(-1j * current.per_ampere, -1j * current.per_volt)


def _row(response: Response, places: Sequence[Point | Branch], place: Point | Branch) -> Response | None:
    is_here = np.array([each == place for each in places], bool)
    return response.rows(is_here) if is_here.any() else None


def _customer_current(model: LinearModel, customer: str) -> Response | None:
    """Its power is measured, and held as amperes at the voltage to neutral."""
    is_own = np.array([connection.customer == customer for connection in model.connections], bool)
    if not is_own.any():
        return None
    drawn = np.zeros((1, len(model.current_phases)))
    drawn[0, model.own_currents] = np.where(is_own, np.abs(model.nominal) / model.supply.voltage, 0)
    return Response(drawn, np.zeros((1, model.current.per_volt.shape[1])))


def find_signals(feeder: Feeder, places: Sequence[Place]) -> list[Signal]:
    signals: list[Signal] = []
    faults: list[str] = []

    def look_up(place: Place, what: str, name: str | None, known: dict[str, int]) -> int | None:
        if not name:
            return None
        if name.lower() not in known:
            extra = " that feeds a customer" if what == "line" else ""
            faults.append(
                f"{place.name}: the network has no {what} {name!r}{extra}{suggestion(name, known)}. Correct it."
            )
        return known.get(name.lower())

    def phases_at(place: Place, bus: int, *, of_voltage: bool) -> list[int]:
        wanted = place.phases_of(feeder.supply, of_voltage=of_voltage)
        offered = feeder.phases_at(bus) if of_voltage else feeder.conductors_at(bus)
        phases = [phase for phase in offered if phase in wanted]
        if not phases:
            faults.append(
                f"{place.name}: its phases do not reach bus {feeder.buses[bus]}, "
                f"which has {some(feeder.phases_at(bus)) or 'none'}. Correct the phases."
            )
        return phases

    def current(place: Place, phase: int, element: str, bus: str) -> list[Signal]:
        return [Signal(place, "p", phase, element, bus), Signal(place, "q", phase, element, bus)]

    for place in places:
        bus = look_up(place, "bus", place.bus, feeder.bus_index)
        if bus is not None:
            name = feeder.buses[bus]
            signals += [Signal(place, "v", phase, name, name) for phase in phases_at(place, bus, of_voltage=True)]
        bus = look_up(place, "line", place.line, feeder.line_bus)
        if bus is not None:
            for phase in phases_at(place, bus, of_voltage=False):
                signals += current(place, phase, feeder.branch_names[bus], feeder.buses[bus])
        number = look_up(place, "customer", place.customer, feeder.customer_index)
        if number is not None:
            customer = feeder.customers[number]
            signals += current(place, ALL_PHASES, customer.name, customer.bus)
    if len(signals) > MOST_SIGNALS:
        faults.append(f"{len(signals)} measured quantities is over the limit of {MOST_SIGNALS}. Use fewer sensors.")
    raise_faults("sensors", faults)
    return signals
