"""Single cells and headings, as people and spreadsheets write them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from agent.files.text import FORMULA_MARKS

BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "\N{EN DASH}", "\N{EM DASH}"}
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
SPACES = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys(" '\xa0\u202f\u2009\u2019"))
TOO_LARGE = 1e30  # loggers write such numbers where they have no value
_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]])?", re.DOTALL)


def plain(cell: str) -> str:
    """A cell without the marks that keep it text in a spreadsheet."""
    cell = cell.strip().strip("\ufeff\u200b")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    if cell.startswith("'") and (cell[1:].startswith(FORMULA_MARKS) or cell[1:].isdigit()):
        return cell[1:]
    return cell


def split_unit(heading: str) -> tuple[str, str]:
    """'P1 (kW)' gives ('P1', 'kw')."""
    match = _UNIT.fullmatch(plain(heading))
    assert match is not None
    return match[1], (match[2] or "").lower()


def key(heading: str) -> str:
    """A heading without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", plain(heading).lower())


def folded(name: str) -> str:
    """A name in lower case, with each accent joined to its letter, as macOS does not write it."""
    return unicodedata.normalize("NFC", name.lower())


def parse_number(cell: str, decimal: str) -> float:
    text = plain(cell).translate(SPACES)
    if text.lower() in BLANKS:
        return math.nan
    whole, mark, fraction = text.partition(decimal)
    thousands = "," if decimal == "." else "."
    if thousands in text and not GROUPED[thousands].fullmatch(whole):
        raise ValueError(cell)
    digits = whole.replace(thousands, "")
    value = float(f"{digits}.{fraction}" if mark else digits)
    if not abs(value) < TOO_LARGE:
        raise ValueError(cell)
    return value


def is_number(cell: str) -> bool:
    """With either decimal mark. A cell that says it has no value is none."""
    for decimal in ".,":
        with contextlib.suppress(ValueError):
            return not math.isnan(parse_number(cell, decimal))
    return False


def likely_number(cell: str) -> float:
    """With the last mark as the decimal one, where that can be. It serves to compare sizes. NaN for a text."""
    marks = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
    for decimal in marks:
        with contextlib.suppress(ValueError):
            return parse_number(cell, decimal)
    return math.nan


def is_blank(cell: str) -> bool:
    return plain(cell).lower() in BLANKS


def find_column(header: Sequence[str], names: Iterable[str]) -> int | None:
    """The column under the first of these headings that is there, with or without a unit in brackets."""
    columns = _columns_by_key(tuple(header))
    return next((columns[name] for name in names if name in columns), None)


@lru_cache(maxsize=4)
def _columns_by_key(header: tuple[str, ...]) -> dict[str, int]:
    """Of several with one key, a whole heading comes before one without its unit, and then the leftmost."""
    from_the_right = list(enumerate(header))[::-1]
    without_units = {key(split_unit(cell)[0]): k for k, cell in from_the_right}
    whole = {key(cell): k for k, cell in from_the_right}
    return without_units | whole
