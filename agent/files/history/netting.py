"""Add up one customer's channels of one quantity, on a regular grid. A missing import is a gap, and never zero."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.errors import InputError
from agent.files.history.intervals import Intervals
from agent.files.history.notes import Notes
from agent.files.history.spool import NET, TOTAL, Channel
from agent.files.words import MISSING
from agent.loads.history import DAY, Watts
from agent.moments import iso

MOST_YEARS = 20
NO_ROW = -1  # as a rank
AGREE, LEAST_DIFFERENCE = 0.02, 10.0  # as a share; watts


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


def add_up(channels: Mapping[Channel, Intervals], notes: Notes) -> Net | None:
    """Registers and meters add up, but voltages are averaged. None if there is no value at all."""
    valued = [np.isfinite(found.value) for found in channels.values()]
    edges = np.concatenate(
        [side[has] for f, has in zip(channels.values(), valued, strict=True) for side in (f.start, f.end)]
    )
    if not len(edges):
        return None
    sample = next(iter(channels))
    first = int(edges.min() // DAY)
    last = int((edges.max() - 1) // DAY)
    if last - first > 366 * MOST_YEARS:
        raise InputError(
            f"{sample} runs from {iso(edges.min())} to {iso(edges.max())}, over {MOST_YEARS} years. Correct the dates."
        )
    day_steps = np.full(last - first + 2, DAY)
    np.gcd.at(day_steps, edges // DAY - first, edges)
    step = int(np.gcd.reduce(day_steps))
    grid = _Grid(first * DAY, step, (last - first + 1) * DAY // step, notes)

    registers: dict[tuple[str, int], dict[str, _Series]] = defaultdict(dict)
    for channel, found in channels.items():
        own = registers[channel.meter.lower(), channel.sign]
        new = grid.laid_out(channel, found)
        own[channel.register] = grid.overlaid(own[channel.register], new, channel) if channel.register in own else new
    if sample.unit == "v":
        every = np.array([series.values for own in registers.values() for series in own.values()])
        known = np.isfinite(every).sum(axis=0)
        mean = (np.nansum(every, axis=0) / np.where(known, known, np.nan)).astype(np.float32)
        return Net(first, step, mean, mean, day_steps[:-1])
    meters: dict[str, dict[int, _Series]] = defaultdict(dict)
    for (meter, sign), own in registers.items():
        # A net register counts only where the meter has no import beside it, and then it includes the export.
        only_net = [*registers.get((meter, 1), ())] == [NET]
        if sign > 0 or not only_net:
            meters[meter][sign] = grid.total({k: v for k, v in own.items() if k != NET or only_net}, sample)
    return Net(first, step, *_netted(list(meters.values())), day_steps[:-1])


def _whole(registers: Mapping[str, _Series]) -> str | None:
    """By its name; or one without a name, from a file of its own; or one that moves as the sum of the others."""
    if TOTAL in registers:
        return TOTAL
    if "" in registers and not any(registers[""].sources & s.sources for name, s in registers.items() if name):
        return ""
    every = np.nansum([series.values for series in registers.values()], axis=0)
    for name, series in registers.items() if len(registers) > 2 else ():
        own = series.values[series.known]
        if len(np.unique(own)) > 3 and np.allclose(2 * own, every[series.known], AGREE, LEAST_DIFFERENCE):
            return name
    return None


def _netted(meters: Sequence[Mapping[int, _Series]]) -> tuple[Watts, Watts]:
    """Each meter has its import (1), its export (-1), or both. It counts from its first value to its last."""
    every = [(sign, series) for own in meters for sign, series in own.items()]
    gap, imported = np.zeros((2, len(every[0][1].values)), bool)
    for own in meters:
        known = np.any([series.known for series in own.values()], axis=0)
        in_service = np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
        for series in own.values():
            gap |= in_service & (series.rank == MISSING)
        if 1 in own:
            # Some files have one row for each interval, with either an import or an export.
            either = -1 in own and own[1].sources == own[-1].sources and not (own[1].known & own[-1].known).any()
            has_import = own[1].known | (own[-1].values > 0) if either else own[1].known
            gap |= in_service & ~has_import
            imported |= has_import
    gap |= ~(imported if any(sign > 0 for sign, _ in every) else np.any([s.known for _, s in every], axis=0))
    signed = np.array([sign * series.values for sign, series in every])
    net, drawn = (np.where(gap, np.nan, np.nansum(part, axis=0)) for part in (signed, signed.clip(0)))
    return net.astype(np.float32), drawn.astype(np.float32)


@dataclass(frozen=True)
class _Grid:
    start: int
    step: int
    size: int
    notes: Notes

    def laid_out(self, channel: Channel, found: Intervals) -> _Series:
        values = np.full(self.size, np.nan, np.float32)
        rank = np.full(self.size, NO_ROW, np.int8)
        first, last = (((side - self.start) // self.step).clip(0, self.size) for side in (found.start, found.end))
        # Rows without a value go first, so that they cover none.
        order = np.argsort(np.isfinite(found.value), kind="stable")
        cells = (last - first)[order]
        if cells.sum() > 4 * self.size:
            raise InputError(f"{channel} has intervals that overlap many times. Check --interval, and its end times.")
        at = np.repeat(first[order] - (np.cumsum(cells) - cells), cells) + np.arange(cells.sum())
        values[at] = np.repeat(found.value[order], cells)
        rank[at] = np.repeat(found.rank[order], cells)
        seconds = int(np.median(found.end - found.start)) if len(cells) else self.step
        return _Series(values, rank, frozenset([channel.source]), seconds)

    def overlaid(self, old: _Series, new: _Series, channel: Channel) -> _Series:
        """Two files with the same register. The better value holds, and of equal ones the later file's."""
        both = old.known & new.known & (old.rank == new.rank)
        if both.any():
            self._compare(np.where(both, old.values, 0), np.where(both, new.values, 0), old, new, channel)
        taken = np.where(new.known, ~old.known | (new.rank >= old.rank), ~old.known & (new.rank != NO_ROW))
        values = np.where(taken, new.values, old.values)
        rank = np.where(taken, new.rank, old.rank)
        return _Series(values, rank, old.sources | new.sources, new.seconds)

    def _compare(self, one: Reals, other: Reals, old: _Series, new: _Series, channel: Channel) -> None:
        cells = max(math.gcd(DAY, math.lcm(old.seconds, new.seconds)) // self.step, 1)
        one, other = (values.reshape(-1, cells).mean(axis=1) for values in (one, other))
        apart = np.abs(one - other) > AGREE * np.abs(one) + (LEAST_DIFFERENCE if channel.unit != "v" else 0)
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
        summed = _Series(
            np.where(known.any(axis=0), np.nansum([series.values for series in parts], axis=0), np.nan),
            np.where(known | (ranks == MISSING), ranks, ranks.max(axis=0)).min(axis=0),
            frozenset(source for series in parts for source in series.sources),
            max(series.seconds for series in parts),
        )
        return summed if name is None else self.overlaid(summed, registers[name], sample)
