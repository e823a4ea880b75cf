"""Write estimates.csv and currents.csv."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import TextIO

import numpy as np

from agent.estimation.estimator import Estimator
from agent.estimation.result import Banded, Stretch
from agent.files.text import csv_text
from agent.moments import iso
from agent.network.linear import Branch, Point
from agent.network.supply import Supply, degrees

VOLTAGE_HEADER = "time,bus,phase,voltage,angle,voltage_sd,quality,kva"
CURRENT_HEADER = "time,line,phase,current,angle,current_sd,quality"


class _Writer:
    """A row for each place and phase at each step."""

    def __init__(self, file: TextIO, header: str, supply: Supply, places: Sequence[Point | Branch]) -> None:
        self._file = file
        self._names = [f"{csv_text(name)},{phase}" for name, phase in places]
        self._frames = supply.frames(phase for _, phase in places)
        file.write(header + "\n")

    def _steps(self, stretch: Stretch, values: Banded) -> list[list[str]]:
        """Each step's rows, as far as the quality."""
        columns = np.stack([np.abs(values.phasors), degrees(values.phasors, self._frames), values.sd], axis=-1)
        rounded = columns.round(3) + 0.0  # adding zero keeps "-0.000" out
        times = map(iso, stretch.times.tolist())
        steps = []
        for time, quality, numbers in zip(times, stretch.qualities, rounded.tolist(), strict=True):
            text = csv_text(str(quality))
            rows = [
                f"{time},{name},{size:.3f},{angle:.3f},{sd:.3f},{text}"
                for name, (size, angle, sd) in zip(self._names, numbers, strict=True)
            ]
            steps.append(rows)
        return steps


class VoltageWriter(_Writer):
    def __init__(self, file: TextIO, estimator: Estimator) -> None:
        super().__init__(file, VOLTAGE_HEADER, estimator.feeder.supply, estimator.points)
        self._estimator = estimator

    def write(self, stretch: Stretch) -> None:
        """The busbar's rows come first, and end with the kVA through the transformer."""
        loads = np.abs(self._estimator.through_transformer(stretch.projection.top)) / 1000
        for rows, load in zip(self._steps(stretch, stretch.voltages), loads.tolist(), strict=True):
            kva = [f"{value:.2f}" for value in load]
            self._file.write("".join(f"{row},{end}\n" for row, end in zip_longest(rows, kva, fillvalue="")))


class CurrentWriter(_Writer):
    def __init__(self, file: TextIO, supply: Supply, branches: Sequence[Branch]) -> None:
        super().__init__(file, CURRENT_HEADER, supply, branches)

    def write(self, stretch: Stretch) -> None:
        for rows in self._steps(stretch, stretch.currents()):
            self._file.write("".join(f"{row}\n" for row in rows))
