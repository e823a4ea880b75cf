"""Open text files as people save them, and write files without losing what was there."""

import codecs
import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from functools import lru_cache
from pathlib import Path
from typing import IO, TextIO

from agent.errors import InputError

SAMPLE_BYTES = 2**16
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or an archive",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "a gzip file",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow or Feather file",
    b"\x89HDF": "an HDF5 file",
    b"SQLite format 3": "an SQLite database",
    b"BZh9": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"\x28\xb5\x2f\xfd": "a zstd file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}


class NotATable(InputError):
    """Inside an archive or a workbook, such a file or sheet is passed over."""


@dataclass(frozen=True)
class Dialect:
    """What the user has settled with flags. None leaves it to the file."""

    zone: tzinfo | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    ignored: tuple[str, ...] = ()  # the headings of columns that are known to change nothing


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows-1252. Digits and separators are the same in every code page."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("feederlens-western", _as_western)


def _is_utf8(start: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return False
    return True


@lru_cache(maxsize=16)
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)


def open_bytes(path: Path, most_bytes: int) -> IO[bytes]:
    try:
        size = path.stat().st_size
        if size > most_bytes:
            raise InputError(
                f"{path}: {size / 2**20:,.0f} MiB is over the limit of {most_bytes >> 20:,} MiB. Split it."
            )
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None


def _shown_encoding(start: bytes) -> str | None:
    """From a byte-order mark; or from the zeros that UTF-16 has in every other byte of plain text."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def decode(raw: IO[bytes], source: object, *, encoding: str | None = None) -> TextIO:
    """Wrap a stream of bytes in the encoding that it marks or shows."""
    buffered = io.BufferedReader(raw, SAMPLE_BYTES)  # type: ignore[type-var]
    start = buffered.peek(SAMPLE_BYTES)[:4096]
    for mark, kind in _NOT_TEXT.items():
        if start.startswith(mark):
            raise NotATable(f"{source}: this is {kind}, which is not read here. Save it as CSV.")
    encoding = encoding or _shown_encoding(start)
    if encoding is None and not _is_utf8(buffered.peek(SAMPLE_BYTES)):
        _warn_once(f"note: {source} is not UTF-8, and is read as Windows-1252. If names look wrong, save it as UTF-8.")
    try:
        return io.TextIOWrapper(buffered, encoding or "utf-8", "replace" if encoding else "feederlens-western")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding. Give --encoding a name such as cp1250.") from None


def read_text(path: Path, most_bytes: int) -> str:
    with decode(open_bytes(path, most_bytes), path) as file:
        return file.read()


@contextmanager
def write_whole(path: Path | None) -> Iterator[TextIO]:
    """Write to a file that replaces `path` only once it is complete; to standard output for None or '-'."""
    if path is None or str(path) == "-":
        yield sys.stdout
        return
    in_place = path.is_symlink() or (path.exists() and not path.is_file())
    partial = path if in_place else path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not in_place:
            partial.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another path or make room.") from None
    finally:
        if not in_place and partial.exists():
            partial.unlink()


def csv_text(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text and never runs."""
    if text.startswith(FORMULA_MARKS):
        text = "'" + text
    if any(mark in text for mark in ',;"\r\n\t'):
        return '"' + text.replace('"', '""') + '"'
    return text
