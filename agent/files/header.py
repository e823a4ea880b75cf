"""Find a table's header among the first lines of a file, and its separator."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from agent.files.cells import is_blank, is_number, plain
from agent.files.time_formats import time_kind
from agent.files.words import as_unit

HEADER_WITHIN = 40  # lines
ROWS_THAT_SHOW_A_TABLE = 3
SEPARATORS = ",;\t|"
IsHeader = Callable[[list[str]], bool]


class Header(NamedTuple):
    cells: list[str]
    separator: str
    title: list[str]  # the lines above it
    skip: int  # the lines before the first row

    @property
    def facts(self) -> list[tuple[str, str]]:
        """What the title states, as `key: value` or in two cells; or as a row of keys above a row of values."""
        rows = [[plain(cell) for cell in split(line, self.separator)] for line in self.title]
        found = []
        for row, below in zip(rows, [*rows[1:], []], strict=False):
            filled = [cell for cell in row if cell]
            if len(filled) == 1:
                filled = [part.strip() for part in re.split(r"[:=]", filled[0].lstrip("# "), maxsplit=1)]
            if len(filled) == 2:
                found.append((filled[0].rstrip(":"), filled[1]))
            elif len(filled) > 2 and len(below) > 2:
                found += [pair for pair in zip(row, below, strict=False) if all(pair)]
        return found


Finder = Callable[[Sequence[str]], Header | None]


def split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def by_headings(is_header: IsHeader) -> Finder:
    """The first line that is a header under some separator."""

    def find(lines: Sequence[str]) -> Header | None:
        for number, line in enumerate(lines[:HEADER_WITHIN]):
            header = _widest_header(line, is_header)
            if header:
                cells, separator = header
                return _header_at(lines, number, cells, separator)
        return None

    return find


def _widest_header(line: str, is_header: IsHeader) -> tuple[list[str], str] | None:
    """The cells and the separator that make a line the header with the most columns."""
    splits = [(split(line, separator), separator) for separator in SEPARATORS]
    headers = [(cells, separator) for cells, separator in splits if is_header(cells)]
    return max(headers, key=lambda header: len(header[0]), default=None)


def _header_at(lines: Sequence[str], number: int, cells: list[str], separator: str) -> Header:
    header = Header([plain(cell) for cell in cells], separator, title=list(lines[:number]), skip=number + 1)
    return _with_units(header, lines)


def _with_units(header: Header, lines: Sequence[str]) -> Header:
    """A row of nothing but units under the header belongs to it."""
    for number, line in enumerate(lines[header.skip : header.skip + 3], header.skip):
        below = [plain(cell) for cell in split(line, header.separator)]
        if not any(below):
            continue
        if not _is_units(below):
            break
        cells = list(header.cells)
        for column, unit in enumerate(below[: len(cells)]):
            if as_unit(unit):
                cells[column] += f" ({unit.strip('()[]')})"
        return header._replace(cells=cells, skip=number + 1)
    return header


def _is_units(cells: list[str]) -> bool:
    """Under the time, it may say anything."""
    return (
        any(map(as_unit, cells))
        and not _has_date(cells)
        and all(as_unit(c) or is_blank(c) for c in cells[2:])
        and not any(map(is_number, cells))
    )


def _has_date(cells: list[str]) -> bool:
    return any(time_kind(cell) in ("date", "stamp") for cell in cells)


def above_times(is_header: IsHeader) -> Finder:
    """For a table over time, in any language: the line above rows that have a date and a number.

    `is_header` knows the usual headings. It settles files whose times are bare numbers, or whose first rows are bad.
    """

    def find(lines: Sequence[str]) -> Header | None:
        known = by_headings(lambda cells: is_header(cells) and not _has_date(cells))(lines)
        found = filter(None, (_above_rows(lines, separator) for separator in SEPARATORS))
        shown = min(found, key=lambda header: (header.skip, -len(header.cells)), default=None)
        if known is None or shown is None:
            return known or shown
        # A line of the title may have the usual headings too. The line just above the rows is then the header.
        if known.skip < shown.skip and (is_header(shown.cells) or not any(map(is_number, shown.cells))):
            return shown
        return known

    return find


def _above_rows(lines: Sequence[str], separator: str) -> Header | None:
    """The header of the first few rows that each have a date, and have a number among them."""
    rows = [(number, split(line, separator)) for number, line in enumerate(lines[: HEADER_WITHIN + 10])]
    rows = [(number, cells) for number, cells in rows if not all(map(is_blank, cells))]
    dated = [len(cells) > 1 and _has_date(cells) for _, cells in rows]
    for k, (number, cells) in enumerate(rows):
        few = slice(k, k + ROWS_THAT_SHOW_A_TABLE)
        if not all(dated[few]) or not any(is_number(cell) for _, row in rows[few] for cell in row):
            continue
        above = [(at, row) for at, row in rows[max(k - 2, 0) : k] if not _has_date(row)]
        if len(above) == 2:
            _, nearest = above[-1]
            if _is_units(nearest) and not nearest[0].strip():
                above.pop()
        if above and not dated[k - 1]:
            at, names = above[-1]
            if sum(map(bool, names)) > 1:
                return _header_at(lines, at, names, separator)
        if any(dated[:k]):
            return None
        # The table has no header, so its columns go by their numbers.
        numbered = [f"#{column}" for column in range(1, len(cells) + 1)]
        return Header(numbered, separator, title=list(lines[:number]), skip=number)
    return None
