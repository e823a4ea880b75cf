"""What a table's first rows show of each column, and which columns hold its times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError
from agent.files.cells import find_column, is_blank, is_number, key, plain
from agent.files.table import Block, Table
from agent.files.time_formats import AT_MIDNIGHT, RANGE, time_kind, zone_in
from agent.files.times import TimeColumns, TimeReader, Zone
from agent.files.words import END_STEMS, ENDS, has_word, words_in

STAMPS = ("timestamp", "datetime", "isodatetime", "timeutc", "timestamputc", "datetimeutc", "utc", "localtime", "ts")
STARTS = ("start", "starttime", "intervalstart", "periodstart", "from", "readingtime", "datumtijd", "zeitstempel")
DATES = ("vandatum", "fromdate", "dudate", "startdate", "date", "datum", "day")
CLOCKS = ("vantijdstip", "fromtime", "deheure", "starttime", "time", "tijd", "zeit", "uhrzeit")
END_STAMPS = ("end", "endtime", "intervalend", "periodend", "intervalending", "to")
HOURS = {"hour", "hr", "he", "hora", "heure", "stunde", "uur", "ora"}
PERIODS = {"period", "periodo", "periode", "interval", "slot", "hh", "sp"}
ZONE_HEADINGS = ("timezone", "tz", "utcoffset", "zeitzone", "tijdzone", "fuseauhoraire")
SAMPLED = 300  # different cells of each column
SAMPLED_FOR_KIND = 9  # of those
MOST_COLUMNS_SHOWN = 20
MOST_PERIODS_A_DAY = 300  # five minutes each, on the day when the clocks go back
LONGEST_MONTH = 31 * 86_400  # seconds


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    heading: str
    first_cells: Sequence[str]

    def __str__(self) -> str:
        return repr(self.heading or f"#{self.index + 1}")

    @cached_property
    def cells(self) -> list[str]:
        """Some different ones that are not blank."""
        different = list(dict.fromkeys(self.first_cells))
        return [plain(cell) for cell in different[:SAMPLED] if not is_blank(cell)]

    @cached_property
    def kind(self) -> str:
        """What most of its first cells are: a number, stamp, date, clock or text; or empty."""
        kinds = [_kind_of_cell(cell) for cell in self.cells[:SAMPLED_FOR_KIND]]
        kind = max(kinds, key=kinds.count, default="empty")
        if kind == "date" and "stamp" in kinds:  # some programs leave the time out at midnight
            return "stamp"
        return kind

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "empty")

    @property
    def has_digits(self) -> bool:
        return any(character.isdigit() for cell in self.cells for character in cell)

    def has_values_in(self, rows: Sequence[int]) -> bool:
        """Whether, in these of its first rows, it is never blank or zero."""
        return all(re.search("[1-9]", self.first_cells[row]) for row in rows)

    def moves_in(self, rows: Sequence[int]) -> bool:
        """Whether, in these of its first rows, it changes more often than not."""
        changes = sum(self.first_cells[one] != self.first_cells[other] for one, other in pairwise(rows))
        return 2 * changes >= len(rows)

    @property
    def is_dates(self) -> bool:
        """A spreadsheet writes a date with its midnight."""
        return self.kind == "date" or (self.kind == "stamp" and all(map(AT_MIDNIGHT.search, self.cells)))


def _kind_of_cell(cell: str) -> str:
    if kind := time_kind(cell):
        return kind
    return "number" if is_number(cell) else "text"


def columns_of(table: Table) -> list[Column]:
    """Without those that have neither a heading nor a value, and those that the user says to ignore."""
    ignored = table.matching(table.dialect.ignored)
    block = table.first_block()
    found = [Column(k, heading, block.columns[k]) for k, heading in enumerate(table.header) if k not in ignored]
    return [column for column in found if column.heading or column.cells]


def in_doubt(table: Table, cause: str, remedy: str) -> InputError:
    """An error that shows the columns."""
    columns = columns_of(table)
    lines = [f"{table.source.name}: {cause}. Its columns are:"]
    for column in columns[:MOST_COLUMNS_SHOWN]:
        examples = " | ".join(cell[:30] for cell in column.cells[:2])
        lines.append(f"  #{column.index + 1} {column.heading[:60]!r}: {examples}")
    if len(columns) > MOST_COLUMNS_SHOWN:
        lines.append(f"  ... and {len(columns) - MOST_COLUMNS_SHOWN} more")
    lines.append(f"{remedy}.")
    return InputError("\n".join(lines))


def known_time_columns(header: Sequence[str]) -> list[int]:
    """By the usual headings: one column of time stamps, or one of dates and one of times of day."""
    date = find_column(header, DATES)
    clock = find_column(header, CLOCKS)
    if date is not None and clock is not None:
        return [date, clock]
    stamp = find_column(header, (*STAMPS, *STARTS, *CLOCKS, *DATES, *END_STAMPS))
    return [] if stamp is None else [stamp]


def says_end(text: str) -> bool:
    by_word = not ENDS.isdisjoint(words_in(text)) or has_word(text, END_STEMS)
    return by_word or key(text) in END_STAMPS or key(text).endswith(("endtime", "enddate"))


class Timing(NamedTuple):
    time: list[Column]  # stamps; or dates, and then times of day or numbered periods
    end: list[Column]  # the same for the intervals' ends, where there are both
    zone: Column | None

    @property
    def columns(self) -> list[Column]:
        columns = [*self.time, *self.end]
        if self.zone:
            columns.append(self.zone)
        return columns

    def layout(self, *, of_ends: bool = False) -> TimeColumns:
        own = self.end if of_ends else self.time
        zone_column = self.zone.index if self.zone else None
        return TimeColumns([column.index for column in own], zone_column, ends=of_ends, ranges=_has_ranges(own[-1]))


def _has_ranges(column: Column) -> bool:
    """Whether 00:00-00:15 is from and to. Otherwise its tail is an offset from UTC, which has two values at most."""
    matches = map(RANGE.fullmatch, column.cells)
    tails = {found[3] for found in matches if found}
    each_has_its_own = len(tails) == len(column.cells)
    return len(tails) > 2 or (len(tails) == 2 and each_has_its_own)


def find_timing(table: Table, columns: Sequence[Column], named: Sequence[int], flag: str) -> Timing:
    """`named` are the columns of the time, if the user has said. `flag` is the way to say it."""
    zone = next(filter(_is_zone, columns), None)
    moments = _moments(columns)
    indices = named or known_time_columns(table.header)
    headed = [column for index in indices for column in columns if column.index == index]
    time = headed
    if not named:
        time = _by_heading(headed, moments, columns) or _by_content(table, moments)
    if not time or (time != headed and _has_another_date(time, moments, columns)):
        raise in_doubt(table, "it is not clear which column has the time", f"Name it with {flag}")
    others = [moment for moment in moments if moment[-1] is not time[-1]]
    if says_end(time[-1].heading) and not named:  # a start is the plainer of the two
        for start in others:
            if _follows(table, start, time):
                return Timing(start, time, zone)
        return Timing(time, [], zone)
    for end in others:
        if (says_end(end[-1].heading) or not headed) and _follows(table, time, end):
            return Timing(time, end, zone)
    return Timing(time, [], zone)


def _is_zone(column: Column) -> bool:
    by_content = column.kind == "text" and key(column.heading) == "zone" and all(map(zone_in, column.cells))
    return bool(column.cells) and (key(column.heading) in ZONE_HEADINGS or by_content)


def _by_heading(headed: list[Column], moments: Sequence[list[Column]], columns: Sequence[Column]) -> list[Column]:
    if not headed:
        return []
    if headed in moments or (len(headed) == 2 and headed[0].is_dates and headed[1].kind == "clock"):
        return headed
    if own := [moment for moment in moments if headed[-1] in moment]:
        return own[0]
    if len(headed) == 1 and all(len(cell) == 8 and cell.isdecimal() for cell in headed[0].cells):  # as 20260114
        return headed + _periods(columns)[:1]
    return headed if headed[0].kind == "number" or not moments else []


def _by_content(table: Table, moments: Sequence[list[Column]]) -> list[Column]:
    """The only time there is, or the only one that has an end."""
    if len(moments) == 1:
        return moments[0]
    starts = [start for start in moments if any(_follows(table, start, end) for end in moments)]
    return starts[0] if len(starts) == 1 else []


def _has_another_date(time: list[Column], moments: Sequence[list[Column]], columns: Sequence[Column]) -> bool:
    """One that the time of day could as well go with."""
    if len(time) != 2:
        return False
    chosen = time[0].cells
    spare = [column for column in columns if column.is_dates and not any(column in moment for moment in moments)]
    return any(len(column.cells) >= len(chosen) and column.cells != chosen for column in spare)


def _periods(columns: Sequence[Column]) -> list[Column]:
    """Those that number the intervals of a day."""
    return [column for column in columns if _numbers_periods(column)]


def _numbers_periods(column: Column) -> bool:
    said = words_in(column.heading)
    if (HOURS | PERIODS).isdisjoint(said):
        return False
    if not column.cells or not all(cell.isdecimal() for cell in column.cells):
        return False
    if max(map(int, column.cells)) > MOST_PERIODS_A_DAY:
        return False
    # One value throughout, under "interval", is its length.
    return len(column.cells) > 1 or not HOURS.isdisjoint(said)


def _moments(columns: Sequence[Column]) -> list[list[Column]]:
    """Each way to get a time from the columns. A time of day goes with the nearest date before it."""
    dates = [column for column in columns if column.is_dates]
    clocks = [column for column in columns if column.kind == "clock"] or _periods(columns)[:1]
    moments = [[column] for column in columns if column.kind == "stamp" and not column.is_dates]
    if dates:
        for clock in clocks:
            before = [date for date in dates if date.index < clock.index]
            moments.append([before[-1] if before else dates[0], clock])
    return moments or [[date] for date in dates]


def _follows(table: Table, start: list[Column], end: list[Column]) -> bool:
    """Whether most of the first rows' ends lie after their starts, and no later than the next start."""
    if start[-1] is end[-1] or start[-1].kind != end[-1].kind or start[-1].kind == "number":
        return False
    first = table.first_block()
    block = Block(first.lines[:SAMPLED], [cells[:SAMPLED] for cells in first.columns])
    try:
        starts = _times_in(table, block, start)
        ends = _times_in(table, block, end)
    except InputError:
        return False
    spacing = np.diff(np.unique(starts))
    longest = float(np.median(spacing)) if len(spacing) else LONGEST_MONTH
    return bool(((ends > starts) & (ends - starts <= longest)).mean() >= 0.5)


def _times_in(table: Table, block: Block, moment: list[Column]) -> Reals:
    layout = TimeColumns([column.index for column in moment])
    return TimeReader(table, layout, Zone(UTC), likely_order="dmy").read(block).first


def concerned(quality: Column, every: Sequence[Column], values: Sequence[Column]) -> list[bool]:
    """Which values a column about quality is about: all; or, if each follows its own value, that one."""
    before = {column.index - 1 for column in every}
    if len(every) > 1 and before <= {column.index for column in values}:
        return [column.index == quality.index - 1 for column in values]
    return [True for _ in values]
