"""Time a replay beside power-grid-model: python -m benchmarks.speed [CASE]"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import feederlens
from agent.estimation.estimator import MethodName, Settings
from benchmarks.cases import Case, generate, print_markdown
from benchmarks.peers import DEFAULT_TOLERANCE, power_grid_model_run

ROUNDS = 9


def replay_call(case: Case, method: MethodName = "learned", layers: int | None = None) -> Callable[[], float]:
    """`feederlens.replay`, from files that have been read: building the model, learning, every step, and the bands."""
    history = feederlens.read_history(case.folder / "history.csv", case.network)
    readings = feederlens.read_readings(case.folder / "readings.csv", case.network)

    def seconds() -> float:
        start = time.perf_counter()
        feederlens.replay(case.network, history, readings, method=method, layers=layers)
        return time.perf_counter() - start

    return seconds


def step_seconds(case: Case) -> float:
    """A reading at a time, as the gateway takes them, through all layers to voltages and bands."""
    estimator, times = case.estimator(Settings()), case.readings.times.tolist()
    readings = [row + [math.nan] * 5 for row in case.readings.values.tolist()]
    start = time.perf_counter()
    for now, reading in zip(times, readings, strict=True):
        abs(estimator.step(now, times[1] - times[0], reading).voltages.phasors)
    return time.perf_counter() - start


def replay_seconds(case: Case) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "agent", "replay", *case.replay_flags(), f"--out={case.work / 'estimates.csv'}"]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, nargs="?", help="default: a generated feeder of 120 customers")
    folder = parser.parse_args().case
    with tempfile.TemporaryDirectory() as scratch:
        case = Case(folder or generate(Path(scratch, "generated-120"), 120, seed=120), Path(scratch))
        count = len(case.readings.times)
        measures: dict[str, Callable[[], float]] = {
            "power-grid-model's solve, best settings": lambda: power_grid_model_run(case)[1],
            "the same with its default tolerance": lambda: power_grid_model_run(case, DEFAULT_TOLERANCE)[1],
            "`feederlens.replay`, learning included": replay_call(case),
            "a reading at a time, as in the gateway": lambda: step_seconds(case),
            "the `replay` command, with start-up and files": lambda: replay_seconds(case),
            "`feederlens.replay` with `paper`": replay_call(case, "paper"),
            "the same in one layer": replay_call(case, "paper", layers=1),
        }
        rounds = [
            [measure() for measure in measures.values()] for _ in range(ROUNDS)
        ]  # interleaved; the fastest counts
    seconds = [min(column) for column in zip(*rounds, strict=True)]
    rows = [
        (n, f"{s / count * 1e6:.0f}", f"{s:.2f}", f"{seconds[0] / s:.1f}")
        for n, s in zip(measures, seconds, strict=True)
    ]
    print_markdown([case.name, "µs a reading", f"s for {count} readings", "times as fast"], rows)


if __name__ == "__main__":
    main()
