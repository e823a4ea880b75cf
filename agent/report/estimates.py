"""Estimates from a file: a replay's output, or what `export estimates` writes."""

import math
from collections.abc import Iterator, Sequence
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
from agent.report.means import Averager, Estimates

LONGEST_HOLD = 1800.0  # seconds that one estimate may stand for
_OF_REPLAY = ("time", "bus", "phase", "voltage", "voltagesd")
_OF_EXPORT = ("start", "time", "bus", "phase", "lowest", "mean", "highest", "voltagesd", "validseconds")


def _has(cells: list[str], names: Sequence[str]) -> bool:
    return all(find_column(cells, [name]) is not None for name in names)


def add_estimates(averager: Averager, path: Path, dialect: Dialect) -> None:
    find = by_headings(lambda cells: _has(cells, _OF_REPLAY) or _has(cells, _OF_EXPORT))
    table = open_table(path, dialect, find, "the columns that `replay` or `export estimates` writes")
    (_add_steps if _has(table.header, _OF_REPLAY) else _add_exported)(averager, _Columns(table, averager))


class _Columns:
    """A table's columns by their names."""

    def __init__(self, table: Table, averager: Averager) -> None:
        self.table = table
        self._averager = averager
        self._phases: dict[int, int] = {}  # by the averager's column
        zone = table.dialect.zone or UTC
        at = {name: table.column([name]) or 0 for name in ("start", "time")}
        self._clocks = {name: TimeReader(table, TimeColumns([k]), Zone(zone)) for name, k in at.items()}
        table.expect_numbers(
            [k for name in ("voltage", "mean", "voltagesd") if (k := table.column([name])) is not None]
        )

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
        for row in np.flatnonzero(~np.isin(phases, EVERY_PHASE))[:1]:
            raise self.table.fault(block.lines[row], "the phase must be 1, 2, 3, 12, 23 or 31. Make the file again.")
        buses = map(plain, self.texts(block, "bus"))
        columns = self._averager.columns(zip(buses, phases.astype(int).tolist(), strict=True))
        self._phases.update(zip(columns, phases.astype(int).tolist(), strict=True))
        return columns

    def by_conductor(self, points: Reals, kva: Reals) -> list[float]:
        """The busbar's rows have the load. Without a neutral, that of conductor 1 stands at phase 12, and so on."""
        given = np.isfinite(kva)
        phases = (self._phases[int(point)] for point in points[given])
        known = dict(zip((conductors_of(phase)[0] for phase in phases), kva[given].tolist(), strict=True))
        return [known.get(conductor, math.nan) for conductor in (1, 2, 3)]


def _by_first_number(blocks: Iterator[Reals]) -> list[Reals]:
    """The rows that have the same first number, in its order."""
    if not (parts := [*blocks]):
        return []
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)


def _add_steps(averager: Averager, columns: _Columns) -> None:
    """Each step of a replay stands until the next one, but no longer than the usual interval between steps."""

    def rows(block: Block) -> Reals:
        live = [math.nan if quality.startswith("stale") else 1.0 for quality in columns.texts(block, "quality")]
        volts, sd, kva = (columns.numbers(block, name) for name in ("voltage", "voltagesd", "kva"))
        return np.column_stack([columns.times(block, "time"), columns.points(block), volts * live, sd, kva * live])

    steps = _by_first_number(map(rows, columns.table.blocks()))
    gaps = np.diff([step[0, 0] for step in steps])
    usual = min(float(np.median(gaps)), LONGEST_HOLD) if len(gaps) else 60.0
    for step, hold in zip(steps, [*np.where(gaps < 1.5 * usual, gaps, usual).tolist(), usual], strict=False):
        (time, *_), points, volts, sd, kva = step.T
        total = float(np.nansum(kva)) if np.isfinite(kva).any() else math.nan
        found = Estimates(volts, sd, 1.0 * (volts == 0), total, columns.by_conductor(points, kva))
        averager.add(time, time + hold, 1, points.astype(int).tolist(), found)


class _Record(NamedTuple):
    """Each field has a value for each point."""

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
        trusted = ["clock-unset" not in text for text in columns.texts(block, "quality")]
        times = (columns.times(block, name) for name in ("start", "time"))
        numbers = (columns.numbers(block, name) for name in _Record._fields[4:])
        return np.column_stack([*times, columns.points(block), trusted, *numbers])

    for record in (_Record(*rows.T) for rows in _by_first_number(map(rows, columns.table.blocks()))):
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
            averager.add(start, end, record.validseconds[0] / (end - start), record.point.astype(int).tolist(), step)
