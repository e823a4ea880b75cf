"""Ten-minute means, from a replay's output or from stored records."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError
from agent.files.table import Table, file_source, find_column, plain
from agent.files.text import Dialect
from agent.files.times import TimeReader
from agent.messaging.payloads import EstimateMessage
from agent.moments import iso
from agent.monitoring.records import TEN_MINUTES, trusted
from agent.network.supply import ANGLES, EVERY_PHASE, PAIRS, Supply
from agent.report.interruptions import Interruption, joined

LONGEST_HOLD = 1800.0  # seconds that one estimate may stand for
AHEAD = 6  # intervals by which the gateway's clock may be ahead of this one
Point = tuple[str, int]


@dataclass(frozen=True)
class Means:
    """A row per ten minutes of the clock. An interval is valid when live estimates cover at least half of it.

    One with an interruption says nothing about the quality of the voltage, and is left out at that point.
    """

    start: float
    points: list[Point]
    voltage: Reals  # (intervals, points); NaN where missing
    sd: Reals
    kva: Reals  # (intervals,)
    interrupted: Reals  # (intervals, points): seconds without supply
    interruptions: list[Interruption]

    @property
    def times(self) -> Reals:
        return self.start + TEN_MINUTES * np.arange(len(self.kva), dtype=float)

    def likely_supply(self) -> Supply:
        """For estimates that come without their network. Only the ratios of its voltages are meant."""
        between = np.array([phase in PAIRS for _, phase in self.points], bool)
        single, pair = (_median(self.voltage[:, chosen]) for chosen in (~between, between))
        if between.all():
            return Supply((pair or 230.0) / math.sqrt(3), neutral=False)
        split = pair > (2 + math.sqrt(3)) / 2 * single
        return Supply(single or 230.0, (1, 2), ANGLES["split-phase"]) if split else Supply(single or 230.0)


def _median(volts: Reals) -> float:
    return float(np.median(volts[volts > 0])) if (volts > 0).any() else 0.0


class Estimates(NamedTuple):
    """Of one step or one record."""

    volts: Reals
    sd: Reals
    dead: Reals  # the share of the time without supply
    kva: float


class Averager:
    """Weights each value by the time that it stands for within each interval."""

    def __init__(self, start: float | None, end: float | None, days: float, now: float) -> None:
        """With no `start`, the period is the `days` before `end`, or before the end of the data up to `now`."""
        self._start, self._end, self._span = start, end, math.ceil(days * 144)
        self._columns: dict[Point, int] = {}
        # Seconds, volts, sd and seconds without supply, by column. The transformer's kVA is column 0.
        self._sums: dict[int, Reals] = {}
        self._latest, self._cuts = math.floor(now / TEN_MINUTES) + AHEAD, list[Interruption]()

    def columns(self, points: Iterable[Point]) -> list[int]:
        return [self._columns.setdefault(point, len(self._columns) + 1) for point in points]

    def add(self, start: float, end: float, share: float, columns: list[int], step: Estimates) -> None:
        """`share` is the part of the time from `start` to `end` that had live estimates."""
        start, end = max(start, self._start or start), min(end, self._end or end)
        values = np.array(
            [np.isfinite([step.kva, *step.volts]), [step.kva, *step.volts], [0, *step.sd], [0, *step.dead]]
        )
        if end > start and share and step.dead.any():
            dead = frozenset(column - 1 for column, part in zip(columns, step.dead, strict=True) if part)
            self._cuts.append(Interruption(start, end, float(step.dead.max()) * (end - start) * share, dead))
            self._cuts[-2:] = joined(self._cuts[-2:])
        for interval in range(int(start // TEN_MINUTES), math.ceil(end / TEN_MINUTES) if end > start else 0):
            seconds = min(end, (interval + 1) * TEN_MINUTES) - max(start, interval * TEN_MINUTES)
            sums = self._sums.get(interval, np.zeros((len(values), 0)))
            if sums.shape[1] <= len(self._columns):
                sums = self._sums[interval] = np.pad(sums, ((0, 0), (0, len(self._columns) + 1 - sums.shape[1])))
            sums[:, [0, *columns]] += np.nan_to_num(values) * seconds * share
        if self._start is None and len(self._sums) > 3 * self._span + 10:
            self._sums = {key: self._sums[key] for key in self._candidates()[-self._span :]}

    def _candidates(self) -> list[int]:
        """The intervals that may end the period. Those in the future come from a wrong clock, unless all do."""
        intervals = sorted(self._sums)
        return intervals if self._end else [key for key in intervals if key <= self._latest] or intervals

    def means(self, source: object) -> Means:
        if not self._sums:
            raise InputError(f"{source}: there are no estimates in that period. Check --from and --to.")
        stop = math.ceil(self._end / TEN_MINUTES) if self._end else self._candidates()[-1] + 1
        first = int(self._start // TEN_MINUTES) if self._start else max(stop - self._span, min(self._sums))
        if not 0 < stop - first <= 144 * 800:
            raise InputError(
                f"{source}: {iso(first * TEN_MINUTES)} to {iso(stop * TEN_MINUTES)} cannot be reported. "
                "Give --from and --to within two years."
            )
        total = np.zeros((4, stop - first, len(self._columns) + 1))
        for interval, sums in self._sums.items():
            if first <= interval < stop:
                total[:, interval - first, : sums.shape[1]] = sums
        seconds, volts, sd, dead = total
        dead[:, 0] = dead[:, 1:].all(axis=1)
        volts, sd = (volts, sd) / np.where((seconds >= TEN_MINUTES / 2 - 1e-6) & (dead == 0), seconds, np.nan)
        cuts = [cut for cut in joined(self._cuts) if first < cut.end / TEN_MINUTES and cut.start / TEN_MINUTES < stop]
        return Means(first * TEN_MINUTES, list(self._columns), volts[:, 1:], sd[:, 1:], volts[:, 0], dead[:, 1:], cuts)


def add_records(averager: Averager, records: Iterable[EstimateMessage]) -> None:
    for record in records:
        start, end, points = record.start.timestamp(), record.time.timestamp(), record.voltages
        if "clock-unset" not in record.quality.flags and end > start:
            columns = averager.columns((point.bus, point.phase) for point in points)
            lowest, volts, highest, sd = np.array([(p.lowest, p.mean, p.highest, p.sd) for p in points]).T
            # A record has only its range and mean, so the time at 0 V is what takes the mean below the highest.
            dead = (lowest == 0) * np.maximum(1 - volts / np.maximum(highest, 1e-9), 1 / max(record.readings, 1))
            share = trusted(record) * record.valid_seconds / (end - start)
            averager.add(start, end, share, columns, Estimates(volts, sd, dead, record.mean_kva))


def add_estimates(averager: Averager, path: Path, dialect: Dialect) -> None:
    """Each step of a replay stands until the next one, but no longer than the usual interval between steps."""
    needed = ("time", "bus", "phase", "voltage", "voltagesd")

    def is_header(cells: list[str]) -> bool:
        return all(find_column(cells, [name]) is not None for name in needed)

    table = Table(file_source(path), dialect, is_header, "the columns of a replay's estimates.csv")
    time_at, bus_at, *numeric = (table.column([name]) or 0 for name in needed)
    quality_at, kva_at = table.column(["quality"]), table.column(["kva"])
    table.settle_decimal(numeric)
    clock, rows = TimeReader(table, [time_at], dialect.zone or UTC), array("d")
    for line, cells in table.rows():
        phase, volts, sd = table.numbers(line, cells, numeric)
        if phase not in EVERY_PHASE:
            raise table.fault(
                line, "the phase must be 1, 2, 3, 12, 23 or 31. Make the file again with: feederlens replay"
            )
        stale = quality_at is not None and cells[quality_at].startswith("stale")
        kva = table.numbers(line, cells, [kva_at])[0] if kva_at is not None and cells[kva_at] else math.nan
        (column,) = averager.columns([(plain(cells[bus_at]), int(phase))])
        rows.extend((clock.read(line, cells), column, math.nan if stale else volts, sd, math.nan if stale else kva))
    if not rows:
        return
    data = np.frombuffer(rows).reshape(-1, 5)
    data = data[np.argsort(data[:, 0], kind="stable")]
    times, firsts = np.unique(data[:, 0], return_index=True)
    usual = min(float(np.median(np.diff(times))), LONGEST_HOLD) if len(times) > 1 else 60.0
    holds = np.append(np.diff(times), usual)
    for time, hold, step in zip(
        times, np.where(holds < 1.5 * usual, holds, usual), np.split(data, firsts[1:]), strict=True
    ):
        kva = float(np.nansum(step[:, 4])) if np.isfinite(step[:, 4]).any() else math.nan
        _, columns, voltages, sds, _ = step.T
        averager.add(
            time, time + hold, 1, columns.astype(int).tolist(), Estimates(voltages, sds, 1.0 * (voltages == 0), kva)
        )
