"""Write estimates.csv and currents.csv."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.reading import Quality
from agent.estimation.result import degrees
from agent.files.text import csv_text
from agent.files.times import iso

VOLTAGE_HEADER = "time,bus,phase,voltage,angle,voltage_sd,quality,kva"
CURRENT_HEADER = "time,line,phase,current,angle,current_sd,quality"


class PhasorWriter:
    """A row per place and phase at each step. One format string covers a step, which keeps a replay fast.

    With `supply`, the first three rows are the busbar's, and they end with the kVA through the transformer.
    """

    def __init__(self, file: TextIO, places: Sequence[tuple[str, int]], supply: bool) -> None:
        self._file = file
        self._phases = np.array([phase - 1 for _, phase in places], np.intp)
        rows = [f"\0,{csv_text(name).replace('%', '%%')},{phase},%.3f,%.3f,%.4f,\1" for name, phase in places]
        self._head = "".join(f"{row},%.2f\n" for row in rows[: 3 * supply])
        self._rest = "".join(row + "," * supply + "\n" for row in rows[3 * supply :])
        self._values = np.empty((len(places), 4))
        file.write((VOLTAGE_HEADER if supply else CURRENT_HEADER) + "\n")

    def write(self, time: float, phasors: Phasors, sd: Reals, quality: Quality, supply: Phasors | None = None) -> None:
        values, first = self._values, 0 if supply is None else 3
        values[:, 0], values[:, 1], values[:, 2] = np.abs(phasors), degrees(phasors, self._phases), sd
        if supply is not None:
            values[:3, 3] = values[:3, 0] * np.abs(supply) / 1000
        rows = self._head % tuple(values[:first].ravel().tolist()) + self._rest % tuple(
            values[first:, :3].ravel().tolist()
        )
        self._file.write(rows.replace("\0", iso(time)).replace("\1", csv_text(str(quality))))
