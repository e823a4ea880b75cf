"""Lasting faults, put into cases or streets: python -m benchmarks.faults FOLDER [--networks FOLDER]"""

import argparse
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.loads.history import DAY
from agent.measurements.reading import AMPERES, CHANNELS, PHASES, VARS, VOLTS, WATTS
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
#: The CTs on the three inputs, in place of a fault on each phase.
CROSSINGS = {
    "two CTs crossed": ([1, 0, 2], [0, 2, 1], [2, 1, 0]),
    "CTs rotated": ([1, 2, 0], [2, 0, 1], [1, 2, 0]),
}
JUMPS = {"all up": (1.5,), "all down": (-1.5,), "half up, half down": (1.5, -1.5)}  # volts
GRACE = 2 * 3600.0  # seconds


def with_fault(values: Reals, factors: Sequence[float], phases: Iterable[int], steps: slice) -> Reals:
    """A copy of readings (steps, channels)."""
    faulty = values.copy()
    for phase in phases:
        faulty[steps, [CHANNELS.index(f"{kind}{phase}") for kind in "vipq"]] *= factors
    return faulty


def rewired(values: Reals, sources: Sequence[int], steps: slice) -> Reals:
    """A copy in which each input has the CT of another phase, given by its place."""
    faulty = values.copy()
    volts = values[steps, VOLTS]
    frames = np.exp(-2j * np.pi / 3 * np.arange(len(PHASES)))
    amperes = (values[steps, WATTS] - 1j * values[steps, VARS]) / volts * frames
    power = volts * (amperes[:, sources] / frames).conj()
    faulty[steps, AMPERES] = values[steps, AMPERES][:, sources]
    faulty[steps, WATTS] = power.real
    faulty[steps, VARS] = power.imag
    return faulty


def _on_phase(values: Reals, fault: str, phase: int, steps: slice) -> Reals:
    if fault not in CROSSINGS:
        return with_fault(values, FAULTS[fault], [phase], steps)
    return rewired(values, CROSSINGS[fault][phase - 1], steps)


def meter_fault(case: Case, fault: str, phase: int) -> tuple[Run, float]:
    """From the second day on, or from 06:00 in a single day.

    Also gives the percentage of readings that are good, from two hours after that.
    """
    clean = case.clean_readings
    start = clean.times[:][0] + (DAY if _lasts_a_week(case) else DAY / 4)
    first, judged = np.searchsorted(clean.times[:], [start, start + GRACE])
    run = case.estimate(readings=replace(clean, values=_on_phase(clean.values[:], fault, phase, slice(first, None))))
    return run, float(100 * np.mean([quality.startswith("good") for quality in run.quality[judged:]]))


def _lasts_a_week(case: Case) -> bool:
    return bool(np.ptp(case.truth.times) > 3 * DAY)


def offset_jump(case: Case, volts: Sequence[float]) -> Run:
    """Every sensor's offset jumps in the middle of the week."""
    sensors = read_sensors(case.folder / "sensors-offset.csv")
    values = sensors.values[:].copy()
    values[len(values) // 2 :] += np.resize(volts, values.shape[1])
    return case.estimate(sensors=replace(sensors, values=values))


def report(case: Case) -> None:
    clean = case.error(case.estimate())
    rows = list[tuple[str, ...]]()
    for fault in (*FAULTS, *CROSSINGS):
        runs, good = zip(*(meter_fault(case, fault, phase) for phase in PHASES), strict=True)
        errors = ", ".join(f"{case.error(run) / clean:.2f}" for run in runs)
        rows.append((fault, errors, f"{min(map(case.coverage, runs)):.1f}", f"{max(good):.1f}"))
    if _lasts_a_week(case):
        steady = case.error(offset_jump(case, (0,)))
        for name, volts in JUMPS.items():
            run = offset_jump(case, volts)
            error = f"{case.error(run) / steady:.2f}"
            rows.append((f"offsets jump by 1.5 V, {name}", error, f"{case.coverage(run):.1f}", ""))
    print_markdown([case.name, "error over the clean run's, by phase", "in the band, %", "good, %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a folder of cases")
    parser.add_argument("--networks", type=Path, metavar="FOLDER", help="the cases whose networks the streets have")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for path in sorted(arguments.folder.glob("*/readings.csv")):
            name = path.parent.name
            if name in (arguments.only or [name]):
                network = arguments.networks / name / "network" if arguments.networks else None
                report(Case(path.parent, Path(scratch), network=network))


if __name__ == "__main__":
    main()
