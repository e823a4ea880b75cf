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
_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]])?", re.DOTALL)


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
    value = float(whole.replace(thousands, "") + (mark and ".") + fraction)
    if not abs(value) < 1e30:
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
    for decimal in ",." if cell.rfind(",") > cell.rfind(".") else ".,":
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
    columns = list(enumerate(header))[::-1]
    return {key(split_unit(cell)[0]): k for k, cell in columns} | {key(cell): k for k, cell in columns}
