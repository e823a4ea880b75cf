"""Step time and memory as generated feeders grow: python -m benchmarks.scale"""

import math
import time
import tracemalloc
from collections.abc import Sequence
from datetime import UTC

import numpy as np

from agent.estimation.estimator import Estimator, Settings
from agent.loads.history import DAY, DayRecord, build_history
from agent.measurements.reading import Reading
from agent.network.model import Network
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY, print_markdown

DAYS = range(FIRST_DAY - 7, FIRST_DAY)
STEPS = 360
SETTLED_STEPS = 120  # the last ones
#: The columns, each with the most customers that it is run for. A single layer takes gigabytes beyond them.
COLUMNS = {
    "learned, layers": (Settings(), 3000),
    "learned, one layer": (Settings(layers=1), 1000),
    "paper, layers": (Settings(method="paper"), 3000),
    "paper, one layer": (Settings(method="paper", layers=1), 300),
}


def step_seconds(
    network: Network, settings: Settings, records: Sequence[DayRecord], readings: Sequence[Reading]
) -> list[float]:
    """Of each step from the start, a minute apart."""
    estimator = Estimator(network, settings)
    estimator.adopt(estimator.train(build_history(estimator.feeder, records, DAYS, UTC, FIRST_DAY * DAY)))
    seconds = []
    for minute, reading in enumerate(readings):
        start = time.perf_counter()
        abs(estimator.step(FIRST_DAY * DAY + 60 * minute, 60, reading).voltages.phasors)
        seconds.append(time.perf_counter() - start)
    return seconds


def measure(plant: Plant, settings: Settings) -> str:
    """A step's mean time from the start and at the end, and the peak memory allocated from building to stepping."""
    records = list(plant.households.history(DAYS))
    volts, current = plant.solve(plant.households.day(FIRST_DAY)[:STEPS].T)
    readings = [row + [math.nan] * 5 for row in plant.meter(volts[0], current).tolist()]
    milliseconds = 1000 * np.array(step_seconds(plant.network, settings, records, readings))
    tracemalloc.start()
    step_seconds(plant.network, settings, records, readings[:2])
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return f"{milliseconds.mean():.2f} ({milliseconds[-SETTLED_STEPS:].mean():.2f}) ms, {peak:.0f} MiB"


def main() -> None:
    rows = []
    for customers in (100, 300, 1000, 3000):
        plant = Plant(random_network(customers, seed=1), seed=1)
        areas = len(Estimator(plant.network, Settings()).areas)
        cells = [measure(plant, settings) if customers <= most else "not run" for settings, most in COLUMNS.values()]
        rows.append([customers, areas, *cells])
    print_markdown(["Customers", "Areas", *COLUMNS], rows)


if __name__ == "__main__":
    main()
