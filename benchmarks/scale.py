"""Step time and memory as generated feeders grow: python -m benchmarks.scale"""

import math
import time
import tracemalloc
from datetime import UTC

from agent.estimation.estimator import Estimator, Settings
from agent.loads.history import DAY, build_history
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY, print_markdown


def measure(plant: Plant, settings: Settings, steps: int) -> tuple[int, float, float]:
    """Areas, milliseconds a step with preparation, and the peak MiB allocated from building to stepping."""
    days = range(FIRST_DAY - 7, FIRST_DAY)
    records = list(plant.households.history(days))
    volts, current = plant.solve(plant.households.day(FIRST_DAY)[:steps].T)
    readings = [row + [math.nan] * 5 for row in plant.meter(volts[0], current).tolist()]

    def run(count: int) -> tuple[int, float]:
        estimator = Estimator(plant.network, settings)
        estimator.adopt(estimator.train(build_history(estimator.feeder, records, days, UTC, FIRST_DAY * DAY)))
        start = time.perf_counter()
        for minute, reading in enumerate(readings[:count]):
            abs(estimator.step(FIRST_DAY * DAY + 60 * minute, 60, reading).voltages.phasors)
        return len(estimator.areas), (time.perf_counter() - start) / count * 1000

    tracemalloc.start()
    run(2)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return *min(run(steps) for _ in range(3 if settings.layers != 1 else 1)), peak


def main() -> None:
    rows = []
    for customers in (100, 300, 1000, 3000):
        plant = Plant(random_network(customers, seed=1), seed=1)
        cells: list[object] = [customers]
        for settings in (Settings(), Settings(layers=1), Settings(method="paper"), Settings(method="paper", layers=1)):
            if settings.layers == 1 and customers > (1000 if settings.method == "learned" else 300):  # gigabytes
                cells.append("not run")
                continue
            areas, milliseconds, peak = measure(plant, settings, 360 if settings.method == "learned" else 5)
            cells += [areas] * (len(cells) == 1) + [f"{milliseconds:.2f} ms, {peak:.1f} MiB"]
        rows.append(cells)
    print_markdown(
        ["Customers", "Areas", "learned, layers", "learned, one layer", "paper, layers", "paper, one layer"], rows
    )


if __name__ == "__main__":
    main()
