"""NEM12, the Australian interval format. Header and trailer records are optional, as portals leave them out."""

import re
from datetime import datetime, timedelta, timezone

import numpy as np

from agent.errors import InputError
from agent.files.cells import parse_number, plain
from agent.files.containers import TextSource
from agent.files.header import HEADER_WITHIN
from agent.files.history.spool import NO_CHANNEL, Channel, ChannelRows, Options, Spool, make_rows
from agent.files.history.summary import SKIPPED, Notes
from agent.files.table import Progress, has_content, read_blocks
from agent.files.words import ACTUAL, ESTIMATED, MISSING, OTHER_UNITS, SUBSTITUTED, UNITS

MARKET_TIME = timezone(timedelta(hours=10))  # all year, in every state
MINUTES_PER_DAY = 1440
#: The kinds of record that are read: a channel's details, a day of its values, and the quality of some of those.
_CHANNEL = "200"
_DAY = "300"
_QUALITY = "400"
_RECORDS = ("100", _CHANNEL, _DAY, _QUALITY, "500", "900")
_START = re.compile(
    r'\s*"?(?:100"?([,;\t])\s*"?NEM1[23]|200"?([,;\t])(?:.*?\2){6}\s*"?[kmw]*(?:wh|varh|vah)\b)', re.IGNORECASE
)
_SIGNS = {"E": 1, "B": -1}
_OTHER_SIGNS = {"Q": 1, "K": -1, "V": 1}  # reactive import and export, and volts
_RANKS = {"N": MISSING, "E": ESTIMATED, "S": ESTIMATED, "F": SUBSTITUTED}


def nem_separator(source: TextSource, start: list[str]) -> str | None:
    """The file's separator if it is NEM12."""
    for line in start[:HEADER_WITHIN]:
        if match := _START.match(line[:1000]):
            if match[0].upper().endswith("NEM13"):
                raise InputError(f"{source.name}: NEM13 holds no intervals. Ask the provider for NEM12.")
            return match[1] or match[2]
    return None


def read_nem12(
    source: TextSource, separator: str, options: Options, spool: Spool, notes: Notes, progress: Progress
) -> None:
    number = NO_CHANNEL
    minutes = 0
    day = make_rows(0)

    def close_day() -> None:
        day["value"][day["rank"] == MISSING] = np.nan
        spool.add(number, day)

    for lines, rows in read_blocks(source, options.dialect, separator, progress=progress):
        for line, cells in zip(lines, rows, strict=True):
            if not has_content(cells):
                continue
            kind = plain(cells[0])
            try:
                if kind in (_CHANNEL, _DAY):
                    close_day()
                    day = make_rows(0)
                if kind == _CHANNEL:
                    channel, minutes = _channel(source, cells, spool, notes)
                    number = spool.number(channel)
                elif kind == _DAY and not minutes:
                    raise ValueError("it comes before any 200 record")
                elif kind == _DAY and number != NO_CHANNEL:
                    day = _day(line, cells, minutes)
                elif kind == _QUALITY:
                    rank = _rank(cells[3])
                    day["rank"][int(cells[1]) - 1 : int(cells[2])] = rank
                elif minutes and kind not in _RECORDS:
                    raise ValueError("NEM12 has no such record")
            except (ValueError, IndexError) as error:
                cause = "it has too few fields" if isinstance(error, IndexError) else str(error)[:80]
                raise InputError(
                    f"{source.name}, line {line}: bad {kind[:20]} record: {cause}. Export it again."
                ) from None
    close_day()
    notes.layouts["NEM12, in market time (UTC+10); E channels less B channels"].append(source.name)


def _rank(flag: str) -> int:
    return _RANKS.get(flag.strip().upper()[:1], ACTUAL)


def _day(line: int, cells: list[str], minutes: int) -> ChannelRows:
    count = MINUTES_PER_DAY // minutes
    if len(cells) <= 2 + count or not cells[2 + count].strip()[:1].isalpha():
        raise ValueError(f"it should have {count} values and then a quality flag")
    midnight = datetime.strptime(plain(cells[1]), "%Y%m%d").replace(tzinfo=MARKET_TIME)
    if not 1971 <= midnight.year <= 2200:
        raise ValueError(f"its year is {midnight.year}")
    # After the values come their quality, a reason's code and text, and the time of the last update.
    after_values = cells[2 + count :]
    quality = after_values[0]
    updated = after_values[3] if len(after_values) > 3 else ""
    return make_rows(
        count,
        time=midnight.timestamp() + 60.0 * minutes * np.arange(count),
        seconds=60 * minutes,
        value=[parse_number(cell, "," if "," in cell else ".") for cell in cells[2 : 2 + count]],
        rank=_rank(quality),
        revised=_minutes_since_1970(updated),
        line=line,
    )


def _minutes_since_1970(cell: str) -> float:
    """Zero if the cell has no time."""
    try:
        seconds = datetime.strptime(plain(cell)[:12], "%Y%m%d%H%M").replace(tzinfo=MARKET_TIME).timestamp()
    except ValueError:
        return 0
    return min(max(seconds // 60, 0), 2**31)


def _channel(source: TextSource, cells: list[str], spool: Spool, notes: Notes) -> tuple[Channel | None, int]:
    meter = plain(cells[1])
    suffix = plain(cells[4]).upper()
    unit = plain(cells[7]).lower()
    minutes = int(cells[8])
    if minutes < 1 or MINUTES_PER_DAY % minutes:
        raise ValueError(f"an interval of {minutes} minutes does not divide a day")
    letter = suffix[:1]
    if letter in _SIGNS and unit not in UNITS:
        raise ValueError(f"{unit[:20]!r} is not a unit of energy")
    if not unit and letter == "V":
        unit = "v"
    sign = _SIGNS.get(letter)
    if sign is None and unit in OTHER_UNITS:
        sign = _OTHER_SIGNS.get(letter)
    if not sign:
        spool.meters.wants(meter)
        notes.add(SKIPPED, suffix)
        return None, minutes
    return Channel(source.name, meter, suffix.lower(), unit, sign=sign, cumulative=False, revisable=True), minutes
