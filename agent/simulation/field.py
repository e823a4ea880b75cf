"""A feeder as an office holds it: records with mistakes in them, and smart meters with errors of their own."""

from dataclasses import dataclass, field, replace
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
INTERVAL_MINUTES = 30
SAMPLED_EVERY = 5  # minutes between the load flows of an interval
VOLTAGE_GAIN = 0.005  # a meter's largest error, as a share
POWER_GAIN = 0.01  # likewise
VOLTAGE_NOISE = 0.1  # volts


def faulty_records(network: Network, seed: int, *, wrong_phase: float = WRONG_PHASE) -> Network:
    """With a share of the phases wrong, and the usual errors in cables and lengths."""
    random = np.random.default_rng(seed)
    phase = {customer.name: customer.phases[0] for customer in network.customers}

    def off(matrix: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, (np.array(matrix) * random.lognormal(0, CABLE_SD)).round(5).tolist()))

    moved = {}
    for group in find_groups(network):
        others = [other for other in group.phases if other != phase[group.customers[0]]]
        if others and random.random() < wrong_phase:
            moved[group] = int(random.choice(others))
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
    kilovars: dict[str, Reals] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        plant: Plant,
        days: range,
        seed: int,
        *,
        share: float = 0.85,
        minutes: int = INTERVAL_MINUTES,
        reactive: bool = False,
    ) -> "SmartMeters":
        """A `share` of the customers has one. With `reactive`, they record Q too."""
        feeder = plant.feeder
        random = np.random.default_rng(seed)

        def means(samples: Reals) -> Reals:
            return np.asarray(samples.reshape(-1, minutes // SAMPLED_EVERY, samples.shape[1]).mean(axis=1))

        daily_kilowatts = []
        daily_kilovars = []
        daily_voltages = []
        daily_readings = []
        for day in days:
            power = plant.households.samples(day, SAMPLED_EVERY)
            volts, current = plant.solve(power.T, times=day * DAY + 60.0 * SAMPLED_EVERY * np.arange(len(power)))
            daily_kilowatts.append(means(power.real / 1000))
            daily_kilovars.append(means(power.imag / 1000))
            daily_voltages.append(means(np.abs(at_terminals(feeder, volts)).T))
            daily_readings.append(means(plant.meter(volts[0], current)))
        kilowatts = np.vstack(daily_kilowatts)
        voltages = np.vstack(daily_voltages)
        transformer = np.vstack(daily_readings)

        power_gain = 1 + random.uniform(-POWER_GAIN, POWER_GAIN, kilowatts.shape[1])
        kilowatts *= power_gain
        kilovars = np.vstack(daily_kilovars) * power_gain
        voltages *= 1 + random.uniform(-VOLTAGE_GAIN, VOLTAGE_GAIN, voltages.shape[1])
        voltages += random.normal(0, VOLTAGE_NOISE, voltages.shape)
        customers = feeder.customers
        metered = random.permutation(len(customers)) < share * len(customers)
        by_input = {}
        for k, phase, column in zip(feeder.terminal_customer, feeder.terminal_phase, voltages.T, strict=True):
            if metered[k]:
                heading = customers[k].name
                if len(customers[k].phases) > 1:
                    heading += f".{phase % 3 + 1}"
                by_input[heading] = column.round(1)
        return cls(
            times=days[0] * DAY + 60.0 * minutes * np.arange(len(kilowatts)),
            kilowatts={customers[k].name: kilowatts[:, k].round(3) for k in np.flatnonzero(metered)},
            volts=by_input,
            transformer=dict(zip(plant.channels, transformer.T.round(2), strict=True)),
            kilovars={customers[k].name: kilovars[:, k].round(3) for k in np.flatnonzero(metered) if reactive},
        )

    def write(self, folder: Path) -> None:
        history = self.kilowatts | {f"{name} (kvar)": column for name, column in self.kilovars.items()}
        for name, columns in zip(FILES, (history, self.volts, self.transformer), strict=True):
            with write_whole(folder / name) as file:
                file.write(",".join(["time", *columns]) + "\n")
                for time, values in zip(self.times.tolist(), np.array([*columns.values()]).T.tolist(), strict=True):
                    file.write(",".join([iso(time), *map(str, values)]).replace("nan", "") + "\n")
