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
    if quantity == ACTIVE:
        return f"{customer} (kW)", 1000.0
    if quantity == REACTIVE:
        return f"{customer} (kvar)", 1000.0
    if number := quantity[1:]:  # of the meter's voltage input
        return f"{customer}.{number} (V)", 1.0
    return f"{customer} (V)", 1.0


def write_history(
    file: TextIO,
    series: Sequence[str],
    days: Iterable[tuple[int, Mapping[str, Watts]]],
    per_day: int,
    within: Callable[[float], bool],
) -> int:
    """`per_day` rows for each day. A gap is an empty cell. Returns the number of rows."""
    headings = []
    scales = []
    for name in series:
        heading, scale = _heading(name)
        headings.append(csv_text(heading))
        scales.append(scale)
    file.write(",".join(["time", *headings]) + "\n")

    count = 0
    for day, stored in days:
        table = np.full((per_day, len(series)), np.nan)
        for k, name in enumerate(series):
            if name in stored:
                table[:, k] = resample(stored[name], per_day) / scales[k]
        for slot, row in enumerate(table):
            time = day * DAY + slot * DAY / per_day
            if within(time):
                cells = ("" if math.isnan(value) else f"{value:.7g}" for value in row.tolist())
                file.write(",".join([iso(time), *cells]) + "\n")
                count += 1
    return count
