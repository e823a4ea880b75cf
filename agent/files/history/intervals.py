"""From one channel's rows to intervals with a start and an end."""

from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.errors import InputError
from agent.files.history.spool import Channel, ChannelRows
from agent.files.times import RepeatedHour, Times
from agent.loads.history import DAY, HOUR
from agent.moments import iso

#: So many equal gaps in a row show another interval, and not some missing rows. At either end of a file, fewer do.
STEADY = 8
STEADY_AT_END = 3
IRREGULAR = 0.3  # with more of its rows off the grid, a channel has none
JITTER = 0.1  # of an interval
CALENDAR_SPREAD = 1.15  # times the usual length; days and months are not all equally long


class Intervals(NamedTuple):
    """Whole seconds. A value is NaN where a row has none."""

    start: Indices
    end: Indices
    value: Reals
    rank: Indices
    line: Indices


def in_order(channel: Channel, rows: ChannelRows) -> ChannelRows:
    """One row for each minute. A value beats none, an actual beats an estimate, and a later revision an earlier one."""
    if rows["repeats"].any():
        rows["time"] = RepeatedHour().settled(Times(rows["time"], rows["time"] + rows["repeats"]))
    rows["time"] = 60 * np.round(rows["time"] / 60)
    if (np.diff(rows["time"]) > 0).all():
        return rows

    # The best of each minute's rows is sorted last.
    rows = rows[np.lexsort((rows["revised"], rows["rank"], np.isfinite(rows["value"]), rows["time"]))]
    repeated = np.diff(rows["time"]) == 0
    last = np.flatnonzero(np.append(~repeated, True))
    rows_per_minute = np.diff(last, prepend=-1)
    best = rows[last].repeat(rows_per_minute)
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


def usual_spacing(channels: list[ChannelRows]) -> int | None:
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
    fits_the_values = (spacings >= finest) | (np.gcd(spacings, finest) == spacings)
    sizes, counts = np.unique(spacings[fits_the_values], return_counts=True)
    if not len(sizes):
        return finest
    # Half a vote settles a tie in favour of a spacing that the values show.
    votes = np.where(np.isin(sizes, between_values), counts + 0.5, counts)
    return int(sizes[votes.argmax()])


def lengths_are_stated(rows: ChannelRows, usual: int) -> bool:
    """For every row, and without an overlap. Days are an hour shorter when the clocks go forward."""
    shortest = rows["seconds"][:-1].astype(np.int64)
    if usual > HOUR:
        shortest -= HOUR
    return bool(rows["seconds"].all() and (np.diff(rows["time"]) >= shortest).all())


def _steady(gaps: Indices) -> Mask:
    """Whether each gap lies in a long run of equal ones."""
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    runs = np.diff(starts, append=len(gaps))
    needed = np.full(len(runs), STEADY)
    needed[:1] = STEADY_AT_END
    needed[-1:] = STEADY_AT_END
    return np.asarray(np.repeat(runs >= needed, runs) & (gaps <= HOUR))


def split_by_grid(rows: ChannelRows, usual: int) -> tuple[ChannelRows, ChannelRows]:
    """The rows on the grid, and those off it. One that is nearly on it, where no other is, is moved there."""
    times = rows["time"].astype(np.int64)
    offsets, counts = np.unique(times % usual, return_counts=True)
    if len(offsets) == 1 or usual > HOUR:
        return rows, rows[:0]
    grid_offset = offsets[counts.argmax()]
    deviation = (times - grid_offset + usual // 2) % usual - usual // 2
    steady = _steady(np.diff(times))
    in_a_steady_run = np.append(steady, False) | np.append(False, steady)
    off_grid = (deviation != 0) & ~in_a_steady_run
    valued = np.isfinite(rows["value"])
    if (off_grid & valued).sum() > max(IRREGULAR * valued.sum(), 1):
        off_grid &= ~valued

    nearest = times - deviation
    is_near = np.abs(deviation) <= JITTER * usual
    is_free = ~np.isin(nearest, times)
    movable = np.flatnonzero(off_grid & valued & is_near & is_free)
    _, first_for_each_place = np.unique(nearest[movable], return_index=True)
    moved = movable[first_for_each_place]
    rows["time"][moved] = nearest[moved]
    off_grid[moved] = False
    return rows[~off_grid], rows[off_grid]


def with_lengths(channel: Channel, rows: ChannelRows, usual: int | None) -> Intervals:
    """As stated, or else the spacing of the rows, which may change within a file."""
    times = rows["time"].astype(np.int64)
    lengths = rows["seconds"].astype(np.int64)
    minutes = np.maximum(np.round(lengths / 60), 1)
    lengths = np.where(lengths, 60 * minutes, 0).astype(np.int64)
    if not lengths.all():
        if usual is None:
            raise InputError(f"{channel} has one row, so its interval is unknown. Give --interval in minutes.")
        gaps = np.diff(times)
        # A row that is stamped with its end reaches back to the row before.
        spaced = _from_gaps(gaps[::-1], usual)[::-1] if channel.stamps_end else _from_gaps(gaps, usual)
        lengths = np.where(lengths, lengths, spaced)
    start = times - lengths if channel.stamps_end else times
    end = start + lengths
    return Intervals(start, end, rows["value"], rows["rank"].astype(np.int8), rows["line"].astype(np.int64))


def _from_gaps(gaps: Indices, usual: int) -> Indices:
    """Each row lasts until the next, if that is due. Otherwise it lasts as long as the row before."""
    if not len(gaps):
        return np.full(1, usual)
    due = _steady(gaps) | (gaps <= usual)
    if usual >= DAY:
        due |= gaps < CALENDAR_SPREAD * usual
    row_if_due = np.where(np.append(due, False), np.arange(len(gaps) + 1), -1)
    latest_due = np.maximum.accumulate(row_if_due)
    lengths = np.where(latest_due >= 0, gaps[np.minimum(latest_due, len(gaps) - 1)], usual)
    lengths[:-1] = np.minimum(lengths[:-1], gaps)
    return lengths
