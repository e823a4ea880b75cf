"""Write stored history as a wide table that `history import` reads back."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TextIO

import numpy as np

from agent.files.text import csv_text
from agent.loads.history import DAY, Watts, resample
from agent.loads.series import ACTIVE, REACTIVE, split_series
from agent.moments import iso


def _heading(series: str) -> tuple[str, float]:
    """With the watts, var or volts in its unit."""
    customer, quantity = split_series(series)
    if quantity in (ACTIVE, REACTIVE):
        return f"{customer} ({'kW' if quantity == ACTIVE else 'kvar'})", 1000.0
    return f"{customer}{'.' * len(quantity[1:])}{quantity[1:]} (V)", 1.0


def write_history(
    file: TextIO,
    series: Sequence[str],
    days: Iterable[tuple[int, Mapping[str, Watts]]],
    per_day: int,
    within: Callable[[float], bool],
) -> int:
    """`per_day` rows for each day. A gap is an empty cell. Returns the number of rows."""
    headings = [_heading(name) for name in series]
    count = 0
    file.write(",".join(["time", *(csv_text(heading) for heading, _ in headings)]) + "\n")
    for day, stored in days:
        table = np.full((per_day, len(series)), np.nan)
        for k, (name, (_, scale)) in enumerate(zip(series, headings, strict=True)):
            table[:, k] = resample(stored[name], per_day) / scale if name in stored else np.nan
        for slot, row in enumerate(table):
            if within(time := day * DAY + slot * DAY / per_day):
                cells = ("" if math.isnan(value) else f"{value:.7g}" for value in row.tolist())
                file.write(",".join([iso(time), *cells]) + "\n")
                count += 1
    return count
