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


_TIME_WIDTH = 24
_POWERS = 10 ** np.arange(7, -1, -1, dtype=np.uint32)
_QUALITY = b"\1"


def _digits(values: Reals, cells: np.ndarray) -> None:
    """Write values with three decimals into cells of ten bytes: a sign, five digits, the point and three digits.

    Unused places hold NUL. Formatting each number in Python would take a third of a replay's time.
    """
    scaled = np.rint(values * 1000)
    leading = np.minimum(np.abs(scaled), 99_999_999).astype(np.uint32)[..., None] // _POWERS
    digits = (leading % 10 + ord("0")).astype(np.uint8)
    cells[..., 0] = (scaled < 0) * ord("-")
    cells[..., 1:5] = digits[..., :4] * (leading[..., :4] > 0)
    cells[..., 5], cells[..., 6], cells[..., 7:] = digits[..., 4], ord("."), digits[..., 5:]


class PhasorWriter:
    """A row per place and phase at each step.

    With `supply`, the first three rows are the busbar's, and they end with the kVA through the transformer.
    """

    def __init__(self, file: TextIO, places: Sequence[tuple[str, int]], supply: bool) -> None:
        self._file = file
        self._phases = np.array([phase - 1 for _, phase in places], np.intp)
        names = np.array([f",{csv_text(name)},{phase},".encode() for name, phase in places], bytes)
        start = _TIME_WIDTH + names.itemsize
        self._rows = np.zeros((len(places), start + 46), np.uint8)
        self._rows[:, _TIME_WIDTH:start] = names.view(np.uint8).reshape(len(places), names.itemsize)
        self._cells = self._rows[:, start : start + 33].reshape(len(places), 3, 11)
        self._cells[..., 10] = ord(",")
        self._rows[:, start + 33 : start + 35], self._rows[:, -1] = (ord(_QUALITY), ord(",") * supply), ord("\n")
        self._values = np.empty((len(places), 3))
        file.write((VOLTAGE_HEADER if supply else CURRENT_HEADER) + "\n")

    def write(self, time: float, phasors: Phasors, sd: Reals, quality: Quality, supply: Phasors | None = None) -> None:
        rows, values = self._rows, self._values
        values[:, 0], values[:, 1], values[:, 2] = np.abs(phasors), degrees(phasors, self._phases), sd
        _digits(values, self._cells[..., :10])
        rows[:, :_TIME_WIDTH] = np.frombuffer(iso(time).encode().ljust(_TIME_WIDTH, b"\0"), np.uint8)
        if supply is not None:
            kva = (f"{va / 1000:.2f}".encode() for va in np.abs(phasors[:3] * supply).tolist())
            rows[:3, -11:-1] = np.array(list(kva), "S10").view(np.uint8).reshape(3, 10)
        text = rows.tobytes().translate(None, b"\0").replace(_QUALITY, csv_text(str(quality)).encode())
        self._file.write(text.decode())
