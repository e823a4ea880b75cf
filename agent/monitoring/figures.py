"""The figures that operators ask for, from one estimate."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.diagnosis.findings import NetworkFault
from agent.estimation.boundary import Boundary
from agent.estimation.estimator import Estimator
from agent.estimation.result import Banded, Estimate
from agent.measurements.reading import PHASES, TRANSFORMER, Reading
from agent.network.feeder import Feeder
from agent.network.linear import Point
from agent.quality import Quality

LEAST_SHARE = 0.05  # of a customer's current; on a ring, a little of everyone's takes every line
_TINY_VOLTS = 1e-9  # keeps a dead bus from dividing by zero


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
        buses, conductors = np.array(list(places), np.intp).reshape(-1, 2).T
        shares = np.abs(feeder.carried(buses, conductors - 1))
        _, terminals = np.nonzero(shares >= LEAST_SHARE)
        customers = dict.fromkeys(feeder.terminal_customer[terminals].tolist())
        return [feeder.customers[k].name for k in customers]


@dataclass(frozen=True)
class Figures:
    """Of one step."""

    time: float
    quality: Quality
    meter: Reading | None  # the accepted channels
    voltage: Reals  # at the watched points
    voltage_sd: Reals
    unbalance: Reals  # percent, at the three-phase buses
    unbalance_sd: Reals
    three_phase_live: Mask
    #: Gives the currents in the branches. They are the dearest figure, and only rated lines and the page need them.
    currents: Callable[[], Banded]
    kva: Reals  # through the transformer, by phase
    amperes: Reals  # likewise
    kw: float
    dead_phases: list[int]
    findings: Sequence[NetworkFault] = ()  # the faults of the network
    may_be_dead: Mask | None = None  # by watched point, while a sensor has no supply

    @property
    def is_live(self) -> Mask:
        """The watched points that surely have a supply."""
        if self.may_be_dead is None:
            return self.voltage > 0
        return (self.voltage > 0) & ~self.may_be_dead

    @property
    def current(self) -> Reals:
        return np.abs(self.currents().phasors)

    @property
    def current_sd(self) -> Reals:
        return self.currents().sd

    def completed(self) -> "Figures":
        """The same with nothing left to work out, so that any thread may read them."""
        currents = self.currents()
        return replace(self, currents=lambda: currents)

    @property
    def worst_unbalance(self) -> float:
        """Zero on a supply with fewer than three phases."""
        return float(self.unbalance.max(initial=0))


class _Transformer(NamedTuple):
    """What it carries, by phase. A dead phase carries nothing."""

    kva: list[float]
    amperes: list[float]
    kw: list[float]
    dead_phases: list[int]


class Points:
    """The watched points are the busbar's phases, first, and each phase that supplies a customer."""

    def __init__(self, estimator: Estimator) -> None:
        feeder = estimator.feeder
        self.feeder = feeder
        self.branches = estimator.branches
        self.customers = Customers(feeder)
        self.voltage_signals = [signal for signal in estimator.signals if signal.kind == "v"]
        self._through_transformer = estimator.through_transformer

        points = estimator.points
        connected = feeder.connected()
        busbar = estimator.areas[0].name
        self._watched = np.array([k for k, point in enumerate(points) if point.bus == busbar or point in connected])
        self.names = [points[k] for k in self._watched]

        phases = feeder.supply.service_phases
        three_phase = _three_phase_points(points, self.names, phases)
        self.three_phase_buses = list(three_phase)
        self._three_phase = np.array(list(three_phase.values()), np.intp).reshape(-1, len(phases))
        self._to_negative_sequence = feeder.supply.frames(phases) ** 2
        self._to_sum = np.ones(len(phases))

    def figures(self, time: float, estimate: Estimate) -> Figures:
        voltage, voltage_sd = estimate.voltages

        # In the phases' own frames, the positive sequence is Σ V, and the negative is Σ V · frame².
        phasors = voltage[self._three_phase]
        one_percent = np.abs(phasors.dot(self._to_sum)) / 100 + _TINY_VOLTS
        negative = np.abs(phasors.dot(self._to_negative_sequence))
        variance = voltage_sd[self._three_phase] ** 2
        negative_sd = np.sqrt(variance.dot(self._to_sum) / 2)
        is_live = phasors != 0
        if estimate.may_be_dead is not None:
            is_live &= ~estimate.may_be_dead[self._three_phase]

        transformer = self._transformer(estimate.boundary)
        return Figures(
            time=time,
            quality=estimate.quality,
            meter=estimate.accepted.get(TRANSFORMER),
            voltage=np.abs(voltage[self._watched]),
            voltage_sd=voltage_sd[self._watched],
            unbalance=negative / one_percent,
            unbalance_sd=negative_sd / one_percent,
            three_phase_live=is_live.all(axis=1),
            currents=lambda: estimate.currents,
            kva=np.array(transformer.kva),
            amperes=np.array(transformer.amperes),
            kw=sum(transformer.kw),
            dead_phases=transformer.dead_phases,
            findings=estimate.findings,
            may_be_dead=None if estimate.may_be_dead is None else estimate.may_be_dead[self._watched],
        )

    def _transformer(self, busbar: Boundary) -> _Transformer:
        supply = self.feeder.supply
        powers = self._through_transformer(busbar).tolist()
        found = _Transformer(kva=[], amperes=[], kw=[], dead_phases=[])
        for phase, volts, power in zip(supply.phases, busbar.voltage.tolist(), powers, strict=True):
            is_dead = volts.real <= supply.dead_below
            if is_dead:
                found.dead_phases.append(phase)
            kilo = 0j if is_dead else power / 1000  # kW + j kvar
            found.kva.append(abs(kilo))
            found.amperes.append(1000 * abs(kilo) / max(abs(volts), supply.dead_below))
            found.kw.append(kilo.real)
        return found


def _three_phase_points(
    points: Sequence[Point], watched: Sequence[Point], phases: Sequence[int]
) -> dict[str, list[int]]:
    """Each watched bus that has all three phases, with their places among `points`."""
    if len(phases) != len(PHASES):
        return {}
    places = {point: k for k, point in enumerate(points)}
    found = {}
    for bus, _ in watched:
        own = [Point(bus, phase) for phase in phases]
        if all(point in places for point in own):
            found[bus] = [places[point] for point in own]
    return found
