"""Write estimates.csv and currents.csv."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.reading import Quality
from agent.estimation.result import degrees
from agent.files.text import csv_text
from agent.files.times import iso

VOLTAGE_HEADER = "time,bus,phase,voltage,angle,voltage_sd,quality"
CURRENT_HEADER = "time,line,phase,current,angle,current_sd,quality"


class PhasorWriter:
    """A row per place and phase at each step. One format string covers a step, which keeps a replay fast."""

    def __init__(self, file: TextIO, header: str, places: Sequence[tuple[str, int]]) -> None:
        self._file = file
        self._phases = np.array([phase - 1 for _, phase in places], np.intp)
        self._rows = "".join(f"\0,{csv_text(name).replace('%', '%%')},{phase},%.3f,%.3f,%.4f,\1\n" for name, phase in places)
        self._values = np.empty((len(places), 3))
        file.write(header + "\n")

    def write(self, time: float, phasors: Phasors, sd: Reals, quality: Quality) -> None:
        values = self._values
        values[:, 0], values[:, 1], values[:, 2] = np.abs(phasors), degrees(phasors, self._phases), sd
        rows = self._rows % tuple(values.ravel().tolist())
        self._file.write(rows.replace("\0", iso(time)).replace("\1", csv_text(str(quality))))
