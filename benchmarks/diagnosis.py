"""Draw streets, faults and times at random, and count what is named: python -m benchmarks.diagnosis FIRST-SEED COUNT

Each draw is a generated street with today's devices and six voltage sensors. It runs for 36 hours at five minutes.
The fault begins between 06:00 and midnight of the first day. A fault of the network has a sensor beyond it.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.estimation.estimator import Estimator, Settings
from agent.loads.history import DAY, build_history
from agent.measurements.reading import NOTHING, PHASES, Remote, Step, as_reading
from agent.measurements.signals import Place
from agent.network.feeder import Feeder
from agent.network.loadflow import at_terminals, inflow, voltage_changes, voltages
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.quality import Flag, Quality, Reason
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.cases import FIRST_DAY, STREET_TAP, print_markdown
from benchmarks.faults import rewired, with_fault

MINUTES = 5
STEPS_AN_HOUR = 60 // MINUTES
HOURS = 36
SENSORS = 6
FEWEST_BEYOND = 8  # customers, of a line with a fault
HEALTHY = "no fault"
#: Each fault, with its right name.
NAMES: dict[str, str] = {
    "dead CT": Reason.CT_DEAD,
    "reversed CT": Reason.CT_REVERSED,
    "CT ratio, 3 to 8 either way": Reason.CT_RATIO,
    "crossed or rotated CTs": Reason.CT_CROSSED,
    "sensor jumps by 3 to 5 V": Reason.OFFSET_CHANGED,
    "joint of 0.2 to 0.5 Ω in a phase": Flag.HOT_JOINT,
    "joint of 0.2 to 0.5 Ω in the neutral": Flag.NEUTRAL_HIGH,
    "broken neutral": Flag.NEUTRAL_BROKEN,
    "blown fuse": Reason.NO_SUPPLY,
    "street switched out": Flag.NETWORK_MISFIT,
}
BLAME = {*NAMES.values(), Flag.LOAD_UNLIKE_HISTORY, Reason.OFFSET_TOO_LARGE}
#: Beside the right name, these are true too. A misfit blames nothing.
ALSO_TRUE: dict[str, str] = {Flag.NEUTRAL_BROKEN: Flag.NEUTRAL_HIGH, Reason.OFFSET_CHANGED: Reason.OFFSET_TOO_LARGE}
OUTCOMES = ("found", "misnamed", "only in doubt", "missed")


def with_resistance(network: Network, line: str, phase: int | None, ohms: float) -> Network:
    """In one phase of a line, or in its neutral. The cable's matrix must have the neutral folded in."""
    old = next(each for each in network.lines if each.name == line)
    cable = network.cables[old.cable]
    is_through = np.array([phase in (None, conductor) for conductor in old.conductors])
    r = np.array(cable.r) + 1000 * ohms / old.length * np.outer(is_through, is_through)
    lines = [replace(each, cable="faulty") if each is old else each for each in network.lines]
    cables = {**network.cables, "faulty": replace(cable, r=tuple(map(tuple, r.tolist())))}
    return replace(network, cables=cables, lines=tuple(lines))


def with_fixed_admittances(feeder: Feeder, power: Phasors, busbar: Phasors) -> tuple[Phasors, Phasors]:
    """As `Plant.solve`, with each load as the admittance that it has at the busbar's voltage.

    Constant power has no solution beyond a broken neutral. Inverters trip there, so they are left out.
    """
    source = feeder.terminal_signs @ busbar
    drawn = power[feeder.terminal_customer] * feeder.terminal_share[:, None]
    Y = (np.maximum(drawn.real, 0) - 1j * drawn.imag * (drawn.real > 0)) / np.abs(source) ** 2
    Z = at_terminals(feeder, voltage_changes(feeder, np.eye(len(source), dtype=complex)))
    # V = source + Z Y V
    across = np.linalg.solve(np.eye(len(source)) - Z * Y.T[:, None], source.T[..., None])[..., 0].T
    return voltages(feeder, Y * across, busbar), inflow(feeder, Y * across, busbar)


class Draw:
    """A street and its readings. `spoil` then puts a fault into them."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        law = str(random.choice(["volt-var", "power-factor-curve", "none"]))
        self.plant = Plant(
            random_network(int(random.integers(30, 81)), seed), seed, tap=STREET_TAP, street=Street(law=law)
        )
        feeder = self.plant.feeder
        days = [self.plant.households.samples(FIRST_DAY + day, MINUTES) for day in range(2)]
        self.power = np.vstack(days)[: HOURS * STEPS_AN_HOUR].T
        self.times = FIRST_DAY * DAY + 60.0 * MINUTES * np.arange(self.power.shape[1])
        self.volts, self.currents = self.plant.solve(self.power, times=self.times)
        self.terminals = random.choice(len(feeder.terminal_bus), SENSORS, replace=False)
        self.offsets = random.uniform(-1, 1, (SENSORS, 1)) + random.normal(0, 0.1, (SENSORS, len(self.times)))
        self.onset = int(random.integers(6 * STEPS_AN_HOUR, 24 * STEPS_AN_HOUR))
        self.during = slice(self.onset, None)
        self.values = self._readings()

    def _readings(self) -> Reals:
        values = np.tile(NOTHING, (len(self.times), 1))
        values[:, : len(self.plant.channels)] = self.plant.meter(self.volts[0], self.currents)
        return values

    def spoil(self, fault: str) -> None:
        random = self.random
        phase = int(random.choice(PHASES))
        ratio = random.uniform(3, 8) ** random.choice([-1, 1])
        gains = {Reason.CT_DEAD: 0.0, Reason.CT_REVERSED: -1.0, Reason.CT_RATIO: ratio}
        name = NAMES[fault]
        if name in gains:
            gain = gains[Reason(name)]
            self.values = with_fault(self.values, (1, abs(gain), gain, gain), [phase], self.during)
        elif name == Reason.CT_CROSSED:
            orders = [[1, 0, 2], [0, 2, 1], [2, 1, 0], [1, 2, 0], [2, 0, 1]]
            self.values = rewired(self.values, orders[random.integers(len(orders))], self.during)
        elif name == Reason.OFFSET_CHANGED:
            self.offsets[0, self.during] += random.uniform(3, 5) * random.choice([-1, 1])
        else:
            self._spoil_network(name)
            self.values = self._readings()

    def _spoil_network(self, name: str) -> None:
        """On a line that leads to the first sensor, and on that sensor's phase."""
        plant = self.plant
        feeder = plant.feeder
        wire = int(feeder.terminal_phase[self.terminals[0]])
        on_the_way = [bus for bus in range(1, len(feeder.buses)) if feeder.below(bus)[self.terminals[0]]]
        bus = int(
            self.random.choice(
                [bus for bus in on_the_way if feeder.below(bus).sum() >= FEWEST_BEYOND] or on_the_way[:1]
            )
        )
        beyond = slice(bus, feeder.end[bus])
        power = self.power[:, self.during]
        times = self.times[self.during]
        if name == Reason.NO_SUPPLY:
            volts, currents = plant.solve(
                self._without(power, feeder.below(bus) & (feeder.terminal_phase == wire)), times=times
            )
            volts[beyond, wire] = 0
        elif name == Flag.NETWORK_MISFIT:  # the next transformer's tap is 1.25% higher, and it has no other load
            volts, currents = plant.solve(self._without(power, feeder.below(bus)), times=times)
            healthy = self.volts[..., self.during]
            volts[beyond] = healthy[beyond] - healthy[bus] + 1.0125 * volts[0]
        else:
            ohms = 1000.0 if name == Flag.NEUTRAL_BROKEN else self.random.uniform(0.2, 0.5)
            phase = wire + 1 if name == Flag.HOT_JOINT else None
            faulty = build_feeder(with_resistance(plant.network, feeder.branch_names[bus], phase, ohms))
            busbar = self.volts[0][:, self.during]
            if name == Flag.NEUTRAL_BROKEN:
                volts, currents = with_fixed_admittances(faulty, power, busbar)
                is_beyond = feeder.customers_of(feeder.below(bus))
                elsewhere = np.array([[customer.name not in is_beyond] for customer in feeder.customers])
                generated = self._drawn(np.minimum(power.real, 0) * elsewhere)
                volts = volts + voltage_changes(faulty, generated)
                currents = currents + inflow(faulty, generated, busbar)
            else:
                drawn = self._drawn(power)
                volts = voltages(faulty, drawn, busbar)
                currents = inflow(faulty, drawn, busbar)
        self.volts[..., self.during] = volts
        self.currents[:, self.during] = currents

    def _drawn(self, power: Phasors) -> Phasors:
        """The terminals' currents, as on the healthy network."""
        feeder = self.plant.feeder
        across = at_terminals(feeder, self.volts[..., self.during])
        return np.asarray(np.conj(power[feeder.terminal_customer] * feeder.terminal_share[:, None] / across))

    def _without(self, power: Phasors, terminals: Mask) -> Phasors:
        feeder = self.plant.feeder
        lost = np.bincount(feeder.terminal_customer, terminals * feeder.terminal_share)
        return power * (1 - lost[:, None])

    def qualities(self) -> list[Quality]:
        plant = self.plant
        feeder = plant.feeder
        phases = feeder.terminal_phases(self.terminals)
        buses = [feeder.buses[bus] for bus in feeder.terminal_bus[self.terminals]]
        places = tuple(
            Place(f"s{k}", bus, phases=(phase,)) for k, (bus, phase) in enumerate(zip(buses, phases, strict=True))
        )
        true = np.abs(at_terminals(feeder, self.volts)[self.terminals])
        sensed = np.where(true > 0, true + self.offsets, 0).round(1)

        estimator = Estimator(plant.network, Settings(places=places, interval=60 * MINUTES))
        days = list(range(FIRST_DAY - 7, FIRST_DAY))
        records = plant.households.history(range(days[0], FIRST_DAY))
        estimator.adopt(estimator.train(build_history(estimator.feeder, records, days, UTC, FIRST_DAY * DAY)))
        steps = []
        for time, reading, row in zip(self.times.tolist(), self.values.tolist(), sensed.T.tolist(), strict=True):
            remotes = [
                Remote(place.name, as_reading({f"v{place.phases[0]}": v})) for place, v in zip(places, row, strict=True)
            ]
            steps.append(Step(time, 60 * MINUTES, reading, remotes))
        return [quality for stretch in estimator.run(steps) for quality in stretch.qualities]


class Outcome(NamedTuple):
    fault: str
    verdict: str  # one of OUTCOMES; empty without a fault
    hours: float  # until it was named
    falsely_raised: set[str]  # before the fault, or without one
    healthy_hours: float
    wrong: set[str]


def _blamed(qualities: Sequence[Quality]) -> set[str]:
    return {name for quality in qualities for name in (*quality.flags, *quality.rejected.values())} & BLAME


def outcome(seed: int) -> Outcome:
    """One draw in six is healthy. A fault counts as misnamed if anything else is ever blamed for it."""
    draw = Draw(seed)
    faults = [*NAMES, HEALTHY, HEALTHY]
    fault = faults[seed % len(faults)]
    if fault == HEALTHY:
        return Outcome(fault, "", 0.0, _blamed(draw.qualities()), HOURS, set())
    draw.spoil(fault)
    qualities = draw.qualities()
    name = NAMES[fault]
    during = qualities[draw.during]
    wrong = _blamed(during) - {name, ALSO_TRUE.get(name, name), Flag.NETWORK_MISFIT}
    named = [step for step, quality in enumerate(during) if name in _blamed([quality])]
    if wrong:
        verdict = "misnamed"
    elif named:
        verdict = "found"
    else:
        verdict = "only in doubt" if np.mean([quality.state != "good" for quality in during]) > 0.5 else "missed"
    hours = named[0] / STEPS_AN_HOUR if named else np.nan
    return Outcome(fault, verdict, hours, _blamed(qualities[: draw.onset]), draw.onset / STEPS_AN_HOUR, wrong)


def report(outcomes: Sequence[Outcome]) -> None:
    by_fault = defaultdict(list)
    for each in outcomes:
        if each.verdict:
            by_fault[each.fault].append(each)
    rows = []
    for fault, some in [
        *((name, by_fault[name]) for name in NAMES),
        ("all", [each for each in outcomes if each.verdict]),
    ]:
        counts = Counter(each.verdict for each in some)
        hours = [each.hours for each in some if each.verdict == "found"]
        rows.append([fault, len(some), *(counts[name] for name in OUTCOMES), f"{np.median(hours or [np.nan]):.1f}"])
    print_markdown(["Fault", "draws", *OUTCOMES, "median hours"], rows)
    raised = Counter(str(name) for each in outcomes for name in each.falsely_raised)
    days = sum(each.healthy_hours for each in outcomes) / 24
    print(f"Falsely raised in {sum(bool(each.falsely_raised) for each in outcomes)} of {len(outcomes)} draws,", end=" ")
    print(f"which have {days:.0f} healthy days: {dict(raised)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int)
    arguments = parser.parse_args()
    report([outcome(seed) for seed in range(arguments.first_seed, arguments.first_seed + arguments.count)])


if __name__ == "__main__":
    main()
