"""The text inside a file, which may be compressed, in an archive, or a sheet of a workbook."""

import contextlib
import gzip
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, cast

from agent.errors import InputError
from agent.files.text import NotATable, decode, open_bytes
from agent.files.workbook import is_workbook, sheets

MOST_FILE_BYTES = 8 * 2**30  # unpacked
MOST_GZIP = 2 * 2**30  # its size shows only by unpacking it, which takes a second or two for each GiB
MOST_MEMBERS = 10_000
LONGEST_TEXT_LINE = 2**20  # characters
MOST_LINES_IN_A_CELL = 100
BLOCK = 2**18  # characters
_DAMAGED = (OSError, EOFError, RuntimeError, NotImplementedError, UnicodeError, zipfile.BadZipFile, zlib.error)
_GZIP_MARK = b"\x1f\x8b"
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")


@dataclass(frozen=True)
class TextSource:
    """Text that can be read more than once."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]
    stem: str  # the file's or the sheet's own name, which may be that of a meter
    packed: bool = False  # it shares an archive or a workbook, so it may be there for another purpose

    def blocks(self, encoding: str | None) -> Iterator[str]:
        """Whole lines, many at a time. None ends inside a quoted cell."""
        with reading(self.name), decode(self.open(), self.name, encoding=encoding) as file:
            while text := file.read(BLOCK):
                yield text + self._rest_of_row(file, text.count('"'))

    def _rest_of_row(self, file: IO[str], quotes: int) -> str:
        """Read on to the end of a line that lies outside quotes. `quotes` counts those that the block has so far."""
        line = file.readline(LONGEST_TEXT_LINE)
        if len(line) == LONGEST_TEXT_LINE:
            raise NotATable(f"{self.name}: a line is over 1 MiB long. Check that this is a CSV file.")
        lines = [line]
        quotes += line.count('"')
        while quotes % 2 and line and len(lines) < MOST_LINES_IN_A_CELL:
            line = file.readline(LONGEST_TEXT_LINE // MOST_LINES_IN_A_CELL)
            lines.append(line)
            quotes += line.count('"')
        if line and not line.endswith("\n"):
            lines.append(file.readline(LONGEST_TEXT_LINE))
        return "".join(lines)

    def start(self, encoding: str | None) -> list[str]:
        """Its first lines."""
        with contextlib.closing(cast(IO[str], self.blocks(encoding))) as blocks:
            return next(blocks, "").removesuffix("\n").split("\n")


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGED as error:
        raise InputError(f"{name}: cannot be read: {error}. Copy or export it again.") from None


def sources_in(path: Path, *, most_bytes: int = MOST_FILE_BYTES) -> list[TextSource]:
    """`most_bytes` holds for the file, and for all that it unpacks to."""
    open_bytes(path, most_bytes).close()
    whole = TextSource(str(path), path.stat().st_size, lambda: open_bytes(path, most_bytes), path.stem)
    return list(_Unpacker(path, most_bytes).unpacked(whole, depth=0))


class _Unpacker:
    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path = path
        self._most = most_bytes
        self._bytes = 0
        self._members = 0

    def _count(self, size: int, most: int) -> None:
        self._bytes += size
        if self._bytes > most:
            raise InputError(f"{self._path}: it unpacks to over the limit of {most >> 20:,} MiB. Split it.")

    def unpacked(self, source: TextSource, depth: int) -> Iterator[TextSource]:
        """An archive may hold workbooks and further archives, but those hold only text."""
        with reading(source.name), source.open() as file:
            mark = file.read(4)
        if depth < 2 and mark.startswith(_GZIP_MARK):
            yield from self.unpacked(self._gunzipped(source), depth + 1)
        elif depth < 3 and mark in _ZIP_MARKS:
            yield from self._members_of(source, depth)
        else:
            yield source

    def _gunzipped(self, source: TextSource) -> TextSource:
        def opened() -> IO[bytes]:
            raw = source.open()
            file = gzip.GzipFile(fileobj=raw)
            file.myfileobj = cast(None, raw)  # so that it is closed too
            return cast(IO[bytes], file)

        before = self._bytes
        with reading(source.name), opened() as file:
            while part := file.read(2**22):
                self._count(len(part), min(self._most, MOST_GZIP))
        return TextSource(source.name, self._bytes - before, opened, Path(source.stem).stem, source.packed)

    def _members_of(self, source: TextSource, depth: int) -> Iterator[TextSource]:
        with reading(source.name):
            archive = zipfile.ZipFile(_seekable(source) if depth else self._path)
        if is_workbook(archive):
            yield from self._sheets_of(source, archive)
            return
        files = [member for member in archive.infolist() if not member.is_dir()]
        members = [member for member in files if not member.filename.startswith("__MACOSX")]
        self._members += len(members)
        if "mimetype" in archive.namelist() and not depth:
            raise InputError(
                f"{source.name}: this is an OpenDocument file, which is not read. Save it as CSV or .xlsx."
            )
        if not members and not depth:
            raise InputError(f"{source.name}: the archive is empty. Export it again.")
        if self._members > MOST_MEMBERS:
            raise InputError(f"{self._path}: it holds over the limit of {MOST_MEMBERS:,} files. Split it.")
        self._count(sum(member.file_size for member in members), self._most)
        for member in members:
            name = f"{source.name}:{member.filename}"
            stem = PurePosixPath(member.filename).stem
            inner = TextSource(name, member.file_size, _opener(archive, member), stem, packed=len(members) > 1)
            yield from self.unpacked(inner, depth + 1)

    def _sheets_of(self, source: TextSource, workbook: zipfile.ZipFile) -> Iterator[TextSource]:
        """A workbook's only sheet goes by the name of the workbook."""
        found = sheets(workbook, source.name, self._most)
        for name, size, opened in found:
            self._count(size, self._most)
            if len(found) == 1:
                yield TextSource(source.name, size, opened, source.stem, packed=source.packed)
            else:
                yield TextSource(f"{source.name}:{name}", size, opened, name, packed=True)


def _opener(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Callable[[], IO[bytes]]:
    return lambda: archive.open(member)


def _seekable(source: TextSource) -> IO[bytes]:
    copy = tempfile.SpooledTemporaryFile(2**16)  # noqa: SIM115  (the archive keeps it)
    with source.open() as file:
        while part := file.read(2**20):
            copy.write(part)
    return copy
