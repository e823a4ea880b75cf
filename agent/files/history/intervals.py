"""Turn one customer's channels of one quantity into net watts, var or volts on a regular grid."""

import math
from collections.abc import Iterator

import numpy as np

from agent.arrays import Indices, Reals
from agent.errors import InputError
from agent.files.history.spool import OTHER_UNITS, UNITS, Channel, Options
from agent.loads.history import DAY, Watts
from agent.moments import iso

MOST_YEARS = 20
LARGEST_WATTS = 1e8
LIKELY_VOLTS, UNUSED_VOLTS = (50, 1000), 5.0


def net_days(channels: dict[Channel, Reals], options: Options) -> Iterator[tuple[int, Watts]]:
    """Each UTC day with data. Channels add up, but voltages are averaged.

    Where files overlap on one channel, the later file holds.
    """
    sample = next(iter(channels))
    stamps = np.concatenate([rows[:, 0] for rows in channels.values()])
    series = [(channel, *_intervals(channel, rows, stamps, options)) for channel, rows in channels.items()]
    starts, ends = (np.concatenate([part[k] for part in series]) for k in (1, 2))
    if not len(starts):
        return
    step = math.gcd(DAY, int(np.gcd.reduce(np.concatenate([starts, ends]))))
    first, last = starts.min() // DAY, (ends.max() - 1) // DAY
    if last - first > 366 * MOST_YEARS:
        span = f"from {iso(starts.min())} to {iso(ends.max())}"
        raise InputError(f"{sample.source}: {sample.meter} runs {span}, over {MOST_YEARS} years. Correct the dates.")
    grids: dict[tuple[str, str], Watts] = {}
    for channel, start, end, watts in series:
        identity = (channel.meter.lower(), channel.name)
        if identity not in grids:
            grids[identity] = np.full((last - first + 1) * DAY // step, np.nan, np.float32)
        cells = (end - start) // step
        within = np.arange(cells.sum()) - np.repeat(np.cumsum(cells) - cells, cells)
        grids[identity][np.repeat((start - first * DAY) // step, cells) + within] = np.repeat(watts, cells)
    stacked = np.array(list(grids.values()))
    known = np.isfinite(stacked).sum(axis=0)
    net = (np.nansum(stacked, axis=0) / np.where(known, known if sample.unit == "v" else 1, np.nan)).astype(np.float32)
    for day, values in enumerate(net.reshape(last - first + 1, -1), int(first)):
        if np.isfinite(values).any():
            yield day, values


def _intervals(channel: Channel, rows: Reals, stamps: Reals, options: Options) -> tuple[Indices, Indices, Reals]:
    """Start and end in whole seconds, and signed watts, of each interval that has a value."""
    where = f"{channel.source}: {channel.meter}"
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    minutes = np.round(rows[:, 0] / 60).astype(np.int64)
    repeated = np.flatnonzero(np.diff(minutes) == 0)
    differs = np.abs(rows[repeated, 2] - rows[repeated + 1, 2]) > 0
    if differs.any() and not channel.revisable:
        raise InputError(
            f"{where} has different values for {iso(60.0 * minutes[repeated[differs][0]])}. "
            "If the file is in local time "
            "across a clock change, give --timezone. Otherwise remove one row; intervals must be a minute or longer."
        )
    rows, times = np.delete(rows, repeated, axis=0), 60 * np.delete(minutes, repeated)
    values, energy = rows[:, 2], channel.unit.endswith("h")
    cumulative = options.cumulative and channel.unit != "v"
    if cumulative:
        times, values = times[np.isfinite(values)], values[np.isfinite(values)]
        start, end, values = times[:-1], times[1:], np.diff(values)
        values[values < 0] = np.nan  # the register was reset or replaced
    else:
        rises = np.diff(values[np.isfinite(values)])
        if len(rises) >= 24 and rises.min() >= 0 and (rises > 0).mean() > 0.8 and (energy or channel.unit_assumed):
            raise InputError(f"{where} only ever rises, like a meter's register. If it is one, give --cumulative.")
        lengths = _lengths(where, times, rows[:, 1], stamps, options, channel.stamps_end)
        start, end = (times - lengths, times) if channel.stamps_end else (times, times + lengths)
    watts = values * (UNITS | OTHER_UNITS)[channel.unit] * (3600 / (end - start) if energy or cumulative else 1)
    if channel.unit == "v":
        live = watts[watts > UNUSED_VOLTS]
        watts[watts <= UNUSED_VOLTS] = np.nan
        if len(live) and not LIKELY_VOLTS[0] < np.median(live) < LIKELY_VOLTS[1]:
            raise InputError(f"{where} is about {np.median(live):.4g}, which is no voltage in volts. Check the file.")
    elif (np.abs(watts) > LARGEST_WATTS).any():
        raise InputError(f"{where} reaches {np.nanmax(np.abs(watts)) / 1e6:.0f} MW. Correct it, or give --unit.")
    known = np.isfinite(watts)
    return start[known], end[known], (watts if channel.sign > 0 else -np.abs(watts))[known]


def _lengths(where: str, times: Indices, stated: Reals, stamps: Reals, options: Options, backwards: bool) -> Indices:
    """Seconds per interval: as stated, or else the spacing of the rows, which may change within a file."""
    if options.interval or np.isfinite(stated).all():
        return np.broadcast_to(options.interval or stated, times.shape).astype(np.int64)
    spacings = np.diff(np.sort(np.round(stamps / 60).astype(np.int64))) * 60
    if not spacings.any():
        raise InputError(f"{where} has one row, so its interval is unknown. Give --interval in minutes.")
    sizes, counts = np.unique(spacings[spacings > 0], return_counts=True)
    usual = sizes[counts.argmax()]
    gaps = np.diff(times)[:: -1 if backwards else 1]
    lengths = np.full(len(times), usual)
    if len(gaps):
        same = np.diff(gaps) == 0
        steady = (np.append(same, False) | np.append(False, same)) & (gaps <= 3600)
        steady |= (gaps <= usual) | ((usual >= DAY) & (gaps < 1.15 * usual))  # days and months differ in length
        before = np.maximum.accumulate(np.where(np.append(steady, False), np.arange(len(times)), -1))
        lengths = np.where(before >= 0, gaps[np.minimum(before, len(gaps) - 1)], usual)
        lengths[:-1] = np.minimum(lengths[:-1], gaps)
    return lengths[:: -1 if backwards else 1]
