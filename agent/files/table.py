"""CSV as people save it: any common encoding and separator, titles above the header, empty rows, decimal commas."""

import csv
import fnmatch
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.errors import InputError, some
from agent.files.cells import GROUPED, SPACES, TOO_LARGE, find_column, key, parse_number, plain, split_unit
from agent.files.containers import MOST_FILE_BYTES, TextSource, sources_in
from agent.files.header import Finder
from agent.files.text import Dialect, NotATable

Row = tuple[int, list[str]]  # with the number of its line
Progress = Callable[[int], object]
_WHEN_MADE = re.compile(
    r"(?i)(?!.*\b(?:times|in utc)\b)"
    r"\W*(?:report |file )?(?:generated|generation date|created|printed|exported|downloaded|erstellt)"
    r"(?: on| at| am)?\W+[\d\W]*(?:[a-z]{1,4}[\d\W]*){0,3}(?<!wh)(?<!kw)$"
)
_NOTHING = " -\x1a\xa0\t"


class Block(NamedTuple):
    """Some rows, by column."""

    lines: Sequence[int]
    columns: Sequence[Sequence[str]]

    def only(self, kept: Mask) -> "Block":
        if kept.all():
            return self
        chosen = kept.tolist()
        return Block([*compress(self.lines, chosen)], [[*compress(column, chosen)] for column in self.columns])

    def cells(self, columns: Sequence[int]) -> list[tuple[str, ...]]:
        """For each row, those in some columns."""
        if not columns:
            return [()] * len(self.lines)
        chosen = [self.columns[column] for column in columns]
        return list(zip(*chosen, strict=True))


def open_table(
    path: Path, dialect: Dialect, find: Finder, wanted: str, *, most_bytes: int = MOST_FILE_BYTES
) -> "Table":
    """The one table in a file, an archive or a workbook that has such a header."""
    sources = sources_in(path, most_bytes=most_bytes)
    found = []
    for source in sources:
        try:
            found.append(Table(source, dialect, find, wanted))
        except NotATable:
            if len(sources) == 1:
                raise
    if not found:
        raise InputError(f"{path}: nothing in it has {wanted}.")
    if len(found) > 1:
        names = some(table.source.stem for table in found)
        raise InputError(f"{path}: it has several such tables: {names}. Give one.")
    return found[0]


class Table:
    def __init__(self, source: TextSource, dialect: Dialect, find: Finder, wanted: str) -> None:
        self.source = source
        self.dialect = dialect
        start = source.start(dialect.encoding)
        if not "".join(start).strip():
            raise NotATable(f"{source.name}: the file is empty. Export it again.")
        header = find(start)
        if header is None:
            kind = {"<": "this is XML or HTML, and ", "{": "this is JSON, and "}.get(start[0].lstrip()[:1], "")
            raise NotATable(f"{source.name}: {kind}no header row was found. It needs {wanted}.")
        self.header = header.cells
        self.separator = header.separator
        self._skip = header.skip
        header = header._replace(title=[line for line in header.title if self._is_about_the_data(line)])
        self.title = " ".join(header.title)
        self.facts = header.facts
        self._decimal = dialect.decimal
        self._numeric = list[int]()
        self.likely_decimal: str | None = None  # for a file whose numbers leave it open

    def _is_about_the_data(self, title_line: str) -> bool:
        ignored = map(_as_key, self.dialect.ignored)
        is_ignored = any(fnmatch.fnmatchcase(key(title_line), f"{start}*") for start in ignored if len(start) > 2)
        return not (is_ignored or (_WHEN_MADE.match(title_line) and len(title_line) < 60))

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.source.name}, line {line}: {cause}")

    def column(self, names: Iterable[str]) -> int | None:
        return find_column(self.header, names)

    def matching(self, patterns: Iterable[str]) -> list[int]:
        """The columns that a user names: by heading, with or without its unit, with * for any text; or as #3."""
        found = []
        for pattern in patterns:
            found += self._named_exactly(pattern) or self._named_loosely(pattern)
        return list(dict.fromkeys(found))

    def _named_exactly(self, pattern: str) -> list[int]:
        return [k for k, heading in enumerate(self.header) if pattern.lower() in (heading.lower(), f"#{k + 1}")]

    def _named_loosely(self, pattern: str) -> list[int]:
        wanted = _as_key(pattern)
        if not wanted:
            return []
        found = []
        for k, heading in enumerate(self.header):
            without_unit, _ = split_unit(heading)
            if fnmatch.fnmatchcase(key(heading), wanted) or fnmatch.fnmatchcase(key(without_unit), wanted):
                found.append(k)
        return found

    def blocks(self, progress: Progress | None = None) -> Iterator[Block]:
        """The rows that have content, padded to the header's width."""
        for lines, rows in read_blocks(self.source, self.dialect, self.separator, skip=self._skip, progress=progress):
            # Most blocks have only full rows of data, and their first column shows that without a look at each row.
            if set(map(len, rows)) == {len(self.header)}:
                columns = [*zip(*rows, strict=True)]
                if all(cell.strip(_NOTHING) and cell != self.header[0] for cell in set(columns[0])):
                    yield Block(lines, columns)
                    continue
            kept_lines = []
            kept_rows = []
            for line, cells in zip(lines, rows, strict=True):
                if row := self._fitted(line, cells):
                    kept_lines.append(line)
                    kept_rows.append(row)
            if kept_rows:
                yield Block(kept_lines, list(zip(*kept_rows, strict=True)))

    def _fitted(self, line: int, cells: list[str]) -> list[str] | None:
        """None for a row that is empty, a comment, or the header again."""
        width = len(self.header)
        if not has_content(cells) or (len(cells) != width and cells[0].lstrip().startswith("#")):
            return None
        if any(cell.strip() for cell in cells[width:]):
            raise self.fault(line, f"{len(cells)} cells under {width} headings. Quote cells that hold commas.")
        cells = cells[:width] + [""] * (width - len(cells))
        if cells[0] == self.header[0] and [plain(cell) for cell in cells] == self.header:
            return None
        return cells

    def rows(self) -> Iterator[Row]:
        for block in self.blocks():
            yield from zip(block.lines, map(list, zip(*block.columns, strict=True)), strict=True)

    def first_block(self) -> Block:
        for block in self.blocks():
            return block
        raise NotATable(f"{self.source.name}: there are no rows under the header. Export it again.")

    def expect_numbers(self, columns: Sequence[int]) -> None:
        """These columns settle the decimal mark, once a number has one."""
        self._numeric = [*columns]

    def _settle_decimal(self, columns: Sequence[int]) -> str:
        """Read on until a number shows which mark is the decimal one."""
        unsure: tuple[int, str] | None = None
        for line, cell, marks in self._numbers_with_marks(columns):
            may_be_grouped = len(set(marks)) == 1 and GROUPED[marks[0]].fullmatch(cell)
            is_point_between_commas = self.separator == "," and marks == ["."]
            if not may_be_grouped or is_point_between_commas:
                return marks[-1]
            if unsure is None:
                unsure = (line, cell)
        if unsure is None:
            return "."
        line, cell = unsure
        if self.likely_decimal and cell.count(self.likely_decimal) == 1:
            return self.likely_decimal
        raise self.fault(line, f"{cell} may hold a decimal or a thousands mark. Give --decimal . or --decimal ,")

    def _numbers_with_marks(self, columns: Sequence[int]) -> Iterator[tuple[int, str, list[str]]]:
        """Each number that has points or commas: its line, its text, and those marks."""
        for block in self.blocks():
            for column in columns:
                for line, written in zip(block.lines, block.columns[column], strict=True):
                    marks = [character for character in written if character in ".,"]
                    if not marks:
                        continue
                    cell = plain(written).translate(SPACES)
                    if cell[-1].isdigit():
                        yield line, cell, marks

    def _decimal_for(self, cells: Iterable[str], column: int) -> str:
        if self._decimal is None:
            text = "".join(cells)
            if "." in text or "," in text:
                columns = list(dict.fromkeys([*self._numeric, column]))
                self._decimal = self._settle_decimal(columns)
        return self._decimal or "."

    def numbers(self, line: int, cells: list[str], columns: Sequence[int]) -> list[float]:
        """Of one row. NaN for a cell that is empty or says that it has no value."""
        return [self._number(line, cells[k], k, self._decimal_for([cells[k]], k)) for k in columns]

    def numbers_in(self, block: Block, column: int, *, lenient: bool = False) -> Reals:
        """Of one column. If `lenient`, a cell that is no number is NaN too."""
        cells = block.columns[column]
        decimal = self._decimal_for(cells, column)
        if decimal == ".":  # plain numbers are by far the commonest, and `float` reads them fastest
            try:
                values = np.fromiter(map(float, cells), float, len(cells))
                if not (np.abs(values) >= TOO_LARGE).any():
                    return values
            except ValueError:
                pass
        first_lines = dict(zip(cells[::-1], block.lines[::-1], strict=True))
        known = {
            cell: self._number(first_lines[cell], cell, column, decimal, lenient=lenient)
            for cell in dict.fromkeys(cells)
        }
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def _number(self, line: int, cell: str, column: int, decimal: str, *, lenient: bool = False) -> float:
        try:
            return parse_number(cell, decimal)
        except ValueError:
            if lenient:
                return math.nan
            raise self.fault(
                line,
                f"{cell[:40]!r} under {self.header[column]!r} is not a number with the decimal mark "
                f"{decimal!r}. Correct or empty the cell, or give --decimal.",
            ) from None


def _as_key(pattern: str) -> str:
    """Like a heading's `key`, but with its stars."""
    return "*".join(map(key, pattern.split("*")))


def has_content(cells: list[str]) -> bool:
    return any(cell.strip(_NOTHING) for cell in cells)


def read_blocks(
    source: TextSource, dialect: Dialect, separator: str, *, skip: int = 0, progress: Progress | None = None
) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
    """Rows as they are, each with the number of its last line."""
    before = 0
    for text in source.blocks(dialect.encoding):
        if progress:
            progress(len(text))
        if skip:
            text = "".join(text.split("\n", skip)[skip:])
            before = skip
            skip = 0
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [*reader]
        except csv.Error as error:
            raise InputError(
                f"{source.name}, line {before + reader.line_num}: {error}. Look for a stray quote."
            ) from None
        lines: Sequence[int] = range(before + 1, before + 1 + len(rows))
        if reader.line_num != len(rows):  # some cells have line breaks in them
            lines = (before + np.cumsum([1 + "".join(row).count("\n") for row in rows])).tolist()
        before += reader.line_num
        yield lines, rows
