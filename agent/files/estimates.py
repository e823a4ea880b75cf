"""Write estimates.csv and currents.csv."""

import math
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.result import degrees
from agent.files.text import csv_text
from agent.measurements.reading import Quality
from agent.moments import iso

VOLTAGE_HEADER = "time,bus,phase,voltage,angle,voltage_sd,quality,kva"
CURRENT_HEADER = "time,line,phase,current,angle,current_sd,quality"


_TIME_WIDTH = 24
_QUALITY = b"\1"


def _words(texts: Iterable[str]) -> np.ndarray:
    """Texts of up to four characters, each as one number. Unused places hold NUL."""
    return np.array([text.encode() for text in texts], "S4").view(np.uint32)


_THOUSANDS = _words(f"{sign}{k or ''}" for sign in ("", "-") for k in range(1000))
_UNITS = _words(f"{k:{width}}." for width in ("1", "03") for k in range(1000))
_DECIMALS = _words(f"{k:03}," for k in range(1000))


def _spell(values: Reals, words: np.ndarray) -> None:
    """Write each value with three decimals and a comma, as three words.

    Formatting each number in Python would take a third of a replay's time.
    """
    scaled = np.rint(values * 1000)
    whole, decimals = np.divmod(np.fmin(np.abs(scaled), 999_999_999).astype(np.intp), 1000)
    thousands, units = np.divmod(whole, 1000)
    words[..., 0] = _THOUSANDS.take(thousands + 1000 * (scaled < 0))
    words[..., 1] = _UNITS.take(units + 1000 * (thousands > 0))
    words[..., 2] = _DECIMALS.take(decimals)


class PhasorWriter:
    """A row per place and phase at each step.

    With `supply`, the first three rows are the busbar's, and they end with the kVA through the transformer.
    """

    def __init__(self, file: TextIO, places: Sequence[tuple[str, int]], supply: bool) -> None:
        self._file = file
        self._phases = np.array([phase - 1 for _, phase in places], np.intp)
        names = np.array([f",{csv_text(name)},{phase},".encode() for name, phase in places], bytes)
        start = _TIME_WIDTH + 4 * math.ceil(names.itemsize / 4)
        self._rows = np.zeros((len(places), start + 52), np.uint8)
        self._rows[:, _TIME_WIDTH : _TIME_WIDTH + names.itemsize] = names.view(np.uint8).reshape(-1, names.itemsize)
        self._numbers = self._rows[:, start : start + 36].view(np.uint32).reshape(len(places), 3, 3)
        self._rows[:, start + 36 : start + 38], self._rows[:, -1] = (ord(_QUALITY), ord(",") * supply), ord("\n")
        self._values = np.empty((len(places), 3))
        file.write((VOLTAGE_HEADER if supply else CURRENT_HEADER) + "\n")

    def write(self, time: float, phasors: Phasors, sd: Reals, quality: Quality, supply: Phasors | None = None) -> None:
        rows, values = self._rows, self._values
        values[:, 0], values[:, 1], values[:, 2] = np.abs(phasors), degrees(phasors, self._phases), sd
        _spell(values, self._numbers)
        rows[:, :_TIME_WIDTH] = np.frombuffer(iso(time).encode().ljust(_TIME_WIDTH, b"\0"), np.uint8)
        if supply is not None:
            kva = (f"{va / 1000:.2f}".encode() for va in np.abs(phasors[:3] * supply).tolist())
            rows[:3, -11:-1] = np.array(list(kva), "S10").view(np.uint8).reshape(3, 10)
        text = rows.tobytes().translate(None, b"\0").replace(_QUALITY, csv_text(str(quality)).encode())
        self._file.write(text.decode())
