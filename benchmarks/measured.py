"""Hold a replay against measured voltages: python -m benchmarks.measured FOLDER

The folder has network.json, history.csv, readings.csv, and measured-voltage.csv.gz with a column for each bus. Its days
come in pairs, and the second of each is scored.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

import feederlens
from agent.loads.history import DAY
from benchmarks.cases import Series, print_markdown


class Score(NamedTuple):
    error: float  # mean absolute, in volts
    busbar_error: float  # if the busbar's voltage is taken everywhere
    coverage: float  # percent
    good: float  # percent


def score(folder: Path, *, sensors: Path | None = None) -> Score:
    """All days go through one replay."""
    network = feederlens.read_network(folder / "network.json")
    readings = feederlens.read_readings(folder / "readings.csv", network)
    result = feederlens.replay(
        network, feederlens.read_history(folder / "history.csv", network), readings, sensors=sensors
    )
    measured = Series.read(folder / "measured-voltage.csv.gz")
    days = readings.times[:] // DAY
    scored = np.isin(days, np.unique(days)[1::2])
    at = [result.points.index((bus, 1)) for bus in measured.names]
    known = np.isfinite(measured.values) & scored[:, None]
    error = np.abs(result.voltage[:, at] - measured.values)[known]
    busbar = np.abs(result.voltage[:, [result.points.index((network.busbar, 1))]] - measured.values)[known]
    inside = error <= 1.96 * result.voltage_sd[:, at][known]
    good = np.char.startswith(result.quality, "good")[scored]
    return Score(float(error.mean()), float(busbar.mean()), float(100 * inside.mean()), float(100 * good.mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sensors", type=Path, metavar="CSV")
    arguments = parser.parse_args()
    found = score(arguments.folder, sensors=arguments.sensors)
    print_markdown(["error, V", "the busbar's, V", "in the band, %", "good, %"], [[f"{value:.3g}" for value in found]])


if __name__ == "__main__":
    main()
