"""Time a step and a whole replay beside power-grid-model: python -m benchmarks.speed [CASE]"""

import argparse
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from agent.estimation.estimator import Settings
from benchmarks.cases import Case, generate, print_markdown
from benchmarks.peers import power_grid_model_run

ROUNDS = 7


def step_seconds(case: Case, settings: Settings) -> float:
    """The mean over the day, a reading at a time, with each time slot's preparation counted in."""
    estimator, times = case.estimator(settings), case.readings.times.tolist()
    readings = [row + [math.nan] * 5 for row in case.readings.values.tolist()]
    start = time.perf_counter()
    for now, reading in zip(times, readings, strict=True):
        abs(estimator.step(now, times[1] - times[0], reading).voltage)
    return (time.perf_counter() - start) / len(times)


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
            "power-grid-model, batch": lambda: power_grid_model_run(case)[1] / count,
            "one step, customer buses": lambda: step_seconds(case, Settings()),
            "whole `replay` process": lambda: replay_seconds(case) / count,
            "`paper`, three layers": lambda: step_seconds(case, Settings("paper")),
            "`paper`, one layer": lambda: step_seconds(case, Settings("paper", layers=1)),
        }
        rounds = [[measure() for measure in measures.values()] for _ in range(ROUNDS)]  # interleaved, against drift
    seconds = [statistics.median(column) for column in zip(*rounds, strict=True)]
    rows = [
        (n, f"{s * 1e6:.0f}", f"{s * count:.2f}", f"{seconds[0] / s:.1f}")
        for n, s in zip(measures, seconds, strict=True)
    ]
    print_markdown([case.name, "µs a reading", f"s for {count} readings", "times as fast"], rows)


if __name__ == "__main__":
    main()
