"""A case is a folder: network/Master.dss, history.csv, readings.csv, sensors*.csv, and truth-voltage.csv.gz and
truth-angle.csv.gz. An angle is against the same phase at the busbar.
"""

import contextlib
import csv
import gzip
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.cli import main
from agent.estimation.estimator import Estimator, MethodName, Settings
from agent.files.networks.native import load_network
from agent.loads.history import DAY, Consumption
from agent.measurements.series import Readings, Sensors
from agent.moments import iso
from agent.network.model import Network
from agent.network.supply import TYPICAL_TRANSFORMER, Supply
from agent.simulation.feeders import network_of_kind, random_network
from agent.simulation.field import SmartMeters
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.solver import TRANSFORMER_PER_UNIT, Solver, write_dss
from feederlens import read_history, read_readings, replay

FIRST_DAY = 20_521  # 2026-03-09
STREET_TAP = 1.08  # at which sunny noons pass 253 V at the far end of most streets


@dataclass(frozen=True)
class Series:
    names: list[str]
    times: Reals
    values: Reals

    @classmethod
    def read(cls, path: Path) -> "Series":
        with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
            header, *rows = csv.reader(file)
        times = np.array([datetime.fromisoformat(row[0]).timestamp() for row in rows])
        return cls(header[1:], times, np.array([[cell or "nan" for cell in row[1:]] for row in rows], float))

    def write(self, path: Path) -> Path:
        rows = (
            ",".join([iso(time), *map(str, row)]) for time, row in zip(self.times, self.values.tolist(), strict=True)
        )
        text = "\n".join([",".join(["time", *self.names]), *rows]) + "\n"
        path.write_bytes(gzip.compress(text.encode(), 1) if path.suffix == ".gz" else text.encode())
        return path


def command(*arguments: object) -> str:
    """Run a command in this process, and return what it printed."""
    out = io.StringIO()
    errors = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        if main([str(argument) for argument in arguments]):
            raise RuntimeError(errors.getvalue())
    return out.getvalue()


def street_plant(network: Network, seed: int, street: Street) -> Plant:
    """With the transformer that OpenDSS gets, so that the inverters respond to the voltages that it will find."""
    supply = Supply.of(network)
    ohms = supply.transformer_ohms(network.transformer_kva or 400) * TRANSFORMER_PER_UNIT / TYPICAL_TRANSFORMER
    return Plant(replace(network, transformer_ohms=(ohms.real, ohms.imag)), seed, tap=STREET_TAP, street=street)


def _write_street(folder: Path, plant: Plant, days: range, seed: int) -> None:
    """What only a street has: the transformer's readings over the history, and what each home owns."""
    meters = SmartMeters.of(plant, days, seed)
    readings = np.column_stack(list(meters.transformer.values()))
    Series(plant.channels, meters.times, readings).write(folder / "readings-history.csv")
    devices = plant.devices
    columns = devices.pv_kw, devices.battery_kw, devices.charger_kw, devices.follows_law.astype(int)
    with (folder / "devices.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["name", "pv_kw", "battery_kw", "charger_kw", "follows_law"])
        writer.writerows(zip(plant.households.names, *(column.tolist() for column in columns), strict=True))


def generate(
    folder: Path,
    customers: int,
    seed: int,
    *,
    minutes: int = 1440,
    kind: str | None = None,
    street: Street | None = None,
) -> Path:
    """Two weeks of half-hourly history, then one-minute readings, with OpenDSS's voltages as the truth.

    On a `street`, OpenDSS solves the powers at which the inverters have settled, behind the same MV voltages.
    """
    network = network_of_kind(kind, customers, seed) if kind else random_network(customers, seed)
    plant = street_plant(network, seed, street) if street else Plant(network, seed)
    random = np.random.default_rng(seed)
    write_dss(network, folder / "network" / "Master.dss")
    days = range(FIRST_DAY - 14, FIRST_DAY)
    plant.write_history(folder / "history.csv", days)
    if street:
        _write_street(folder, plant, days, seed)
    solver = Solver(folder / "network" / "Master.dss")
    points = sorted(plant.feeder.connected())
    live = plant.feeder.supply.phases
    volts = []
    at_busbar = []
    currents = []
    times = FIRST_DAY * DAY + 60.0 * np.arange(minutes)
    for minute, power in enumerate(plant.households.day(FIRST_DAY)[:minutes].tolist()):
        if plant.medium_voltage:
            positive, negative = plant.medium_voltage.sequences(times[[minute]])
            solver.set_source(plant.tap * positive[0], plant.tap * negative[0])
        solver.solve(dict(zip(plant.households.names, power, strict=True)))
        volts.append([solver.voltage(*point) for point in points])
        at_busbar.append([solver.voltage(network.busbar, phase) for phase in live])
        currents.append(solver.transformer_currents(network.busbar, live))
    truth = np.abs(volts)
    names = [f"{bus}.{phase}" for bus, phase in points]
    readings = plant.meter(np.array(at_busbar).T, np.array(currents).T).round(2)
    Series(plant.channels, times, readings).write(folder / "readings.csv")
    Series(names, times, truth.round(3)).write(folder / "truth-voltage.csv.gz")
    angles = np.angle(volts / (at_busbar @ plant.feeder.supply.signs(phase for _, phase in points).T), deg=True)
    Series(names, times, angles.round(4)).write(folder / "truth-angle.csv.gz")
    places = sorted(random.choice(len(points), 6, replace=False))
    for name, gain in (("sensors.csv", 1), ("sensors-offset.csv", random.uniform(0.995, 1.005, 6))):
        Series([names[k] for k in places], times, sensed(truth[:, places] * gain, seed)).write(folder / name)
    return folder


def sensed(volts: Reals, seed: int) -> Reals:
    return (volts + np.random.default_rng(seed).normal(0, 0.1, volts.shape)).round(1)


@dataclass(frozen=True)
class Run:
    """Estimates at the customers' connections, in the order of the case's truth."""

    voltage: Reals
    sd: Reals
    rejected: Sequence[bool] = ()
    angle: Reals | None = None  # against the same phase at the busbar
    quality: Sequence[str] = ()


class Case:
    def __init__(self, folder: Path, work: Path, *, network: Path | None = None) -> None:
        """`network` is the folder of its OpenDSS model, if it has none of its own."""
        self.folder = folder
        self.name = folder.name
        self.work = work
        self.network_path = work / f"{self.name}.json"
        command("network", "import", network or folder / "network", "--exact", "--out", self.network_path)
        self.network = load_network(self.network_path)
        self.readings = Series.read(folder / "readings.csv")
        truth = Series.read(folder / "truth-voltage.csv.gz")
        kept = [k for k, name in enumerate(truth.names) if name.rpartition(".")[0] != self.network.busbar]
        self.truth = Series([truth.names[k] for k in kept], truth.times, truth.values[:, kept])
        self.points = [(name.rpartition(".")[0], int(name.rpartition(".")[2])) for name in self.truth.names]

    def replay_flags(self, readings: Path | None = None) -> list[str]:
        files = self.network_path, self.folder / "history.csv", readings or self.folder / "readings.csv"
        return [f"--{flag}={path}" for flag, path in zip(("network", "history", "readings"), files, strict=True)]

    def replay(self, *flags: object, readings: Path | None = None) -> Run:
        rows = list(csv.reader(command("replay", *self.replay_flags(readings), *flags).splitlines()))[1:]
        width = len(rows) // len(self.truth.times)
        place = {f"{row[1]}.{row[2]}": k for k, row in enumerate(rows[:width])}
        voltage, angle, sd = np.array([row[3:6] for row in rows], float).T.reshape(3, -1, width)
        at = [place[name] for name in self.truth.names]
        turn = self._turn(voltage, angle, at)
        quality = [row[6] for row in rows[::width]]
        return Run(voltage[:, at], sd[:, at], [":" in text for text in quality], turn, quality)

    def estimate(
        self,
        *,
        readings: Readings | None = None,
        sensors: Sensors | Path | None = None,
        method: MethodName = "learned",
        layers: int | None = None,
    ) -> Run:
        """A replay through the Python interface, which is quicker, and takes data that has been changed."""
        readings = readings or self.clean_readings
        result = replay(self.network, self._history, readings, sensors=sensors, method=method, layers=layers)
        at = [result.points.index(point) for point in self.points]
        turn = self._turn(result.voltage, result.angle, at)
        rejected = [":" in text for text in result.quality]
        return Run(result.voltage[:, at], result.voltage_sd[:, at], rejected, turn, result.quality)

    def _turn(self, voltage: Reals, angle: Reals, at: list[int]) -> Reals:
        """The angles at the truth's points, against the same phase at the busbar, whose rows come first."""
        supply = Supply.of(self.network)
        own = slice(len(supply.service_phases))
        rows = np.maximum(voltage[:, own], 1e-9) * np.exp(1j * np.radians(angle[:, own]))
        to_points = supply.signs(phase for _, phase in self.points) @ np.linalg.pinv(
            supply.signs(supply.service_phases)
        )
        return np.asarray((angle[:, at] - np.angle(rows @ to_points.T, deg=True) + 180) % 360 - 180)

    @cached_property
    def clean_readings(self) -> Readings:
        return read_readings(self.folder / "readings.csv", self.network)

    @cached_property
    def _history(self) -> Consumption:
        return read_history(self.folder / "history.csv", self.network)

    def estimator(self, settings: Settings) -> Estimator:
        estimator = Estimator(self.network, settings)
        estimator.adopt(estimator.train(self._history.before(estimator.feeder, self.truth.times[0])))
        return estimator

    def error(self, run: Run) -> float:
        """The mean absolute error, in percent of nominal voltage."""
        return float(np.abs(run.voltage - self.truth.values).mean() * 100 / Supply.of(self.network).service_voltage)

    def angle_error(self, run: Run) -> float:
        """The mean absolute error in degrees. A run without angles is taken to have the busbar's."""
        truth = Series.read(self.folder / "truth-angle.csv.gz")
        angles = truth.values[:, [truth.names.index(name) for name in self.truth.names]]
        return float(np.abs(angles if run.angle is None else run.angle - angles).mean())

    def coverage(self, run: Run) -> float:
        return float(100 * (np.abs(run.voltage - self.truth.values) <= 1.96 * run.sd).mean())

    def worst_coverage(self, run: Run) -> float:
        """That of the connection where the band holds least."""
        return float(100 * (np.abs(run.voltage - self.truth.values) <= 1.96 * run.sd).mean(axis=0).min())

    def corrupted(self, seed: int) -> tuple[Path, Sequence[bool]]:
        """One reading in fifty has a channel times 10 or 1,000, or is all zeros."""
        random = np.random.default_rng(seed)
        values = self.readings.values.copy()
        bad = random.random(len(values)) < 0.02
        for row in np.flatnonzero(bad):
            factor = random.choice([10, 1000, 0])
            values[row, random.integers(12) if factor else slice(None)] *= factor
        return Series(self.readings.names, self.readings.times, values).write(self.work / "corrupt.csv"), bad.tolist()


def print_markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
