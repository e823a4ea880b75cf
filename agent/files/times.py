"""Time columns: many spellings, day and month in either order, and local time across a clock change."""

import re
from collections.abc import Hashable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from agent.files.table import Table, find_column, plain, split_unit

STAMPS = ("timestamp", "datetime", "isodatetime", "timeutc", "timestamputc", "datetimeutc", "utc", "localtime", "ts")
STARTS = ("start", "starttime", "intervalstart", "periodstart", "from", "readingtime", "datumtijd", "zeitstempel")
DATES = ("vandatum", "fromdate", "dudate", "startdate", "date", "datum", "day")
CLOCKS = ("vantijdstip", "fromtime", "deheure", "starttime", "time", "tijd", "zeit", "uhrzeit")
ENDS = ("end", "endtime", "intervalend", "periodend", "intervalending", "to")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PARTS = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ])\s*(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]\s*"
    r"(?P<c>\d{1,4})(?:(?:t|,?\s+(?:at\s+)?)(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?)?\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d{1,2}):?(?P<minutes>\d\d)?)?"
)


def time_columns(header: list[str]) -> list[int]:
    """One column of time stamps, or one of dates and one of times of day."""
    date, clock = find_column(header, DATES), find_column(header, CLOCKS)
    if date is not None and clock is not None:
        return [date, clock]
    stamp = find_column(header, (*STAMPS, *STARTS, *CLOCKS, *DATES, *ENDS))
    return [] if stamp is None else [stamp]


def _spelled(match: re.Match[str], day_first: bool) -> datetime:
    a, b, c = match["a"], match["b"], match["c"]
    if len(a) == 4 and a.isdigit():
        year, month, day = a, b, c
    elif a.isalpha() or not (b.isalpha() or day_first):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] == "p")
    minute, second = int(match["minute"] or 0), float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError
    zone = UTC if match["utc"] else None
    if match["sign"]:
        zone = timezone(
            int(f"{match['sign']}1") * timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        )
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    midnight = datetime(int(year) + 2000 * (len(year) <= 2), number, int(day), tzinfo=zone)
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def _counted(text: str) -> datetime:
    """A bare number: digits of a date, a spreadsheet's day number, or seconds or milliseconds since 1970."""
    if text.isdigit() and len(text) in (12, 14) and text.startswith("20"):
        return datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
    number = float(text.replace(",", "."))
    if 30_000 < number < 80_000:
        return datetime.fromisoformat("1899-12-30") + timedelta(seconds=round(number * 86_400))
    if not 5e8 < number < 5e12:
        raise ValueError
    return datetime.fromtimestamp(number / 1000 if number > 5e9 else number, UTC)


class TimeReader:
    """Gives UTC seconds for each row. Times without an offset are in `zone`."""

    def __init__(self, table: Table, columns: list[int], zone: tzinfo, day_first: bool | None = None) -> None:
        self._table, self._columns = table, columns
        heading = table.header[columns[-1]]
        self._says_utc = "utc" in (split_unit(heading)[1], heading.lower()[-3:])
        self._zone = UTC if self._says_utc else zone
        self._day_first = {"dmy": True, "mdy": False}.get(table.dialect.date_order or "", day_first)
        self._known: dict[str, float] = {}
        self._last: dict[Hashable, tuple[float, bool]] = {}  # the time, and whether it fell
        self._paired: set[Hashable] = set()
        self.used_zone = False  # whether a time was read in `zone`

    def _text(self, cells: list[str]) -> str:
        return " ".join(plain(cells[column]) for column in self._columns).strip()

    def read(self, line: int, cells: list[str], series: Hashable = None) -> float:
        """`series` tells apart the interleaved series of a long file, each of which repeats the autumn hour."""
        text = self._text(cells)
        time = self._known.get(text)
        if time is None:
            first, second = self._candidates(line, text)
            if first == second:
                if len(self._known) < 40_000:
                    self._known[text] = first
                time = first
            else:
                time = self._in_repeated_hour(series, first, second)
        last = self._last.get(series, (time, False))
        self._last[series] = time, time < last[0] if time != last[0] else last[1]
        return time

    def _in_repeated_hour(self, series: Hashable, first: float, second: float) -> float:
        """Rows run on in their direction; or the two rows with one label stand together, as sorting leaves them."""
        last, falling = self._last.get(series, (first - 1, False))
        if last in (first, second):
            self._paired.add(series)
            return first + second - last
        if falling and series not in self._paired:
            return second if second < last else first
        return first if first > last or series in self._paired else second

    def _candidates(self, line: int, text: str) -> tuple[float, float]:
        try:
            moment = self._parse(text)
            if not 1970 <= moment.year <= 2200:
                raise ValueError
        except (ValueError, OverflowError):
            raise self._table.fault(
                line, f"{text[:40]!r} is not a time. Write it like 2026-03-09T14:30:00Z, or remove the row."
            ) from None
        if moment.tzinfo is not None:
            return moment.timestamp(), moment.timestamp()
        self.used_zone = not self._says_utc
        first, second = (moment.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        if first > second:
            raise self._table.fault(
                line,
                f"{text} does not exist in {self._zone}, where the clocks go forward then. Give the file's --timezone.",
            )
        return first, second

    def _parse(self, text: str) -> datetime:
        try:
            if not text.isdigit() or len(text) == 8:
                return datetime.fromisoformat(text)
        except ValueError:
            pass
        match = _PARTS.fullmatch(" ".join(text.lower().split()))
        if match is None:
            return _counted(text)
        if self._day_first is None and _order_matters(match):
            self._day_first = match["mark"] == "." or self._find_order()
        return _spelled(match, bool(self._day_first))

    def _find_order(self) -> bool:
        """Look through the file for a day over 12."""
        example = None
        for line, cells in self._table.rows():
            match = _PARTS.fullmatch(" ".join(self._text(cells).lower().split()))
            if match and _order_matters(match):
                if max(int(match["a"]), int(match["b"])) > 12:
                    return int(match["a"]) > 12
                example = example or (line, self._text(cells))
        assert example is not None
        raise self._table.fault(
            example[0], f"in {example[1]!r} either the day or the month may come first. Give --date-order dmy or mdy."
        )


def _order_matters(match: re.Match[str]) -> bool:
    a, b = match["a"], match["b"]
    return a.isdigit() and b.isdigit() and len(a) <= 2 and int(a) != int(b)
