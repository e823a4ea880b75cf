"""From one channel's rows to intervals with a start and an end."""

from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.errors import InputError
from agent.files.history.spool import Channel, Rows
from agent.files.times import RepeatedHour, Times
from agent.loads.history import DAY
from agent.moments import iso

#: So many equal gaps in a row show another interval, and not some missing rows. At either end of a file, fewer do.
STEADY = 8
STEADY_AT_END = 3
IRREGULAR = 0.3  # with more of its rows off the grid, a channel has none
JITTER = 0.1  # of an interval


class Intervals(NamedTuple):
    """Whole seconds. A value is NaN where a row has none."""

    start: Indices
    end: Indices
    value: Reals
    rank: Indices
    line: Indices


def in_order(channel: Channel, rows: Rows) -> Rows:
    """One row for each minute. A value beats none, an actual beats an estimate, and a later revision an earlier one."""
    if rows["repeats"].any():
        rows["time"] = RepeatedHour().settled(Times(rows["time"], rows["time"] + rows["repeats"]))
    rows["time"] = 60 * np.round(rows["time"] / 60)
    if (np.diff(rows["time"]) > 0).all():
        return rows
    rows = rows[np.lexsort((rows["revised"], rows["rank"], np.isfinite(rows["value"]), rows["time"]))]
    repeated = np.diff(rows["time"]) == 0
    last = np.flatnonzero(np.append(~repeated, True))
    best = rows[last].repeat(np.diff(last, prepend=-1))
    differs = (rows["rank"] == best["rank"]) & (np.abs(rows["value"] - best["value"]) > 0)
    if differs.any() and not channel.revisable:
        one = rows[differs][0]
        other = best[differs][0]
        raise InputError(
            f"{channel} has different values for {iso(one['time'])}, in lines {one['line']} and {other['line']}. "
            "If the file is in local time across a clock change, give --timezone. If a column tells them apart, give "
            "--meter-column or --direction-column. Otherwise remove one row; intervals must be a minute or longer."
        )
    return np.asarray(rows[last])


def usual_spacing(channels: list[Rows]) -> int | None:
    """The commonest among the rows of one file and customer.

    A row without a value may show a finer interval than the values do, but not one that they are off.
    """
    times: Indices = np.concatenate([rows["time"] for rows in channels]).astype(np.int64)
    valued = np.concatenate([np.isfinite(rows["value"]) for rows in channels])
    spacings = np.diff(np.unique(times))
    between_values = np.diff(np.unique(times[valued]))
    if not len(spacings):
        return None
    finest = int((between_values if len(between_values) else spacings).min())
    sizes, counts = np.unique(
        spacings[(spacings >= finest) | (np.gcd(spacings, finest) == spacings)], return_counts=True
    )
    if not len(sizes):
        return finest
    return int(sizes[(counts + 0.5 * np.isin(sizes, between_values)).argmax()])


def lengths_are_stated(rows: Rows, usual: int) -> bool:
    """For every row, and without an overlap. Days are an hour shorter when the clocks go forward."""
    shortest = rows["seconds"][:-1].astype(np.int64) - 3600 * (usual > 3600)
    return bool(rows["seconds"].all() and (np.diff(rows["time"]) >= shortest).all())


def _steady(gaps: Indices) -> Mask:
    """Whether each gap lies in a long run of equal ones."""
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    runs = np.diff(starts, append=len(gaps))
    needed = np.full(len(runs), STEADY)
    needed[:1] = needed[-1:] = STEADY_AT_END
    return np.asarray(np.repeat(runs >= needed, runs) & (gaps <= 3600))


def without_strays(rows: Rows, usual: int) -> tuple[Rows, Rows]:
    """The rows on the grid, and those off it. One that is nearly on it, where no other is, is moved there."""
    times = rows["time"].astype(np.int64)
    offsets, counts = np.unique(times % usual, return_counts=True)
    if len(offsets) == 1 or usual > 3600:
        return rows, rows[:0]
    off = (times - offsets[counts.argmax()] + usual // 2) % usual - usual // 2
    steady = _steady(np.diff(times))
    stray = (off != 0) & ~(np.append(steady, False) | np.append(False, steady))
    valued = np.isfinite(rows["value"])
    if (stray & valued).sum() > max(IRREGULAR * valued.sum(), 1):
        stray &= ~valued
    near = np.flatnonzero(stray & valued & (np.abs(off) <= JITTER * usual) & ~np.isin(times - off, times))
    near = near[np.unique((times - off)[near], return_index=True)[1]]
    rows["time"][near] = (times - off)[near]
    stray[near] = False
    return rows[~stray], rows[stray]


def with_lengths(channel: Channel, rows: Rows, usual: int | None) -> Intervals:
    """As stated, or else the spacing of the rows, which may change within a file."""
    times = rows["time"].astype(np.int64)
    lengths = rows["seconds"].astype(np.int64)
    lengths = np.where(lengths, 60 * np.maximum(np.round(lengths / 60), 1), 0).astype(np.int64)
    if not lengths.all():
        if usual is None:
            raise InputError(f"{channel} has one row, so its interval is unknown. Give --interval in minutes.")
        order = slice(None, None, -1 if channel.stamps_end else 1)
        lengths = np.where(lengths, lengths, _from_gaps(np.diff(times)[order], usual)[order])
    start, end = (times - lengths, times) if channel.stamps_end else (times, times + lengths)
    return Intervals(start, end, rows["value"], rows["rank"].astype(np.int8), rows["line"].astype(np.int64))


def _from_gaps(gaps: Indices, usual: int) -> Indices:
    """Each row lasts until the next, if that is due. Otherwise it lasts as long as the row before."""
    lengths = np.full(len(gaps) + 1, usual)
    if len(gaps):
        due = _steady(gaps) | (gaps <= usual) | ((usual >= DAY) & (gaps < 1.15 * usual))  # days and months differ
        before = np.maximum.accumulate(np.where(np.append(due, False), np.arange(len(lengths)), -1))
        lengths = np.where(before >= 0, gaps[np.minimum(before, len(gaps) - 1)], usual)
        lengths[:-1] = np.minimum(lengths[:-1], gaps)
    return lengths
