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
#: What a spreadsheet writes after a date.
AT_MIDNIGHT = re.compile(r"(?i)[ T]+(?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? am)$")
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
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")


def zone_in(text: str) -> tuple[tzinfo, re.Match[str]] | None:
    """The last one that a text names."""
    for found in reversed([*_ZONE.finditer(text)]):
        try:
            if found["place"]:
                is_in_one_case = found[0].islower() or found[0].isupper()
                return find_zone(found[0].title() if is_in_one_case else found[0]), found
            offset = _offset(found) if found["sign"] else timedelta(hours=OFFSETS[found["name"].lower()])
            return timezone(offset), found
        except (InputError, ValueError):
            continue
    return None


def _offset(found: re.Match[str]) -> timedelta:
    size = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
    return -size if found["sign"] == "-" else size


def without_zone(text: str) -> tuple[str, tzinfo | None]:
    """Split off the name of a zone that ends a time."""
    named = zone_in(text)
    if named is None:
        return text, None
    zone, found = named
    if text[found.end() :].strip(")] "):
        return text, None
    return text[: found.start()].rstrip("([ "), zone


def date_parts(text: str) -> re.Match[str] | None:
    return _PARTS.fullmatch(" ".join(text.lower().split()))


def time_kind(cell: str) -> TimeKind | None:
    """Bare numbers are none, as only a heading can say that they are times."""
    text = plain(cell)
    if not 4 <= len(text) <= 80 or not any(character.isdigit() for character in text):
        return None
    if found := RANGE.fullmatch(text):
        text = found[1]
    text, _ = without_zone(text)
    if re.fullmatch(rf"(?i){_CLOCK}\s*z?(?:[-+]\d\d:?\d\d)?", text):
        return "clock"
    if re.fullmatch(r"\d{8}T\d{4,6}.*", text):
        return "stamp"
    parts = date_parts(text)
    if parts is None or any(part.isalpha() and part[:3] not in _MONTHS for part in parts.group("a", "b")):
        return None
    return "stamp" if parts["hour"] else "date"


def order_matters(parts: re.Match[str]) -> bool:
    """Whether the date is another one if the day and the month change places."""
    first = parts["a"]
    second = parts["b"]
    return first.isdigit() and second.isdigit() and len(first) <= 2 and int(first) != int(second)


def spelled(match: re.Match[str], *, day_first: bool) -> datetime:
    """The time that `date_parts` has found. A month's name or a year at the front holds over `day_first`."""
    first = match["a"]
    if len(first) == 4 and first.isdigit():
        year, month, day = match.group("a", "b", "c")
    elif first.isalpha() or not (match["b"].isalpha() or day_first):
        month, day, year = match.group("a", "b", "c")
    else:
        day, month, year = match.group("a", "b", "c")
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour %= 12
        if match["half"].startswith("p"):
            hour += 12
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError
    zone = UTC if match["utc"] else None
    if match["sign"]:
        zone = timezone(_offset(match))
    month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    century = 2000 if len(year) <= 2 else 0
    midnight = datetime(century + int(year), month_number, int(day), tzinfo=zone)
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def counted(text: str) -> datetime:
    """A bare number: digits of a date, a spreadsheet's day number, or seconds or milliseconds since 1970."""
    if text.isdigit() and len(text) in (12, 14) and text.startswith("20"):
        return datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
    number = float(text.replace(",", "."))
    if 30_000 < number < 80_000:  # days, for the years 1982 to 2119
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    if 5e8 < number <= 5e9:  # seconds, for the years 1985 to 2128
        return datetime.fromtimestamp(number, UTC)
    if 5e9 < number < 5e12:  # milliseconds
        return datetime.fromtimestamp(number / 1000, UTC)
    raise ValueError
