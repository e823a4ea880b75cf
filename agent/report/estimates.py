"""Estimates from a file: a replay's output, or what `export estimates` writes."""

import math
from collections.abc import Iterable, Sequence
from datetime import UTC
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.files.cells import find_column, plain
from agent.files.header import by_headings
from agent.files.table import Block, Table, open_table
from agent.files.text import Dialect
from agent.files.times import TimeColumns, TimeReader, Zone
from agent.monitoring.records import share_without_supply
from agent.network.supply import EVERY_PHASE, conductors_of
from agent.quality import Flag
from agent.report.means import Averager, Estimates

LONGEST_HOLD = 1800.0  # seconds that one estimate may stand for
HOLD_OF_SINGLE_STEP = 60.0  # seconds
LONGEST_JITTER = 1.5  # times the usual interval; a longer one between two steps is a gap
_OF_REPLAY = ("time", "bus", "phase", "voltage", "voltagesd")
_OF_EXPORT = ("start", "time", "bus", "phase", "lowest", "mean", "highest", "voltagesd", "validseconds")


def _has(cells: list[str], names: Sequence[str]) -> bool:
    return all(find_column(cells, [name]) is not None for name in names)


def add_estimates(averager: Averager, path: Path, dialect: Dialect) -> None:
    find = by_headings(lambda cells: _has(cells, _OF_REPLAY) or _has(cells, _OF_EXPORT))
    table = open_table(path, dialect, find, "the columns that `replay` or `export estimates` writes")
    columns = _Columns(table, averager)
    if _has(table.header, _OF_REPLAY):
        _add_steps(averager, columns)
    else:
        _add_exported(averager, columns)


class _Columns:
    """A table's columns by their names."""

    def __init__(self, table: Table, averager: Averager) -> None:
        self.table = table
        self._averager = averager
        self._phases: dict[int, int] = {}  # by the averager's column
        zone = table.dialect.zone or UTC
        at = {name: table.column([name]) or 0 for name in ("start", "time")}
        self._clocks = {name: TimeReader(table, TimeColumns([k]), Zone(zone)) for name, k in at.items()}
        numeric = [table.column([name]) for name in ("voltage", "mean", "voltagesd")]
        table.expect_numbers([column for column in numeric if column is not None])

    def times(self, block: Block, name: str) -> Reals:
        times = self._clocks[name].read(block).first
        self._clocks[name].refuse_skipped(block, np.isnan(times))
        return times

    def numbers(self, block: Block, name: str) -> Reals:
        column = self.table.column([name])
        return np.full(len(block.lines), np.nan) if column is None else self.table.numbers_in(block, column)

    def texts(self, block: Block, name: str) -> Sequence[str]:
        column = self.table.column([name])
        return [""] * len(block.lines) if column is None else block.columns[column]

    def points(self, block: Block) -> list[int]:
        """Each row's column in the averager."""
        phases = self.numbers(block, "phase")
        wrong = np.flatnonzero(~np.isin(phases, EVERY_PHASE))
        if len(wrong):
            line = block.lines[wrong[0]]
            raise self.table.fault(line, "the phase must be 1, 2, 3, 12, 23 or 31. Make the file again.")
        whole_phases = phases.astype(int).tolist()
        buses = map(plain, self.texts(block, "bus"))
        columns = self._averager.columns(zip(buses, whole_phases, strict=True))
        self._phases.update(zip(columns, whole_phases, strict=True))
        return columns

    def by_conductor(self, points: Reals, kva: Reals) -> list[float]:
        """The busbar's rows have the load. Without a neutral, that of conductor 1 stands at phase 12, and so on."""
        given = np.isfinite(kva)
        known = {}
        for point, load in zip(points[given], kva[given].tolist(), strict=True):
            conductor = conductors_of(self._phases[int(point)])[0]
            known[conductor] = load
        return [known.get(conductor, math.nan) for conductor in (1, 2, 3)]


def _group_by_time(blocks: Iterable[Reals]) -> list[Reals]:
    """The rows of each time, in its order. The time is in the first column."""
    parts = list(blocks)
    if not parts:
        return []
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)


def _add_steps(averager: Averager, columns: _Columns) -> None:
    """Each step of a replay stands until the next one, but no longer than the usual interval between steps."""

    def rows(block: Block) -> Reals:
        live = [math.nan if quality.startswith("stale") else 1.0 for quality in columns.texts(block, "quality")]
        volts = columns.numbers(block, "voltage")
        sd = columns.numbers(block, "voltagesd")
        kva = columns.numbers(block, "kva")
        return np.column_stack([columns.times(block, "time"), columns.points(block), volts * live, sd, kva * live])

    steps = _group_by_time(map(rows, columns.table.blocks()))
    gaps = np.diff([step[0, 0] for step in steps])
    usual = min(float(np.median(gaps)), LONGEST_HOLD) if len(gaps) else HOLD_OF_SINGLE_STEP
    holds = np.where(gaps < LONGEST_JITTER * usual, gaps, usual).tolist()
    holds.append(usual)  # the last step has none after it
    for step, hold in zip(steps, holds, strict=False):
        times, points, volts, sd, kva = step.T
        dead = np.where(volts == 0, 1.0, 0.0)
        total = float(np.nansum(kva)) if np.isfinite(kva).any() else math.nan
        estimates = Estimates(volts, sd, dead, total, columns.by_conductor(points, kva))
        averager.add(times[0], times[0] + hold, 1, points.astype(int).tolist(), estimates)


class _Record(NamedTuple):
    """Each field has a value for each point. From `lowest` on, they are named as the file's columns are."""

    start: Reals
    end: Reals
    point: Reals
    trusted: Reals
    lowest: Reals
    mean: Reals
    highest: Reals
    voltagesd: Reals
    validseconds: Reals
    meankva: Reals
    readings: Reals
    kva: Reals


def _add_exported(averager: Averager, columns: _Columns) -> None:
    def rows(block: Block) -> Reals:
        trusted = [Flag.CLOCK_UNSET not in text for text in columns.texts(block, "quality")]
        times = (columns.times(block, name) for name in ("start", "time"))
        numbers = (columns.numbers(block, name) for name in _Record._fields[4:])
        return np.column_stack([*times, columns.points(block), trusted, *numbers])

    for group in _group_by_time(map(rows, columns.table.blocks())):
        record = _Record(*group.T)
        start = float(record.start[0])
        end = float(record.end[0])
        if end > start and record.trusted[0] and record.validseconds[0] >= 0:
            readings = float(record.readings[0]) if record.readings[0] > 0 else end - start
            dead = share_without_supply(record.lowest, record.mean, record.highest, readings)
            step = Estimates(
                record.mean,
                record.voltagesd,
                dead,
                float(record.meankva[0]),
                columns.by_conductor(record.point, record.kva),
            )
            share = record.validseconds[0] / (end - start)
            averager.add(start, end, share, record.point.astype(int).tolist(), step)
