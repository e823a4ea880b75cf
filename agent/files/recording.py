"""A table of measurements over time: what readings.csv and sensors.csv have in common."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC
from pathlib import Path

import numpy as np

from agent.arrays import Mask, Reals
from agent.errors import InputError, some
from agent.files import words
from agent.files.cells import is_blank, key, likely_number, plain
from agent.files.channels import CHANNEL_UNITS, Named
from agent.files.columns import Column, columns_of, concerned, find_timing, in_doubt
from agent.files.header import IsHeader, above_times
from agent.files.ondisk import by_time
from agent.files.steadiness import Survey
from agent.files.table import Block, open_table
from agent.files.text import Dialect
from agent.files.times import RepeatedHour, TimeReader, find_zone_of
from agent.measurements.series import Sliced
from agent.moments import iso

MOST_RECORDING_BYTES = 512 * 2**20
#: Amperes and watts on one phase: twice what a CT's secondary of 5 A gives at 250 V.
MOST_ON_A_SECONDARY = {"i": 10.0, "p": 2500.0}
MOST_UNKNOWN_QUALITIES = 20  # words that are kept for the note


class Recording:
    def __init__(
        self,
        path: Path,
        dialect: Dialect,
        is_header: IsHeader,
        wanted: str,
        *,
        time: Sequence[str] = (),
        power_unit: str | None = None,
    ) -> None:
        """`time` names the columns of the time, where the user has. `power_unit` is for headings that have none."""
        table = open_table(path, dialect, above_times(is_header), wanted, most_bytes=MOST_RECORDING_BYTES)
        self.table = table
        columns = columns_of(table)
        timing = find_timing(table, columns, table.matching(time), "the heading time")
        self._clock = TimeReader(table, timing.layout(), find_zone_of(table, timing.time[-1].heading, UTC))
        self.columns = [column for column in columns if column not in timing.columns]
        self.notes: list[str] = []
        self.survey = Survey(table)
        self._power_unit = power_unit

    def scale(self, column: Column, named: Named) -> float | None:
        """What takes a column to volts, amperes, watts or var. None where nothing states its unit."""
        kind = named.channel[0]
        if words.states_a_factor(column.heading):
            raise in_doubt(self.table, f"the column {column} states a factor", "Export its values without one")
        if named.unit and named.scale is None:
            remedy = f"Export it in {some(CHANNEL_UNITS[kind], most=3)}, or give --ignore-column {column}"
            raise in_doubt(self.table, f"the column {column} is in {named.unit}, which does not fit it", remedy)
        if named.scale or kind not in "pq":
            return named.scale
        if self._power_unit:
            return CHANNEL_UNITS["p"][self._power_unit.lower()]
        stated = words.units_in_title(self.table.title)
        scales = {CHANNEL_UNITS["q"][unit] for unit in stated if unit in CHANNEL_UNITS["q"]}
        if len(scales) > 1:
            raise in_doubt(self.table, "the title names several units", "Put the unit in each heading: p1 (kW)")
        return next(iter(scales), None)

    def read(self, channels: Mapping[Column, Named]) -> Sliced:
        """Rows in the order of time: the time, and then the numbers of these columns."""
        used = list(channels)
        others = [column for column in self.columns if column not in channels]
        quality = [column for column in others if self._is_quality(column)]
        self._refuse_what_changes_the_meaning(others, channels)
        if unused := [column.heading or str(column) for column in others if column not in quality]:
            self.notes.append(f"{self.table.source.name}: not using the columns {some(unused)}")
        self.table.expect_numbers([column.index for column in used])
        return by_time(self._parts(used, quality), 1 + len(used), self._merged)

    def _is_quality(self, column: Column) -> bool:
        """One such as "GPS status" that never changes is not about the rows. Any other may say that all are bad."""
        if not words.is_quality(column.heading):
            return False
        return not (words.is_of_an_accessory(column.heading) and self.survey.of(column).is_constant)

    def _refuse_what_changes_the_meaning(self, others: Sequence[Column], channels: Mapping[Column, Named]) -> None:
        in_title = [Column(0, name, [fact]) for name, fact in self.table.facts if words.is_multiplier(name)]
        for column in [*others, *in_title]:
            if words.is_multiplier(column.heading) and self._may_multiply(column, channels):
                what = "a multiplier"
            elif self._gives_another_unit(column, channels) or self._may_turn_the_sign(column):
                what = "a unit or a direction"
            elif self._names_several_meters(column):
                what = "more than one meter"
            else:
                continue
            remedy = f"Export one meter's final values; or, if it changes nothing, give --ignore-column {column}"
            raise in_doubt(self.table, f"{column} may give {what}, which is not applied here", remedy)

    def _cells(self, column: Column) -> set[str]:
        """Its different ones in the whole file, without the blank ones."""
        if column not in self.columns:  # of the title
            return set(column.cells)
        cells = {cell for block in self.table.blocks() for cell in block.columns[column.index]}
        return {plain(cell) for cell in cells if not is_blank(cell)}

    def _may_multiply(self, column: Column, channels: Mapping[Column, Named]) -> bool:
        """Not if it is 1; nor if it is a CT's ratio, and the values are more than a CT's secondary gives."""
        factors = [cell for cell in self._cells(column) if re.search(r"\d", cell)]
        if all(likely_number(factor) == 1 or factor in ("1:1", "1/1") for factor in factors):
            return False
        if "ct" not in words.words_in(column.heading) and not key(column.heading).startswith("ct"):
            return True
        for used, named in channels.items():
            kind = named.channel[0]
            is_of_a_phase = len(named.channel) > 1
            if kind not in MOST_ON_A_SECONDARY or not is_of_a_phase:
                continue
            size = np.abs(self.table.numbers_in(self.table.first_block(), used.index, lenient=True))
            is_primary = size * (self.scale(used, named) or 1) > MOST_ON_A_SECONDARY[kind]
            if is_primary.mean() > 0.5:
                return False
        return True

    def _gives_another_unit(self, column: Column, channels: Mapping[Column, Named]) -> bool:
        """Than the one in which the values are read. A cell that is no unit is an address, or a name."""
        if key(column.heading) not in words.UNIT_HEADINGS:
            return False
        units = {words.as_unit(word) for cell in self._cells(column) for word in re.split(r"[\s/,;]+", cell)}
        for used, named in channels.items():
            scales = CHANNEL_UNITS[named.channel[0]]
            scale = self.scale(used, named) or 1
            if any(scales[unit] != scale for unit in units if unit in scales):
                return True
        return any(unit and unit.endswith("h") for unit in units)

    def _may_turn_the_sign(self, column: Column) -> bool:
        """Not if it says import throughout, or gives one channel's or register's number."""
        if not words.is_direction(column.heading) or words.is_bearing(column.heading, column.cells):
            return False
        cells = self._cells(column)
        said = {words.direction_in(cell) for cell in cells}
        if key(column.heading) in ("channel", "register", "registre", "suffix") and said == {None}:
            return len(cells) > 1
        return not (said <= {"import", "net"} or set(map(key, cells)) == {"forward"})

    def _names_several_meters(self, column: Column) -> bool:
        """A row's number does not, nor does a meter that takes over from another."""
        is_address = key(column.heading) in words.UNIT_HEADINGS
        if key(column.heading) not in words.METERS and not is_address:
            return False
        if not 1 < len(set(column.first_cells)) < len(column.first_cells):
            return False
        steps = np.diff(self._clock.read(self.table.first_block()).first)
        is_in_order = (steps > 0).all() or (steps < 0).all()
        return not (is_in_order and self.survey.of(column).is_steady)

    def _parts(self, used: Sequence[Column], quality: Sequence[Column]) -> Iterator[Reals]:
        repeated = RepeatedHour()
        unknown = dict[str, None]()
        bad = 0
        for block in self.table.blocks():
            times = self._clock.read(block)
            self._clock.refuse_skipped(block, np.isnan(times.first))
            settled = repeated.settled(times)
            numbers = [self.table.numbers_in(block, column.index) for column in used]
            rows = np.column_stack([settled, *numbers])
            missing = np.zeros((len(rows), len(used)), bool)
            for column in quality:
                missing |= np.outer(_marked_missing(block, column, unknown), concerned(column, quality, used))
            rows[:, 1:][missing] = np.nan
            bad += int(missing.any(axis=1).sum())
            yield rows
        name = self.table.source.name
        if bad:
            self.notes.append(f"{name}: values in {bad} rows are left out, by their {some(quality)}")
        if unknown:
            self.notes.append(f"{name}: rows are taken as good whose quality is {some(unknown)}")

    def _merged(self, rows: Reals) -> Reals:
        """Rows of one time are merged, as long as they agree."""
        firsts = np.flatnonzero(np.diff(rows[:, 0], prepend=-np.inf))
        if len(firsts) == len(rows):
            return rows
        highest = np.fmax.reduceat(rows, firsts)
        lowest = np.fmin.reduceat(rows, firsts)
        disagreeing = highest[(highest > lowest).any(axis=1), 0]
        if len(disagreeing):
            raise InputError(
                f"{self.table.source.name}: two rows for {iso(disagreeing[0])} differ. "
                "If the file is in local time across a clock change, give --timezone; otherwise remove one."
            )
        return np.asarray(highest)


def _marked_missing(block: Block, column: Column, unknown: dict[str, None]) -> Mask:
    """Words that are not known are added to `unknown`."""
    ranks = {cell: words.rank_of(column.heading, cell) for cell in set(block.columns[column.index])}
    if len(unknown) < MOST_UNKNOWN_QUALITIES:
        unknown |= dict.fromkeys(sorted(repr(cell[:30]) for cell, rank in ranks.items() if rank is None))
    return np.array([ranks[cell] == words.MISSING for cell in block.columns[column.index]])
