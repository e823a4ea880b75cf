"""Lasting faults, put into the cases that last a week: python -m benchmarks.faults FOLDER"""

import argparse
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.loads.history import DAY
from agent.measurements.reading import CHANNELS, PHASES
from benchmarks.cases import Case, Run, print_markdown
from feederlens import read_sensors

#: What each fault multiplies a phase's V, I, P and Q by.
FAULTS = {
    "dead CT": (1, 0, 0, 0),
    "reversed CT": (1, 1, -1, -1),
    "lost voltage input": (0, 1, 0, 0),
    "CT reads three times too high": (1, 3, 3, 3),
    "CT reads three times too low": (1, 1 / 3, 1 / 3, 1 / 3),
}
JUMPS = {"all up": (1.5,), "all down": (-1.5,), "half up, half down": (1.5, -1.5)}  # volts
GRACE = 2 * 3600.0  # seconds


def with_fault(values: Reals, factors: Sequence[float], phases: Iterable[int], steps: slice) -> Reals:
    """A copy of readings (steps, channels)."""
    faulty = values.copy()
    for phase in phases:
        faulty[steps, [CHANNELS.index(f"{kind}{phase}") for kind in "vipq"]] *= factors
    return faulty


def meter_fault(case: Case, fault: str, phase: int) -> tuple[Run, float]:
    """From the second day on. Also gives the percentage of readings that are good, from two hours after that."""
    clean = case.clean_readings
    first, judged = np.searchsorted(clean.times[:], clean.times[:][0] + DAY + np.array([0, GRACE]))
    run = case.estimate(
        readings=replace(clean, values=with_fault(clean.values[:], FAULTS[fault], [phase], slice(first, None)))
    )
    return run, float(100 * np.mean([quality.startswith("good") for quality in run.quality[judged:]]))


def offset_jump(case: Case, volts: Sequence[float]) -> Run:
    """Every sensor's offset jumps in the middle of the week."""
    sensors = read_sensors(case.folder / "sensors-offset.csv")
    values = sensors.values[:].copy()
    values[len(values) // 2 :] += np.resize(volts, values.shape[1])
    return case.estimate(sensors=replace(sensors, values=values))


def report(case: Case) -> None:
    clean = case.error(case.estimate())
    rows = list[tuple[str, ...]]()
    for fault in FAULTS:
        runs, good = zip(*(meter_fault(case, fault, phase) for phase in PHASES), strict=True)
        errors = ", ".join(f"{case.error(run) / clean:.2f}" for run in runs)
        rows.append((fault, errors, f"{min(map(case.coverage, runs)):.1f}", f"{max(good):.1f}"))
    steady = case.error(offset_jump(case, (0,)))
    for name, volts in JUMPS.items():
        run = offset_jump(case, volts)
        rows.append(
            (f"offsets jump by 1.5 V, {name}", f"{case.error(run) / steady:.2f}", f"{case.coverage(run):.1f}", "")
        )
    print_markdown([case.name, "error over the clean run's, by phase", "in the band, %", "good, %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a folder of cases")
    with tempfile.TemporaryDirectory() as scratch:
        for path in sorted(parser.parse_args().folder.glob("*/readings.csv")):
            case = Case(path.parent, Path(scratch))
            if np.ptp(case.truth.times) > 3 * DAY:
                report(case)


if __name__ == "__main__":
    main()
