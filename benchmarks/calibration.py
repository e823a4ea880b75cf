"""Calibration: python -m benchmarks.calibration [FOLDER]

Each case in FOLDER has a folder `field`, with records.json, records-no-phases.json, history.csv, voltages.csv,
readings-history.csv and, for scoring only, truth-customers.json. Without FOLDER only time and memory are measured.
"""

import argparse
import json
import logging
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import feederlens
from agent.files.networks.native import dump_network, load_network
from agent.network.model import Network
from agent.simulation.feeders import random_network
from agent.simulation.field import SmartMeters, faulty_records
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY, Case, Series, command, print_markdown


class Outcome(NamedTuple):
    error: float  # percent of nominal
    coverage: float  # percent
    band: float  # its mean half-width over the mean error
    wrong: dict[str, float]  # the customers on a wrong phase, each with how sure that phase is said to be
    sure: int  # phases that are said to be 95% sure


class Field:
    """A case as an office holds it."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.folder = case.folder / "field"
        self.truth = json.loads((self.folder / "truth-customers.json").read_text())
        self.metered = set((self.folder / "history.csv").read_text().partition("\n")[0].split(","))
        self._history = feederlens.read_history(self.folder / "history.csv", case.network)

    def records(self, name: str) -> Path:
        """`true` is the true network, as unverified."""
        if name != "true":
            return self.folder / f"{name}.json"
        path = self.case.work / "true.json"
        path.write_text(dump_network(replace(self.case.network, records="unverified")))
        return path

    def calibrated(self, name: str, *, voltages: bool = True) -> Network:
        out = self.case.work / "calibrated.json"
        files = {"history": "history", "readings": "readings-history"}
        files |= {"voltages": "voltages"} if voltages else {}
        flags = [f"--{flag}={self.folder / file}.csv" for flag, file in files.items()]
        command("calibrate", "--network", self.records(name), *flags, "--out", out)
        return load_network(out)

    def outcome(self, network: Network) -> Outcome:
        """Each customer's estimate is taken from the phase that this network gives it."""
        case = self.case
        result = feederlens.replay(network, self._history, case.clean_readings)
        pairs = {
            (case.points.index((self.truth[c.name][0], true)), result.points.index((c.bus, used)))
            for c in network.customers
            for true, used in zip(sorted(self.truth[c.name][1]), sorted(c.phases), strict=True)
            if c.bus != network.busbar
        }
        true, used = np.array(sorted(pairs)).T
        error = np.abs(result.voltage[:, used] - case.truth.values[:, true])
        band = 1.96 * result.voltage_sd[:, used]
        sureness = {c.name: c.phase_probability[c.phases[0] - 1] for c in network.customers if c.phase_probability}
        wrong = [c.name for c in network.customers if sorted(c.phases) != sorted(self.truth[c.name][1])]
        return Outcome(
            error=float(100 * error.mean() / network.nominal_voltage),
            coverage=float(100 * (error <= band).mean()),
            band=float(band.mean() / error.mean()),
            wrong={name: sureness.get(name, 0) for name in wrong},
            sure=sum(value >= 0.95 for value in sureness.values()),
        )

    def validated(self) -> tuple[float, float]:
        """The error that `validate` gives, and the true one, in volts, for means over the history's intervals.

        The smart meters are made from the true voltages, with gains of up to 0.5% and 0.1 V of noise.
        """
        case = self.case
        random = np.random.default_rng(1)
        step = float(np.diff(Series.read(case.folder / "history.csv").times[:2])[0])
        each = round(step / case.clean_readings.interval)
        true = case.truth.values.reshape(-1, each, len(case.points)).mean(axis=1)
        estimate = case.estimate().voltage.reshape(-1, each, len(case.points)).mean(axis=1)
        inputs = {
            f"{c.name}.{phase}" if len(c.phases) > 1 else c.name: case.points.index((c.bus, phase))
            for c in case.network.customers
            for phase in c.phases
            if c.name in self.metered and c.bus != case.network.busbar
        }
        at = list(inputs.values())
        volts = true[:, at] * random.uniform(0.995, 1.005, len(at)) + random.normal(0, 0.1, (len(true), len(at)))
        path = Series(list(inputs), case.truth.times[::each], volts.round(1)).write(case.work / "voltages.csv")
        scores = json.loads(command("validate", *case.replay_flags(), "--voltages", path, "--json"))
        return scores["all"]["error"], float(np.abs(estimate - true)[:, at].mean())


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.log(values).mean()))


def accuracy(fields: list[Field]) -> None:
    runs = {
        "exact records": [field.outcome(field.case.network) for field in fields],
        "faulty records": [field.outcome(load_network(field.records("records"))) for field in fields],
        "those, calibrated": [field.outcome(field.calibrated("records")) for field in fields],
        "no phases, calibrated": [field.outcome(field.calibrated("records-no-phases")) for field in fields],
        "the same from power alone": [
            field.outcome(field.calibrated("records-no-phases", voltages=False)) for field in fields
        ],
        "true network, calibrated": [field.outcome(field.calibrated("true")) for field in fields],
    }
    names = [field.case.name for field in fields]
    exact = [run.error for run in runs["exact records"]]
    rows = []
    for name, outcomes in runs.items():
        errors = [run.error for run in outcomes]
        cells = (f"{run.error:.3f} ({run.coverage:.0f})" for run in outcomes)
        ratio = geometric_mean(errors) / geometric_mean(exact)
        band = geometric_mean([run.band for run in outcomes])
        rows.append((name, *cells, f"{geometric_mean(errors):.3f}", f"{ratio:.3f}", f"{band:.2f}"))
    print_markdown(["Mean error, % (in the band, %)", *names, "geometric mean", "ratio", "band over error"], rows)
    rows = []
    for name, outcomes in list(runs.items())[1:]:
        wrong = [
            (who in field.metered, sure)
            for field, run in zip(fields, outcomes, strict=True)
            for who, sure in run.wrong.items()
        ]
        metered = sum(has for has, _ in wrong)
        sure = sum(value >= 0.95 for _, value in wrong)
        rows.append((name, str(metered), str(len(wrong) - metered), f"{sure} of {sum(run.sure for run in outcomes)}"))
    print_markdown(
        ["Customers on a wrong phase", "with a smart meter", "without", "of those said to be 95% sure"], rows
    )
    said, true = zip(*(field.validated() for field in fields), strict=True)
    print_markdown(
        ["Mean error, V", *names],
        [(n, *(f"{e:.3f}" for e in row)) for n, row in (("`validate`", said), ("true", true))],
    )


def time_and_memory(work: Path, *, customers: int = 300, days: int = 28) -> None:
    plant = Plant(random_network(customers, 1), 1)
    SmartMeters.of(plant, range(FIRST_DAY - days, FIRST_DAY), seed=1, minutes=15).write(work)
    (work / "records.json").write_text(dump_network(faulty_records(plant.network, 1)))
    flags = [f"--{name}={work / name}.csv" for name in ("history", "voltages", "readings")]
    words = [sys.executable, "-m", "agent", "calibrate", f"--network={work}/records.json", f"--out={work}/out.json"]
    started = time.perf_counter()
    subprocess.run([*words, *flags], check=True, capture_output=True)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"{customers} customers and {days} days at 15 minutes: {seconds:.0f} s and {peak:.0f} MiB\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    logging.getLogger("feederlens").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        time_and_memory(Path(scratch))
        if folder:
            accuracy([Field(Case(path.parent, Path(scratch))) for path in sorted(folder.glob("*/field"))])


if __name__ == "__main__":
    main()
