"""A table of measurements over time: what readings.csv and sensors.csv have in common."""

from collections.abc import Iterator, Sequence
from datetime import UTC
from pathlib import Path

import numpy as np

from agent.arrays import Mask, Reals
from agent.errors import InputError, some
from agent.files import words
from agent.files.cells import key
from agent.files.channels import UNITS, Named
from agent.files.columns import Column, columns_of, concerned, find_timing, in_doubt
from agent.files.header import IsHeader, above_times
from agent.files.ondisk import by_time
from agent.files.table import Block, open_table
from agent.files.text import Dialect
from agent.files.times import RepeatedHour, TimeReader
from agent.files.zones import find_zone_of
from agent.measurements.series import Sliced
from agent.moments import iso

MOST_BYTES = 512 * 2**20


class Recording:
    def __init__(
        self, path: Path, dialect: Dialect, is_header: IsHeader, wanted: str, time: Sequence[str] = ()
    ) -> None:
        """`time` names the columns of the time, where the user has."""
        self.table = table = open_table(path, dialect, above_times(is_header), wanted, MOST_BYTES)
        columns = columns_of(table)
        timing = find_timing(table, columns, table.matching(time), "the heading time")
        self._clock = TimeReader(table, timing.layout(), find_zone_of(table, timing.time[-1].heading, UTC))
        self.columns = [column for column in columns if column not in timing.columns]
        self.notes: list[str] = []

    def scale(self, column: Column, named: Named, power_unit: str | None = None) -> float | None:
        """What takes a column to volts, amperes, watts or var. None where nothing states its unit."""
        kind = named.channel[0]
        if words.states_a_factor(column.heading):
            raise in_doubt(self.table, f"the column {column} states a factor", "Export its values without one")
        if named.unit and named.scale is None:
            remedy = f"Export it in {some(UNITS[kind], 3)}, or give --ignore-column {column}"
            raise in_doubt(self.table, f"the column {column} is in {named.unit}, which does not fit it", remedy)
        if named.scale or kind not in "pq":
            return named.scale
        if power_unit:
            return UNITS["p"][power_unit.lower()]
        stated = words.units_in_title(self.table.title)
        scales = {UNITS["q"][unit] for unit in stated if unit in UNITS["q"]}
        if len(scales) > 1:
            raise in_doubt(self.table, "the title names several units", "Put the unit in each heading: p1 (kW)")
        return next(iter(scales), None)

    def read(self, used: Sequence[Column]) -> Sliced:
        """Rows in the order of time: the time, and then the numbers of these columns."""
        others = [column for column in self.columns if column not in used]
        quality = [column for column in others if words.is_quality(column.heading)]
        self._refuse_what_changes_the_meaning(others)
        if unused := [column.heading or str(column) for column in others if column not in quality]:
            self.notes.append(f"{self.table.source.name}: not using the columns {some(unused)}")
        self.table.expect_numbers([column.index for column in used])
        return by_time(self._parts(used, quality), 1 + len(used), self._merged)

    def _refuse_what_changes_the_meaning(self, others: Sequence[Column]) -> None:
        in_title = [Column(0, name, [fact]) for name, fact in self.table.facts if words.is_multiplier(name)]
        for column in [*others, *in_title]:
            heading, cells = column.heading, column.cells
            if words.is_multiplier(heading) and set(cells) - {"1", "1.0", "1,0", "1:1"}:
                what = "a multiplier"
            elif cells and (key(heading) in words.UNIT_HEADINGS or words.is_direction(heading)):
                what = "a unit or a direction"
            elif key(heading) in words.METERS and 1 < len(set(column.first_cells)) < len(column.first_cells):
                what = "more than one meter"  # and not the row's number
            else:
                continue
            remedy = f"Export one meter's final values; or, if it changes nothing, give --ignore-column {column}"
            raise in_doubt(self.table, f"{column} may give {what}, which is not applied here", remedy)

    def _parts(self, used: Sequence[Column], quality: Sequence[Column]) -> Iterator[Reals]:
        repeated, unknown, bad = RepeatedHour(), dict[str, None](), 0
        for block in self.table.blocks():
            times = self._clock.read(block)
            self._clock.refuse_skipped(block, np.isnan(times.first))
            rows = np.column_stack([repeated.settled(times), *(self.table.numbers_in(block, c.index) for c in used)])
            missing = np.zeros((len(rows), len(used)), bool)
            for column in quality:
                missing |= np.outer(_marked_missing(block, column, unknown), concerned(column, quality, used))
            rows[:, 1:][missing], bad = np.nan, bad + int(missing.any(axis=1).sum())
            yield rows
        name = self.table.source.name
        self.notes += [f"{name}: values in {bad} rows are left out, by their {some(quality)}"] * bool(bad)
        self.notes += [f"{name}: rows are taken as good whose quality is {some(unknown)}"] * bool(unknown)

    def _merged(self, rows: Reals) -> Reals:
        """Rows of one time are merged, as long as they agree."""
        firsts = np.flatnonzero(np.diff(rows[:, 0], prepend=-np.inf))
        if len(firsts) == len(rows):
            return rows
        highest, lowest = np.fmax.reduceat(rows, firsts), np.fmin.reduceat(rows, firsts)
        for time in highest[(highest > lowest).any(axis=1), 0][:1]:
            raise InputError(
                f"{self.table.source.name}: two rows for {iso(time)} differ. "
                "If the file is in local time across a clock change, give --timezone; otherwise remove one."
            )
        return np.asarray(highest)


def _marked_missing(block: Block, column: Column, unknown: dict[str, None]) -> Mask:
    """Words that are not known are added to `unknown`."""
    ranks = {cell: words.rank_of(column.heading, cell) for cell in set(block.columns[column.index])}
    if len(unknown) < 20:
        unknown |= dict.fromkeys(sorted(repr(cell[:30]) for cell, rank in ranks.items() if rank is None))
    return np.array([ranks[cell] == words.MISSING for cell in block.columns[column.index]])
