"""The stretches of line that lead to some voltage sensors, and what a fault in one of their conductors would do.

A resistance R in a conductor that carried I₀ takes a voltage e off it, and some current then finds another way, through
the earth or round a loop. With Y the admittance of that way,

    e = I₀ R / (1 + R Y)

One solution of the circuit for e = 1 V gives every voltage's change. By reciprocity it also gives I₀ for each load.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Phasors
from agent.network.circuit import Solved, unit_cases
from agent.network.feeder import Feeder
from agent.network.linear import Point
from agent.network.loadflow import at_terminals
from agent.network.supply import EVERY_PHASE, family_of, phases_among
from agent.network.sweep import N

#: Lines in a row count as one stretch while they feed the same sensors and this share of the first one's customers.
ALIKE = 0.7
SEEN_FROM = 0.3  # of e. Through a line's coupling and its earths, a sensor elsewhere sees less.


class Conductor(NamedTuple):
    """Of one stretch."""

    buses: tuple[int, ...]  # that its lines feed, from the top down
    wire: int  # 0 to 2 for the phases, and N for the neutral


def _stretches(feeder: Feeder, sensed: Indices) -> list[tuple[int, ...]]:
    buses = np.arange(len(feeder.buses))
    sensors_fed = feeder.tree.above(buses, sensed).sum(axis=1)
    customers_fed = feeder.tree.above(buses, feeder.terminal_bus).sum(axis=1)
    runs: dict[int, tuple[int, ...]] = {}  # by their last bus
    for bus in np.flatnonzero((sensors_fed > 0) & (customers_fed > 0))[1:].tolist():
        parent = int(feeder.tree.parent[bus])
        run = runs.get(parent, ())
        if run and sensors_fed[bus] == sensors_fed[parent] and customers_fed[bus] >= ALIKE * customers_fed[run[0]]:
            runs[bus] = (*runs.pop(parent), bus)
        else:
            runs[bus] = (bus,)
    return list(runs.values())


class Stretches:
    """A current is linear in the conjugates of the customers' power: I = per_va · (P - jQ)."""

    def __init__(self, feeder: Feeder, sensors: Sequence[Point]) -> None:
        self.feeder = feeder
        self.sensors = sensors
        self.sensed_buses = self.buses_of(sensors)
        conductors = []
        for run in _stretches(feeder, self.sensed_buses):
            wires = [phase - 1 for phase in feeder.conductors_at(run[-1])]
            # On a single phase's line, nothing tells its two conductors apart.
            if feeder.supply.neutral and len(wires) > 1:
                wires.append(N)
            conductors += [Conductor(run, wire) for wire in wires]

        at_sensors = np.zeros((len(conductors), len(sensors)), complex)
        per_va = np.zeros((len(conductors), len(feeder.customers)), complex)
        admittance = np.zeros(len(conductors), complex)
        for unit in unit_cases(len(conductors)):
            some = unit.real.argmax(axis=0)
            solved = self._solved([conductors[k] for k in some])
            at_sensors[some] = self._at(solved, sensors)
            per_va[some] = -self._by_customer(solved)
            admittance[some] = -self._bypassing([conductors[k] for k in some], solved)
        is_seen = np.abs(at_sensors).max(axis=1, initial=0) > SEEN_FROM
        self.conductors = [conductor for conductor, seen in zip(conductors, is_seen, strict=True) if seen]
        #: (conductors, sensors): each one's phasor, in its own frame, for e = 1 V.
        self.at_sensors: Phasors = at_sensors[is_seen]
        self.per_va: Phasors = per_va[is_seen]
        self.admittance: Phasors = admittance[is_seen]

        #: (sensors, customers): the same for the sensors' voltages on a healthy network.
        self.volts_per_va = self._healthy(sensors)
        self.ohms_to_sensors = feeder.supply.voltage * np.abs(self.volts_per_va).max(axis=1)
        others = [(k, point) for k, sensor in enumerate(sensors) for point in self._beside(sensor)]
        #: Each sensor's place, with each other phase that it might be on.
        self.other_phases = [(k, point.phase) for k, point in others]
        self.other_volts_per_va = self._healthy([point for _, point in others])

    def _healthy(self, points: Sequence[Point]) -> Phasors:
        """By reciprocity, from one ampere drawn at each point."""
        feeder = self.feeder
        phases = np.array([EVERY_PHASE.index(point.phase) for point in points], np.intp)
        draws = feeder.circuit.draws(self.buses_of(points), phases, np.eye(len(points), dtype=complex))
        solved = feeder.circuit.solve(draws, np.zeros((N + 1, 1)))
        return self._by_customer(solved) / feeder.supply.frames(point.phase for point in points)[:, None]

    def _beside(self, sensor: Point) -> list[Point]:
        """The other phases, where its service leaves the main."""
        feeder = self.feeder
        bus = feeder.bus_index[sensor.bus.lower()]
        while True:
            offered = phases_among(feeder.conductors_at(bus), family=family_of(sensor.phase))
            if len(offered) > 1 or bus == 0:
                return [Point(feeder.buses[bus], phase) for phase in offered if phase != sensor.phase]
            bus = int(feeder.tree.parent[bus])

    def buses_of(self, points: Sequence[Point]) -> Indices:
        return np.array([self.feeder.bus_index[point.bus.lower()] for point in points], np.intp)

    def at_points(self, chosen: Sequence[int], points: Sequence[Point]) -> Phasors:
        """`at_sensors` for some of the conductors, and for any points."""
        return self._at(self._solved([self.conductors[k] for k in chosen]), points)

    def _wires(self, conductor: Conductor) -> dict[int, int]:
        """Where a cable's matrix has its neutral folded in, the neutral's drop is on every phase."""
        bus = _middle(conductor)
        if conductor.wire < N or self.feeder.tree.conductors[bus, N]:
            return {conductor.wire: bus}
        return {phase - 1: bus for phase in self.feeder.conductors_at(bus)}

    def _solved(self, conductors: Sequence[Conductor]) -> Solved:
        drops = np.zeros((len(self.feeder.buses), N + 1, len(conductors)), complex)
        for case, conductor in enumerate(conductors):
            for wire, bus in self._wires(conductor).items():
                drops[bus, wire, case] = 1
        return self.feeder.circuit.solve(np.zeros_like(drops), np.zeros((N + 1, 1)), drops=drops)

    def _at(self, solved: Solved, points: Sequence[Point]) -> Phasors:
        """(cases, points)."""
        supply = self.feeder.supply
        phases = [point.phase for point in points]
        volts = solved.volts[self.buses_of(points), : len(supply.phases)]
        return np.asarray(np.einsum("pk,pkc->cp", supply.signs(phases), volts) / supply.frames(phases))

    def _by_customer(self, solved: Solved) -> Phasors:
        """(cases, customers): the voltages at the terminals, times the amperes that each draws for one VA."""
        feeder = self.feeder
        volts = at_terminals(feeder, solved.volts[:, : len(feeder.supply.phases)])
        amperes = feeder.terminal_share / feeder.terminal_nominal.conj()
        summed = np.zeros((len(feeder.customers), volts.shape[1]), complex)
        np.add.at(summed, feeder.terminal_customer, volts * amperes[:, None])
        return summed.T

    def _bypassing(self, conductors: Sequence[Conductor], solved: Solved) -> Phasors:
        """The current in each conductor in its own case, where nothing is drawn."""
        feeder = self.feeder
        to_earth = feeder.tree.earth[:, None] * solved.volts[:, N]
        amperes = np.zeros(len(conductors), complex)
        for case, conductor in enumerate(conductors):
            for wire, bus in self._wires(conductor).items():
                to_links = feeder.circuit.through_links(np.array([bus]), np.array([wire]))[0]
                amperes[case] += to_links @ solved.links[:, case]
                if wire == N:
                    amperes[case] += to_earth[bus : feeder.end[bus], case].sum()
        return amperes


def _middle(conductor: Conductor) -> int:
    return conductor.buses[len(conductor.buses) // 2]
