"""The many ways to write a time, and a time zone."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

from agent.errors import InputError
from agent.files.cells import plain
from agent.moments import find_zone

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ])\s*(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]\s*"
    r"(?P<c>\d{1,4})(?:(?:t|,?\s+(?:at\s+)?)(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?)?\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d{1,2}):?(?P<minutes>\d\d)?)?"
)
_CLOCK = r"\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
#: From and to in one cell. Without spaces, the second may as well be an offset from UTC.
RANGE = re.compile(rf"(?i)(.*{_CLOCK})(?:\s+(?:[-\N{{EN DASH}}]|to)\s+(.+)|[-\N{{EN DASH}}]({_CLOCK}))")
#: Hours from UTC. Names that several countries use, such as IST, are left out.
OFFSETS = {"utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
OFFSETS |= {"eest": 3, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6}
OFFSETS |= {"cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE = re.compile(
    r"(?<![\w/])(?:(?P<place>(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US|Canada)/[\w/-]+)"
    r"|(?:utc|gmt)\s*(?P<sign>[-+])\s*(?P<hours>\d{1,2})(?::?(?P<minutes>\d\d))?"
    rf"|(?P<name>{'|'.join(OFFSETS)}))(?![\w/])",
    re.IGNORECASE,
)
TimeKind = Literal["stamp", "date", "clock"]


def zone_in(text: str) -> tuple[tzinfo, re.Match[str]] | None:
    """The last one that a text names."""
    for found in reversed([*_ZONE.finditer(text)]):
        try:
            if found["place"]:
                return find_zone(found[0].title() if found[0].islower() or found[0].isupper() else found[0]), found
            offset = _offset(found) if found["sign"] else timedelta(hours=OFFSETS[found["name"].lower()])
            return timezone(offset), found
        except (InputError, ValueError):
            continue
    return None


def _offset(found: re.Match[str]) -> timedelta:
    return int(f"{found['sign']}1") * timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))


def without_zone(text: str) -> tuple[str, tzinfo | None]:
    """Split off the name of a zone that ends a time."""
    if (named := zone_in(text)) and not text[named[1].end() :].strip(")] "):
        return text[: named[1].start()].rstrip("([ "), named[0]
    return text, None


def date_parts(text: str) -> re.Match[str] | None:
    return _PARTS.fullmatch(" ".join(text.lower().split()))


def time_kind(cell: str) -> TimeKind | None:
    """Bare numbers are none, as only a heading can say that they are times."""
    text = plain(cell)
    if not 4 <= len(text) <= 80 or not any(character.isdigit() for character in text):
        return None
    text = without_zone(found[1] if (found := RANGE.fullmatch(text)) else text)[0]
    if re.fullmatch(rf"(?i){_CLOCK}\s*z?(?:[-+]\d\d:?\d\d)?", text):
        return "clock"
    if re.fullmatch(r"\d{8}T\d{4,6}.*", text):
        return "stamp"
    parts = date_parts(text)
    if parts is None or any(part.isalpha() and part[:3] not in _MONTHS for part in parts.group("a", "b")):
        return None
    return "stamp" if parts["hour"] else "date"


def order_matters(parts: re.Match[str]) -> bool:
    a = parts["a"]
    b = parts["b"]
    return a.isdigit() and b.isdigit() and len(a) <= 2 and int(a) != int(b)


def spelled(match: re.Match[str], *, day_first: bool) -> datetime:
    a = match["a"]
    b = match["b"]
    c = match["c"]
    if len(a) == 4 and a.isdigit():
        year = a
        month = b
        day = c
    elif a.isalpha() or not (b.isalpha() or day_first):
        month = a
        day = b
        year = c
    else:
        day = a
        month = b
        year = c
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] == "p")
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError
    zone = UTC if match["utc"] else None
    if match["sign"]:
        zone = timezone(_offset(match))
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    midnight = datetime(int(year) + 2000 * (len(year) <= 2), number, int(day), tzinfo=zone)
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def counted(text: str) -> datetime:
    """A bare number: digits of a date, a spreadsheet's day number, or seconds or milliseconds since 1970."""
    if text.isdigit() and len(text) in (12, 14) and text.startswith("20"):
        return datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
    number = float(text.replace(",", "."))
    if 30_000 < number < 80_000:
        return datetime.fromisoformat("1899-12-30") + timedelta(seconds=round(number * 86_400))
    if not 5e8 < number < 5e12:
        raise ValueError
    return datetime.fromtimestamp(number / 1000 if number > 5e9 else number, UTC)
