"""The figures that operators ask for, from one estimate."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from agent.arrays import Mask, Reals
from agent.estimation.estimator import Estimator
from agent.estimation.result import Estimate
from agent.measurements.reading import TRANSFORMER, Reading
from agent.network.feeder import Feeder
from agent.network.linear import Point
from agent.network.supply import PAIRS
from agent.quality import Quality

LEAST_SHARE = 0.05  # of a customer's current; on a ring, a little of everyone's takes every line


class Customers:
    """Whom a place concerns. Each answer has a name once, in the order of the places that were asked for."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._at: dict[tuple[str, int | None], list[str]] = {}
        for customer in feeder.customers:
            for phase in (*customer.phases, None):
                self._at.setdefault((customer.bus, phase), []).append(customer.name)

    def at(self, places: Iterable[tuple[str, int | None]]) -> list[str]:
        """Those at each bus and phase. With no phase, all at the bus."""
        return list(dict.fromkeys(name for place in places for name in self._at.get(place, ())))

    def fed_through(self, places: Iterable[tuple[int, int]]) -> list[str]:
        """Those whose current flows into each bus on that conductor (1 to 3). Bus 0 is the busbar."""
        feeder = self._feeder
        (buses, conductors) = np.array([*places], np.intp).reshape(-1, 2).T
        _, terminals = np.nonzero(np.abs(feeder.carried(buses, conductors - 1)) >= LEAST_SHARE)
        return [feeder.customers[k].name for k in dict.fromkeys(feeder.terminal_customer[terminals].tolist())]


@dataclass(frozen=True, slots=True)
class Figures:
    time: float
    quality: Quality
    meter: Reading | None  # the accepted channels
    voltage: Reals  # at the watched points
    voltage_sd: Reals
    unbalance: Reals  # percent, at the three-phase buses
    unbalance_sd: Reals
    three_phase_live: Mask
    current: Reals  # in the branches
    current_sd: Reals
    kva: Reals  # through the transformer, by phase
    amperes: Reals  # likewise
    kw: float
    dead_phases: list[int]

    @property
    def worst_unbalance(self) -> float:
        """Zero on a supply with fewer than three phases."""
        return float(self.unbalance.max(initial=0))


class Points:
    """The watched points are the busbar's phases, first, and each phase that supplies a customer."""

    def __init__(self, estimator: Estimator) -> None:
        self.feeder = feeder = estimator.feeder
        points = estimator.points
        connected = feeder.connected()
        self.branches = estimator.branches
        busbar = estimator.areas[0].name
        phases = feeder.supply.service_phases
        self._through_transformer = estimator.through_transformer
        self._watched = np.array([k for k, point in enumerate(points) if point.bus == busbar or point in connected])
        self.names = [points[k] for k in self._watched]
        self.customers = Customers(feeder)
        self.voltage_signals = [signal for signal in estimator.signals if signal.kind == "v"]
        place = {point: k for k, point in enumerate(points)}
        buses = dict.fromkeys(bus for bus, _ in self.names) if len(phases) == len(PAIRS) else {}
        self.three_phase_buses = [bus for bus in buses if all((bus, phase) in place for phase in phases)]
        at = [[place[Point(bus, phase)] for phase in phases] for bus in self.three_phase_buses]
        self._three_phase = np.array(at, np.intp).reshape(-1, len(phases))
        self._frames = feeder.supply.frames(phases)

    def figures(self, time: float, estimate: Estimate) -> Figures:
        (voltage, voltage_sd) = estimate.voltages
        (current, current_sd) = estimate.currents
        supply = self.feeder.supply
        busbar = estimate.boundary
        # In the phases' own frames, the positive sequence is their sum, and the negative is Σ V · frame².
        phasors = voltage[self._three_phase]
        sd = voltage_sd[self._three_phase]
        one_percent = np.abs(phasors.sum(axis=1)) / 100 + 1e-9
        dead = busbar.voltage.real <= supply.dead_below
        power = self._through_transformer(busbar) * ~dead / 1000
        return Figures(
            time=time,
            quality=estimate.quality,
            meter=estimate.accepted.get(TRANSFORMER),
            voltage=np.abs(voltage[self._watched]),
            voltage_sd=voltage_sd[self._watched],
            unbalance=np.abs(phasors @ self._frames**2) / one_percent,
            unbalance_sd=np.sqrt((sd**2).sum(axis=1) / 2) / one_percent,
            three_phase_live=(phasors != 0).all(axis=1),
            current=np.abs(current),
            current_sd=current_sd,
            kva=np.abs(power),
            amperes=1000 * np.abs(power) / np.maximum(np.abs(busbar.voltage), supply.dead_below),
            kw=float(power.real.sum()),
            dead_phases=list(compress(supply.phases, dead)),
        )
