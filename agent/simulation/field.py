"""A feeder as an office holds it: records with mistakes in them, and smart meters with errors of their own."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.files.text import write_whole
from agent.loads.history import DAY
from agent.moments import iso
from agent.network.doubt import CABLE_SD, LENGTH_SD, WRONG_PHASE
from agent.network.loadflow import at_terminals
from agent.network.model import Network
from agent.network.spurs import find_groups, with_phases
from agent.simulation.plant import Plant

FILES = ("history.csv", "voltages.csv", "readings.csv")
INTERVAL_MINUTES, SAMPLED_EVERY = 30, 5  # of an interval; between its load flows
VOLTAGE_GAIN, POWER_GAIN, VOLTAGE_NOISE = 0.005, 0.01, 0.1  # at most; at most; volts


def faulty_records(network: Network, seed: int, *, wrong_phase: float = WRONG_PHASE) -> Network:
    """With a share of the phases wrong, and the usual errors in cables and lengths."""
    random = np.random.default_rng(seed)
    phase = {customer.name: customer.phases[0] for customer in network.customers}

    def off(matrix: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, (np.array(matrix) * random.lognormal(0, CABLE_SD)).round(5).tolist()))

    moved = {
        group: int(random.choice(others))
        for group in find_groups(network)
        if (others := [k for k in group.phases if k != phase[group.customers[0]]]) and random.random() < wrong_phase
    }
    network = with_phases(network, moved)
    return replace(
        network,
        records="unverified",
        cables={name: replace(cable, r=off(cable.r), x=off(cable.x)) for name, cable in network.cables.items()},
        lines=tuple(
            replace(line, length=round(line.length * random.lognormal(0, LENGTH_SD), 1)) for line in network.lines
        ),
    )


@dataclass(frozen=True)
class SmartMeters:
    """Half-hourly means, with a column for each heading."""

    times: Reals
    kilowatts: dict[str, Reals]
    volts: dict[str, Reals]
    transformer: dict[str, Reals]

    @classmethod
    def of(
        cls, plant: Plant, days: range, seed: int, *, share: float = 0.85, minutes: int = INTERVAL_MINUTES
    ) -> "SmartMeters":
        """A `share` of the customers has one."""
        feeder = plant.feeder
        random = np.random.default_rng(seed)
        parts = []
        for day in days:
            power = plant.households.day(day)[::SAMPLED_EVERY]
            volts, current = plant.solve(power.T)
            values = (
                power.real / 1000,
                np.abs(at_terminals(feeder, volts)).T,
                plant.meter(volts[0], current),
            )
            parts.append([each.reshape(-1, minutes // SAMPLED_EVERY, each.shape[1]).mean(axis=1) for each in values])
        kilowatts, voltages, transformer = map(np.vstack, zip(*parts, strict=True))
        kilowatts *= 1 + random.uniform(-POWER_GAIN, POWER_GAIN, kilowatts.shape[1])
        voltages *= 1 + random.uniform(-VOLTAGE_GAIN, VOLTAGE_GAIN, voltages.shape[1])
        voltages += random.normal(0, VOLTAGE_NOISE, voltages.shape)
        customers = feeder.customers
        metered = random.permutation(len(feeder.customers)) < share * len(feeder.customers)
        return cls(
            times=days[0] * DAY + 60.0 * minutes * np.arange(len(kilowatts)),
            kilowatts={customers[k].name: kilowatts[:, k].round(3) for k in np.flatnonzero(metered)},
            volts={
                customers[k].name + f".{phase % 3 + 1}" * (len(customers[k].phases) > 1): column.round(1)
                for k, phase, column in zip(feeder.terminal_customer, feeder.terminal_phase, voltages.T, strict=True)
                if metered[k]
            },
            transformer=dict(zip(plant.channels, transformer.T.round(2), strict=True)),
        )

    def write(self, folder: Path) -> None:
        for name, columns in zip(FILES, (self.kilowatts, self.volts, self.transformer), strict=True):
            with write_whole(folder / name) as file:
                file.write(",".join(["time", *columns]) + "\n")
                for time, values in zip(self.times.tolist(), np.array([*columns.values()]).T.tolist(), strict=True):
                    file.write(",".join([iso(time), *map(str, values)]).replace("nan", "") + "\n")
