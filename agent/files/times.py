"""Read a table's times: in its zone, with day and month in either order, and across a clock change."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.errors import InputError
from agent.files.cells import plain
from agent.files.table import Block, Table
from agent.files.time_formats import (
    AT_MIDNIGHT,
    OFFSETS,
    RANGE,
    counted,
    date_parts,
    order_matters,
    spelled,
    without_zone,
    zone_in,
)
from agent.files.words import words_in

MOST_KNOWN = 120_000  # times; a long file repeats them for each meter
Cells = tuple[str, ...]
ROWS_FOR_DIRECTION = 8  # that many earlier rows show whether a file runs forwards or backwards
ASK_FOR_ZONE = "Give --timezone, such as Europe/Brussels, or Etc/GMT-1 for UTC+1 all year."
#: The zone just after the time at which a file was made says nothing of the rows. The group has all before that zone.
_WHEN_MADE = re.compile(
    r"(?i)(\b(?:generated|created|printed|prepared|issued|exported|downloaded|erstellt)\b"
    r"(?:(?!\b(?:from|period|times?)\b)[^:]){0,60}(?:(?<!\d):[^:]{0,24})?"
    r"\d:\d\d(?::\d\d)?(?: ?[ap]m)?) ?\(?[a-z]{3,4}\b(?! times\b)(?:[-+][\d:]+)?"
)


class Zone(NamedTuple):
    zone: tzinfo
    is_sites: bool = False
    #: Where the file has a name such as CET, which may or may not include summer time: that, and its offset.
    stated: tuple[str, timedelta | None] | None = None

    @property
    def offsets(self) -> set[timedelta | None]:
        """In winter and in summer."""
        return {datetime(2026, month, 15, tzinfo=self.zone).utcoffset() for month in (1, 7)}


def find_zone_of(table: Table, heading: str, site: tzinfo, *, of_layout: tzinfo | None = None) -> Zone:
    """`heading` is that of the times. UTC there holds over the flag, which may be meant for other files."""
    spaced = re.sub(r"(?i)(?<=[a-z])utc$", " UTC", heading.replace("_", " "))
    in_heading = zone_in(spaced)
    if in_heading:
        _, found = in_heading
        if found[0].lower() == "utc":
            return Zone(UTC)
    if table.dialect.zone:
        return Zone(table.dialect.zone)
    title = _WHEN_MADE.sub(r"\1", table.title)
    # In a title, a short name counts only in capitals: "West" is no zone.
    title = re.sub(r"(?<![\w/])(?!utc)[A-Za-z]?[a-z]{2,3}(?![\w/])", "", title)
    usual = Zone(of_layout or site, is_sites=of_layout is None)
    stated = in_heading or zone_in(title)
    if stated is None:
        return usual
    zone, found = stated
    if not found["name"] or found["name"].lower() == "utc":
        return Zone(zone)
    named = {timedelta(hours=OFFSETS[word]) for word in words_in(found.string) if word in OFFSETS}
    if len(named) > 1 and named == usual.offsets:  # as in "CET or CEST"
        return usual
    return usual._replace(stated=(found[0], zone.utcoffset(None)))


class TimeColumns(NamedTuple):
    columns: Sequence[int]  # of stamps; or of dates, and then of times of day or of numbered periods
    zone_column: int | None = None
    ends: bool = False  # each time is the end of an interval
    period: float | None = None  # seconds, where they are numbered
    ranges: bool = False  # 00:00-00:15 is from and to


class Times(NamedTuple):
    """UTC seconds. A local time occurs twice when the clocks go back, and never (NaN) when they go forward."""

    first: Reals
    second: Reals


class TimeReader:
    """Times without an offset are in `zone`. `likely_order` is for a file whose dates leave it open."""

    def __init__(self, table: Table, layout: TimeColumns, zone: Zone, *, likely_order: str | None = None) -> None:
        self._table = table
        self.layout = layout
        self.zone = zone.zone
        self._likely_order = likely_order
        self._stated = zone.stated
        self._columns = list(layout.columns)
        if layout.zone_column is not None:
            self._columns.append(layout.zone_column)
        self.date_order = table.dialect.date_order
        self._known: dict[Cells, complex] = {}  # the first and the second reading, as one number
        self.used_zone = False  # whether a time was read in `zone`
        self.saw_24 = False

    def read(self, block: Block, *, label: str | None = None) -> Times:
        """`label` is the time of day, where the columns have only the date."""
        rows = block.cells(self._columns)
        if label is not None:
            rows = [(date, label, *zone) for date, *zone in rows]
        if len(self._known) > MOST_KNOWN:
            self._known.clear()
        if new := {cells for cells in rows if cells not in self._known}:
            for line, cells in zip(block.lines, rows, strict=True):
                if cells in new and cells not in self._known:
                    self._known[cells] = self._candidates(line, cells)
        both = np.fromiter(map(self._known.__getitem__, rows), complex, len(rows))
        return Times(both.real, both.imag)

    def refuse_skipped(self, block: Block, skipped: Mask, *, label: str = "") -> None:
        """For rows that have a value at a time that does not exist."""
        if not skipped.any():
            return
        row = np.flatnonzero(skipped)[0]
        cells = [block.columns[column][row] for column in self.layout.columns]
        text = " ".join([*cells, label]).strip()
        raise self._table.fault(
            block.lines[row],
            f"{text} does not exist in {self.zone}, where the clocks go forward then. Give the file's --timezone.",
        )

    def _text(self, cells: Cells) -> tuple[str, tzinfo | None]:
        parts = [plain(cell) for cell in cells]
        stated = parts.pop() if self.layout.zone_column is not None else ""
        if len(parts) > 1:
            parts[0] = AT_MIDNIGHT.sub("", parts[0])
        text = " ".join(parts[:1] if self.layout.period else parts).strip()
        both = RANGE.fullmatch(text)
        if both and (both[2] or self.layout.ranges):
            text = both[1]
        if stated.startswith(("-", "+")):
            stated = "UTC" + stated
        return without_zone(f"{text} {stated}".strip())

    def _candidates(self, line: int, cells: Cells) -> complex:
        try:
            moment = self._parse(cells)
            if not 1970 <= moment.year <= 2200:
                raise ValueError
            later = self.layout.period * int(plain(cells[1])) if self.layout.period else 0
        except (ValueError, OverflowError):
            text = " ".join(map(plain, cells)).strip()[:40]
            raise self._table.fault(
                line, f"{text!r} is not a time. Write it like 2026-03-09T14:30:00Z, or remove the row."
            ) from None
        if moment.tzinfo is None:
            self.used_zone = True
            moment = moment.replace(tzinfo=self.zone)
            self._check_stated_zone(line, moment)
        found = _readings(moment)
        if self.layout.ends and not self.layout.period:  # an end may be on the clock of the interval that it closes
            found += [time + 1 for time in _readings(moment - timedelta(seconds=1))]
        return complex(min(found, default=math.nan) + later, max(found, default=math.nan) + later)

    def _check_stated_zone(self, line: int, moment: datetime) -> None:
        """A name such as CET counts only for a time without an offset. In summer it may or may not mean CEST."""
        if self._stated is None:
            return
        name, offset = self._stated
        if moment.utcoffset() == offset:
            return
        if offset not in Zone(self.zone).offsets:
            cause = f"it says that its times are in {name}, which is not the time in {self.zone}"
            raise InputError(f"{self._table.source.name}: {cause}. {ASK_FOR_ZONE}")
        if not self._follows_the_clock_change():
            cause = f"the file says {name}, but {self.zone} is on {moment.tzname()} then"
            raise self._table.fault(line, f"{cause}. {ASK_FOR_ZONE}")
        self._stated = None

    def _follows_the_clock_change(self) -> bool:
        """Whether the rows skip just the hour that the zone's clocks skip, or repeat the one that they repeat."""
        counts = Counter(cells for block in self._table.blocks() for cells in block.cells(self._columns))
        rows: Counter[datetime] = Counter()  # in each hour on the clock
        for cells, count in counts.items():
            with contextlib.suppress(ValueError, OverflowError):
                hour = self._parse(cells).replace(minute=0, second=0, microsecond=0, tzinfo=None)
                rows[hour] += count
        for before, usual in rows.items():
            hour = before + timedelta(hours=1)
            occurs = len(set(_readings(hour.replace(tzinfo=self.zone))))
            if occurs != 1 and rows[hour + timedelta(hours=1)] == usual and rows[hour] == occurs * usual:
                return True
        return False

    def _parse(self, cells: Cells) -> datetime:
        if len(cells) == 1 and cells[0][-1:] == "Z" and cells[0][10:13] != "T24":
            try:
                return datetime.fromisoformat(cells[0])  # by far the commonest
            except ValueError:
                pass
        text, zone = self._text(cells)
        if re.search(r"[ T]24[:.h]00", text):
            self.saw_24 = True
        moment = self._moment(text)
        return moment.replace(tzinfo=moment.tzinfo or zone)

    def _moment(self, text: str) -> datetime:
        try:
            if not text.isdigit() or len(text) == 8:
                return datetime.fromisoformat(text)
        except ValueError:
            pass
        parts = date_parts(re.sub(r"^(\d{4})(\d\d)(\d\d) ", r"\1-\2-\3 ", text))
        if parts is None:
            return counted(text)
        if self.date_order is None and order_matters(parts):
            self.date_order = "dmy" if parts["mark"] == "." else self._find_order()
        return spelled(parts, day_first=self.date_order == "dmy")

    def _find_order(self) -> str:
        """Look through the file for a day over 12."""
        example = None
        for block in self._table.blocks():
            dates = block.columns[self._columns[0]]
            for date in dict.fromkeys(dates):
                without_clock = re.split(r"[ T]+\d\d?[:.h]\d\d", plain(date))[0]
                parts = date_parts(without_clock)
                if parts is None or not order_matters(parts):
                    continue
                if int(parts["a"]) > 12:
                    return "dmy"
                if int(parts["b"]) > 12:
                    return "mdy"
                if example is None:
                    example = (block.lines[dates.index(date)], date)
        if self._likely_order:
            return self._likely_order
        line, date = example or (1, "its dates")
        cause = f"in {date!r} either the day or the month may come first. Give --date-order dmy or mdy."
        raise InputError(f"{self._table.source.name}, line {line}: {cause}")


def _readings(moment: datetime) -> list[float]:
    """The UTC seconds of a local time: twice the same as a rule, and none if the clocks skip it."""
    first = moment.timestamp()
    second = moment.replace(fold=1).timestamp()
    return [first, second] if first <= second else []


class RepeatedHour:
    """Settles one series' times that occur twice.

    Rows run on in their direction; or the two rows with one label stand together, as sorting leaves them.
    """

    def __init__(self) -> None:
        self._before: Reals = np.zeros(0)  # the last rows of the part before
        self._taken: set[float] = set()
        self._paired = False

    def settled(self, times: Times) -> Reals:
        """Give it the series in the file's order, whole or in parts."""
        found = np.concatenate([self._before, times.first])
        offset = len(self._before)
        for row in np.flatnonzero(times.second > times.first).tolist():
            at = offset + row
            earlier = found[max(at - ROWS_FOR_DIRECTION, 0) : at]
            later = times.first[row + 1 :]
            time = self._choice(earlier, float(times.first[row]), float(times.second[row]), later)
            found[at] = time
            self._taken.add(time)
        self._before = found[-ROWS_FOR_DIRECTION:].copy()
        return found[offset:]

    def _choice(self, earlier: Reals, first: float, second: float, later: Reals) -> float:
        last = float(earlier[-1]) if len(earlier) else math.nan
        if last in (first, second):
            self._paired = True
        if (first in self._taken) != (second in self._taken):
            return second if first in self._taken else first
        if self._paired:
            return first
        if _runs_backwards(earlier, first, later):
            return first if second >= last else second
        return second if first <= last else first


def _runs_backwards(earlier: Reals, time: float, later: Reals) -> bool:
    """By the last step among the earlier rows; at the start of a series, by its first step."""
    shown = earlier
    if len(earlier) < 2:
        shown = np.concatenate([earlier, [time], later[:1]])[:2]
    steps = np.diff(shown)
    moves = steps[steps != 0]
    return len(moves) > 0 and bool(moves[-1] < 0)
