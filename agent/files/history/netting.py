"""Add up one customer's channels of one quantity, on a regular grid. A missing import is a gap, and never zero."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.errors import InputError
from agent.files.history.intervals import Intervals
from agent.files.history.spool import NET, TOTAL, Channel
from agent.files.history.summary import Coverage, Notes
from agent.files.words import MISSING
from agent.loads.history import DAY, Watts
from agent.moments import iso

MOST_YEARS = 20
NO_ROW = -1  # as a rank
IMPORT_SIGN = 1
EXPORT_SIGN = -1
#: Two values agree if they are no further apart than these two together.
AGREEING_SHARE = 0.02
AGREEING_WATTS = 10.0
MOST_OVERLAP = 4  # times the grid's length, for all of a channel's intervals together
JOULES_PER_KWH = 3.6e6


class _Series(NamedTuple):
    """On the grid."""

    values: Watts  # NaN where there is none
    rank: Indices
    sources: frozenset[str]
    seconds: int  # its usual interval

    @property
    def known(self) -> Mask:
        return np.isfinite(self.values)


@dataclass(frozen=True)
class Net:
    first_day: int
    step: int  # seconds
    values: Watts  # import less export
    drawn: Watts  # of that, the import
    day_steps: Indices  # the coarsest step that holds each day

    def days(self) -> Iterator[tuple[int, Watts]]:
        """Each UTC day with data."""
        by_day = self.values.reshape(len(self.day_steps), -1)
        for k in np.flatnonzero(np.isfinite(by_day).any(axis=1)).tolist():
            yield self.first_day + k, by_day[k, :: self.day_steps[k] // self.step].copy()

    def coverage(self) -> Coverage | None:
        """None if it has no value."""
        known = np.flatnonzero(np.isfinite(self.values))
        if not len(known):
            return None
        midnight = self.first_day * DAY
        return Coverage(
            kwh=float(self.values[known].sum(dtype=float)) * self.step / JOULES_PER_KWH,
            kwh_in=float(self.drawn[known].sum(dtype=float)) * self.step / JOULES_PER_KWH,
            seconds=len(known) * self.step,
            start=midnight + self.step * int(known[0]),
            end=midnight + self.step * int(known[-1] + 1),
        )


def add_up(channels: Mapping[Channel, Intervals], notes: Notes) -> Net | None:
    """Registers and meters add up, but voltages are averaged. None if there is no value at all."""
    edges = _edges(channels.values())
    if not len(edges):
        return None
    sample = next(iter(channels))
    first = int(edges.min() // DAY)
    last = int((edges.max() - 1) // DAY)
    if last - first > 366 * MOST_YEARS:
        raise InputError(
            f"{sample} runs from {iso(edges.min())} to {iso(edges.max())}, over {MOST_YEARS} years. Correct the dates."
        )

    # The grid is the coarsest that has every edge on it.
    day_steps = np.full(last - first + 2, DAY)
    np.gcd.at(day_steps, edges // DAY - first, edges)
    step = int(np.gcd.reduce(day_steps))
    grid = _Grid(first * DAY, step, (last - first + 1) * DAY // step, notes)

    registers: dict[tuple[str, int], dict[str, _Series]] = defaultdict(dict)
    for channel, found in channels.items():
        own = registers[channel.meter.lower(), channel.sign]
        new = grid.laid_out(channel, found)
        if channel.register in own:
            own[channel.register] = grid.overlaid(own[channel.register], new, channel)
        else:
            own[channel.register] = new

    if sample.unit == "v":
        volts = _mean([series for own in registers.values() for series in own.values()])
        return Net(first, step, volts, volts, day_steps[:-1])
    net, drawn = _netted(_by_meter(registers, grid, sample))
    return Net(first, step, net, drawn, day_steps[:-1])


def _edges(channels: Iterable[Intervals]) -> Indices:
    """The starts and ends of all intervals that have a value."""
    edges = []
    for found in channels:
        valued = np.isfinite(found.value)
        edges += [found.start[valued], found.end[valued]]
    return np.concatenate(edges)


def _mean(every: Sequence[_Series]) -> Watts:
    values = np.array([series.values for series in every])
    known = np.isfinite(values).sum(axis=0)
    mean: Watts = (np.nansum(values, axis=0) / np.where(known, known, np.nan)).astype(np.float32)
    return mean


def _by_meter(
    registers: Mapping[tuple[str, int], Mapping[str, _Series]], grid: "_Grid", sample: Channel
) -> list[dict[int, _Series]]:
    """Each meter's total for each direction that it has."""
    meters: dict[str, dict[int, _Series]] = defaultdict(dict)
    for (meter, sign), own in registers.items():
        # A net register counts only where the meter has no import beside it, and then it includes the export.
        only_net = list(registers.get((meter, IMPORT_SIGN), ())) == [NET]
        if only_net and sign == EXPORT_SIGN:
            continue
        counted = {name: series for name, series in own.items() if only_net or name != NET}
        meters[meter][sign] = grid.total(counted, sample)
    return list(meters.values())


def _whole(registers: Mapping[str, _Series]) -> str | None:
    """By its name; or one without a name, from a file of its own; or one that moves as the sum of the others."""
    if TOTAL in registers:
        return TOTAL
    if "" in registers:
        named = [series for name, series in registers.items() if name]
        if not any(registers[""].sources & series.sources for series in named):
            return ""
    if len(registers) <= 2:
        return None
    every = np.nansum([series.values for series in registers.values()], axis=0)
    for name, series in registers.items():
        own = series.values[series.known]
        moves = len(np.unique(own)) > 3
        # The whole and its parts add up to twice the whole.
        if moves and np.allclose(2 * own, every[series.known], rtol=AGREEING_SHARE, atol=AGREEING_WATTS):
            return name
    return None


def _netted(meters: Sequence[Mapping[int, _Series]]) -> tuple[Watts, Watts]:
    """The net power, and the part of it that is drawn. Each meter has its import, its export, or both."""
    signed = np.array([sign * series.values for own in meters for sign, series in own.items()])
    gap = _gaps(meters, signed.shape[1])
    net = np.where(gap, np.nan, np.nansum(signed, axis=0))
    drawn = np.where(gap, np.nan, np.nansum(signed.clip(0), axis=0))
    return net.astype(np.float32), drawn.astype(np.float32)


def _gaps(meters: Sequence[Mapping[int, _Series]], size: int) -> Mask:
    """Where the customer's net is unknown. A meter counts from its first value to its last."""
    gap = np.zeros(size, bool)
    any_value = np.zeros(size, bool)
    any_import = np.zeros(size, bool)
    for own in meters:
        known = np.any([series.known for series in own.values()], axis=0)
        any_value |= known
        since_first = np.logical_or.accumulate(known)
        until_last = np.logical_or.accumulate(known[::-1])[::-1]
        in_service = since_first & until_last
        for series in own.values():
            gap |= in_service & (series.rank == MISSING)
        if IMPORT_SIGN in own:
            has_import = _import_is_known(own[IMPORT_SIGN], own.get(EXPORT_SIGN))
            gap |= in_service & ~has_import
            any_import |= has_import
    if any(IMPORT_SIGN in own for own in meters):
        return gap | ~any_import
    return gap | ~any_value


def _import_is_known(imported: _Series, exported: _Series | None) -> Mask:
    """Some files have one row for each interval, with either an import or an export. The other is then zero."""
    if exported is None or imported.sources != exported.sources or (imported.known & exported.known).any():
        return imported.known
    return imported.known | (exported.values > 0)


@dataclass(frozen=True)
class _Grid:
    start: int
    step: int
    size: int
    notes: Notes

    def laid_out(self, channel: Channel, found: Intervals) -> _Series:
        values = np.full(self.size, np.nan, np.float32)
        rank = np.full(self.size, NO_ROW, np.int8)
        first = self._cell_at(found.start)
        last = self._cell_at(found.end)
        # Rows without a value go first, so that they cover none.
        order = np.argsort(np.isfinite(found.value), kind="stable")
        cells = (last - first)[order]
        if cells.sum() > MOST_OVERLAP * self.size:
            raise InputError(f"{channel} has intervals that overlap many times. Check --interval, and its end times.")
        # The cells of all intervals are listed one after another, each interval's counting up from its first.
        listed_before = np.cumsum(cells) - cells
        at = np.repeat(first[order] - listed_before, cells) + np.arange(cells.sum())
        values[at] = np.repeat(found.value[order], cells)
        rank[at] = np.repeat(found.rank[order], cells)
        seconds = int(np.median(found.end - found.start)) if len(cells) else self.step
        return _Series(values, rank, frozenset([channel.source]), seconds)

    def _cell_at(self, times: Indices) -> Indices:
        return ((times - self.start) // self.step).clip(0, self.size)

    def overlaid(self, old: _Series, new: _Series, channel: Channel) -> _Series:
        """Two files with the same register. The better value holds, and of equal ones the later file's."""
        both = old.known & new.known & (old.rank == new.rank)
        if both.any():
            self._compare(np.where(both, old.values, 0), np.where(both, new.values, 0), old, new, channel)
        is_as_good = ~old.known | (new.rank >= old.rank)
        marks_a_gap = ~old.known & (new.rank != NO_ROW)
        taken = np.where(new.known, is_as_good, marks_a_gap)
        values = np.where(taken, new.values, old.values)
        rank = np.where(taken, new.rank, old.rank)
        return _Series(values, rank, old.sources | new.sources, new.seconds)

    def _compare(self, one: Reals, other: Reals, old: _Series, new: _Series, channel: Channel) -> None:
        """The two are compared by their means over an interval that both files have."""
        common_seconds = math.gcd(DAY, math.lcm(old.seconds, new.seconds))
        cells = max(common_seconds // self.step, 1)
        one = one.reshape(-1, cells).mean(axis=1)
        other = other.reshape(-1, cells).mean(axis=1)
        least = 0 if channel.unit == "v" else AGREEING_WATTS
        apart = np.abs(one - other) > AGREEING_SHARE * np.abs(one) + least
        if apart.any():
            first = iso(self.start + int(apart.argmax()) * cells * self.step)
            files = f"{min(old.sources)} and {min(new.sources)}"
            self.notes.add(
                "warning: files disagree, and the later one holds",
                f"{channel.meter} in {files} ({apart.sum()} intervals, from {first})",
            )

    def total(self, registers: Mapping[str, _Series], sample: Channel) -> _Series:
        """Of one meter and direction. A register that has the whole of it is not added to its parts."""
        name = _whole(registers) if len(registers) > 1 else None
        parts = [series for other, series in registers.items() if other != name]
        ranks = np.array([series.rank for series in parts])
        known = np.array([series.known for series in parts])
        values = np.nansum([series.values for series in parts], axis=0)
        # The sum has the worst rank of the parts that have a value, or that are marked as missing.
        counts = known | (ranks == MISSING)
        summed = _Series(
            values=np.where(known.any(axis=0), values, np.nan),
            rank=np.where(counts, ranks, ranks.max(axis=0)).min(axis=0),
            sources=frozenset(source for series in parts for source in series.sources),
            seconds=max(series.seconds for series in parts),
        )
        if name is None:
            return summed
        return self.overlaid(summed, registers[name], sample)
