"""The band on ten generated feeders that played no part in choosing any constant: python -m benchmarks.band"""

import tempfile
from pathlib import Path

from benchmarks.accuracy import band_cell
from benchmarks.cases import Case, generate, print_markdown
from feederlens import read_sensors

FEEDERS = [(15 + 10 * k, 101 + k) for k in range(10)]  # customers and seed
SENSORS = {"meter alone": None, "six sensors": "sensors.csv", "with offsets": "sensors-offset.csv"}


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for customers, seed in FEEDERS:
            case = Case(generate(Path(scratch) / f"generated-{customers}", customers, seed), Path(scratch))
            runs = [case.estimate(sensors=read_sensors(case.folder / n) if n else None) for n in SENSORS.values()]
            doubted = sum(not quality.startswith("good") for run in runs for quality in run.quality)
            rows.append((customers, *(band_cell(case, run) for run in runs), doubted))
    print_markdown(["Customers", *SENSORS, "readings not good"], rows)


if __name__ == "__main__":
    main()
