"""Excel workbooks, through openpyxl. Each sheet is written out as CSV, so that one reader serves both."""

import csv
import io
import os
import shutil
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Callable
from datetime import datetime, time, timedelta
from typing import IO, Any

from agent.errors import InputError

MOST_WORKBOOK_BYTES = 512 * 2**20
#: openpyxl streams the sheets, but holds all else in memory, at ten times its size or more.
MOST_BESIDE_SHEETS = 16 * 2**20
Sheet = tuple[str, int, Callable[[], IO[bytes]]]  # its name, its size, and what opens it


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith("xl/workbook.") for name in archive.namelist())


class _Folder:
    """It goes when the last of its sheets does."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def opener(self, name: str) -> Callable[[], IO[bytes]]:
        return lambda: open(os.path.join(self.path, name), "rb")


def sheets(archive: zipfile.ZipFile, name: str, most_bytes: int) -> list[Sheet]:
    """Those that are not empty."""
    import openpyxl

    sizes = {member.filename: member.file_size for member in archive.infolist()}
    beside = sum(size for part, size in sizes.items() if not part.startswith(("xl/worksheets/sheet", "xl/media/")))
    limit = min(most_bytes, MOST_WORKBOOK_BYTES)
    if sum(sizes.values()) > limit or beside > MOST_BESIDE_SHEETS:
        raise InputError(
            f"{name}: the workbook is over the limit of {limit >> 20} MiB unpacked, or "
            f"{MOST_BESIDE_SHEETS >> 20} MiB of texts and styles. Save it as CSV."
        )
    folder = _Folder()
    found = []
    try:
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(archive.fp, read_only=True, data_only=True, keep_links=False)
            for number, sheet in enumerate(workbook.worksheets):
                with open(os.path.join(folder.path, str(number)), "w", encoding="utf-8", newline="") as file:
                    size = _write(sheet, file, limit)
                if size:
                    found.append((sheet.title, size, folder.opener(str(number))))
    except Exception as error:  # openpyxl has no one error type for a bad file
        raise InputError(f"{name}: the workbook cannot be read: {error}. Save it again, or as CSV.") from None
    if not found:
        raise InputError(f"{name}: the workbook is empty. Export it again.")
    return found


def _write(sheet: Any, file: io.TextIOWrapper, most_bytes: int) -> int:
    """Returns its size; zero if it has no content. Empty rows stay, so that a line's number is that of its row."""
    sheet.reset_dimensions()  # those that a file states are often wrong
    writer = csv.writer(file, lineterminator="\n")
    size = 0
    has_content = False
    for row in sheet.iter_rows(values_only=True):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            has_content = True
        size += writer.writerow(cells) + len(row)
        if size > most_bytes:
            raise ValueError(f"sheet {sheet.title!r} is over the limit of {most_bytes >> 20} MiB")
    return file.tell() if has_content else 0


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case datetime() if value.year <= 1900:  # 24:00, in a column of times of day
            return _text(timedelta(days=1, hours=value.hour, minutes=value.minute))
        case datetime():
            return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        case time():
            second = value.second + value.microsecond / 1e6
            return _text(timedelta(hours=value.hour, minutes=value.minute, seconds=second))
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        case float() if value.is_integer() and abs(value) < 1e20:
            return str(int(value))
    return " ".join(str(value).split("\n"))
