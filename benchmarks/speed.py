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


def replay_call(case: Case, *, method: MethodName = "learned", layers: int | None = None) -> Callable[[], float]:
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
    estimator = case.estimator(Settings())
    times = case.readings.times.tolist()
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


def compare(case: Case, rounds: int) -> dict[str, float]:
    """The seconds of each way to estimate the case. The rounds are interleaved, and the fastest counts."""
    measures: dict[str, Callable[[], float]] = {
        "power-grid-model's solve, best settings": lambda: power_grid_model_run(case)[1],
        "the same with its default tolerance": lambda: power_grid_model_run(case, tolerance=DEFAULT_TOLERANCE)[1],
        "`feederlens.replay`, learning included": replay_call(case),
        "a reading at a time, as in the gateway": lambda: step_seconds(case),
        "the `replay` command, with start-up and files": lambda: replay_seconds(case),
        "`feederlens.replay` with `paper`": replay_call(case, method="paper"),
        "the same in one layer": replay_call(case, method="paper", layers=1),
    }
    fastest = dict.fromkeys(measures, math.inf)
    for _ in range(rounds):
        for name, measure in measures.items():
            fastest[name] = min(fastest[name], measure())
    return fastest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, nargs="?", help="default: a generated feeder of 120 customers")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        case = Case(arguments.case or generate(Path(scratch, "generated-120"), 120, seed=120), Path(scratch))
        count = len(case.readings.times)
        found = compare(case, arguments.rounds)
    peer = next(iter(found.values()))
    rows = [
        (name, f"{seconds / count * 1e6:.0f}", f"{seconds:.2f}", f"{peer / seconds:.1f}")
        for name, seconds in found.items()
    ]
    print_markdown([case.name, "µs a reading", f"s for {count} readings", "times as fast"], rows)


if __name__ == "__main__":
    main()
