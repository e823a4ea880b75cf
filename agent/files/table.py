"""CSV as people save it: any common encoding and separator, titles above the header, empty rows, decimal commas."""

import csv
import itertools
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO

from agent.errors import InputError
from agent.files.text import FORMULA_MARKS, Dialect, decode, open_bytes

MOST_BYTES = 8 * 2**30
LONGEST_LINE = 2**20
HEADER_WITHIN = 40  # lines
SEPARATORS = ",;\t|"
MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "\N{EN DASH}", "\N{EM DASH}"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys(" '\xa0\u202f\u2009\u2019"))
_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]])?", re.DOTALL)
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Source:
    """A file or a member of an archive, which can be read more than once."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]

    def lines(self, encoding: str | None) -> Iterator[str]:
        try:
            with decode(self.open(), self.name, encoding) as file:
                while line := file.readline(LONGEST_LINE):
                    if len(line) == LONGEST_LINE:
                        raise InputError(f"{self.name}: a line is over 1 MiB long. Check that this is a CSV file.")
                    yield line
        except (OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{self.name}: cannot be read: {error}. Copy or export it again.") from None


def file_source(path: Path, most_bytes: int = MOST_BYTES) -> Source:
    open_bytes(path, most_bytes).close()
    return Source(str(path), path.stat().st_size, lambda: open_bytes(path, most_bytes))


def sources_in(path: Path) -> list[Source]:
    """The file, or each member if it is a zip archive."""
    whole = file_source(path)
    if not zipfile.is_zipfile(path):
        return [whole]
    try:
        archive = zipfile.ZipFile(path)
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the archive is damaged: {error}. Copy or export it again.") from None
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    if not members or {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(f"{path}: this is a workbook or an empty archive. Save the data as CSV.")
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise InputError(f"{path}: it unpacks to over {MOST_BYTES >> 30} GiB. Import it in parts.")

    def source(member: zipfile.ZipInfo) -> Source:
        return Source(f"{path}:{member.filename}", member.file_size, lambda: archive.open(member))

    return [source(member) for member in members]


def plain(cell: str) -> str:
    """A cell without the marks that keep it text in a spreadsheet."""
    cell = cell.strip().strip("\ufeff\u200b")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and (cell[1:].startswith(FORMULA_MARKS) or cell[1:].isdigit()) else cell


def split_unit(heading: str) -> tuple[str, str]:
    """'P1 (kW)' gives ('P1', 'kw')."""
    match = _UNIT.fullmatch(plain(heading))
    assert match is not None
    return match[1], (match[2] or "").lower()


def key(heading: str) -> str:
    """A heading without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", plain(heading).lower())


class Table:
    """`is_header` gets each early row's cells, under each separator, and says whether it is the header."""

    def __init__(self, source: Source, dialect: Dialect, is_header: Callable[[list[str]], bool], wanted: str) -> None:
        self.source, self.dialect = source, dialect
        start = list(itertools.islice(source.lines(dialect.encoding), HEADER_WITHIN))
        if not "".join(start).strip():
            raise InputError(f"{source.name}: the file is empty. Export it again.")
        for number, line in enumerate(start):
            splits = [(cells, mark) for mark in SEPARATORS if is_header(cells := _split(line, mark))]
            if splits:
                cells, self.separator = max(splits, key=lambda split: len(split[0]))
                self.header = [plain(cell) for cell in cells]
                self.title, self._skip = " ".join(start[:number]), number + 1
                break
        else:
            raise InputError(f"{source.name}: no header row was found. It needs {wanted}.")
        self._decimal = dialect.decimal

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.source.name}, line {line}: {cause}")

    def column(self, names: Iterable[str]) -> int | None:
        return find_column(self.header, names)

    def rows(self, progress: Callable[[int], object] | None = None) -> Iterator[Row]:
        """Each row that has content, padded to the header's width, with its line number."""
        width = len(self.header)
        for line, cells in read_rows(self.source, self.dialect, self.separator, self._skip, progress):
            if len(cells) != width:
                if any(cell.strip() for cell in cells[width:]):
                    raise self.fault(line, f"{len(cells)} cells under {width} headings. Quote cells that hold commas.")
                if cells[0].lstrip().startswith("#"):
                    continue
                cells = (cells + [""] * width)[:width]
            if cells[0] != self.header[0] or [plain(cell) for cell in cells] != self.header:
                yield line, cells

    def settle_decimal(self, columns: Sequence[int]) -> None:
        """Read on until a number shows which mark is the decimal one."""
        unsure: tuple[int, str] | None = None
        for line, cells in () if self._decimal else self.rows():
            for cell in (plain(cells[column]).translate(_SPACES) for column in columns):
                marks = [character for character in cell if character in ".,"]
                if not marks or not cell[-1].isdigit():
                    continue
                if (
                    len(set(marks)) == 2
                    or not _GROUPED[marks[0]].fullmatch(cell)
                    or (self.separator, *marks) == (",", ".")
                ):
                    self._decimal = marks[-1]
                    return
                unsure = unsure or (line, cell)
        if unsure:
            raise self.fault(
                unsure[0], f"{unsure[1]} may hold a decimal or a thousands mark. Give --decimal . or --decimal ,"
            )
        self._decimal = self._decimal or "."

    def numbers(self, line: int, cells: list[str], columns: Sequence[int]) -> list[float]:
        """NaN for a cell that is empty or says that it has no value."""
        if self._decimal == ".":
            try:
                values = [float(cells[column]) for column in columns]
                if abs(sum(values)) < 1e30:
                    return values
            except ValueError:
                pass
        return [self._number(line, cells[column], column) for column in columns]

    def _number(self, line: int, cell: str, column: int) -> float:
        try:
            return parse_number(cell, self._decimal or ".")
        except ValueError:
            raise self.fault(
                line,
                f"{cell[:40]!r} under {self.header[column]!r} is not a number with the decimal mark "
                f"{self._decimal!r}. Correct or empty the cell, or give --decimal.",
            ) from None


def parse_number(cell: str, decimal: str) -> float:
    text = plain(cell).translate(_SPACES)
    if text.lower() in MISSING:
        return math.nan
    whole, mark, fraction = text.partition(decimal)
    thousands = "," if decimal == "." else "."
    if thousands in text and not _GROUPED[thousands].fullmatch(whole):
        raise ValueError(cell)
    value = float(whole.replace(thousands, "") + (mark and ".") + fraction)
    if not abs(value) < 1e30:
        raise ValueError(cell)
    return value


def find_column(header: Sequence[str], names: Iterable[str]) -> int | None:
    """The column under the first of these headings that is there, with or without a unit in brackets."""
    columns = _columns_by_key(tuple(header))
    return next((columns[name] for name in names if name in columns), None)


@lru_cache(maxsize=4)
def _columns_by_key(header: tuple[str, ...]) -> dict[str, int]:
    columns = list(enumerate(header))[::-1]
    return {key(split_unit(cell)[0]): k for k, cell in columns} | {key(cell): k for k, cell in columns}


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def read_rows(
    source: Source, dialect: Dialect, separator: str, skip: int = 0, progress: Callable[[int], object] | None = None
) -> Iterator[Row]:
    def counted(lines: Iterator[str], report: Callable[[int], object]) -> Iterator[str]:
        for line in lines:
            report(len(line))
            yield line

    lines = itertools.islice(source.lines(dialect.encoding), skip, None)
    reader = csv.reader(counted(lines, progress) if progress else lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip(" \x1a\xa0\t") or any(cell.strip() for cell in cells[1:])):
                yield skip + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{source.name}, line {skip + reader.line_num}: {error}. Look for a stray quote.") from None
