"""NEM12, the Australian interval format. Header and trailer records are optional, as portals leave them out."""

import re
from datetime import datetime, timedelta, timezone

import numpy as np

from agent.errors import InputError
from agent.files.cells import parse_number, plain
from agent.files.containers import TextSource
from agent.files.header import HEADER_WITHIN
from agent.files.history.notes import SKIPPED, Notes
from agent.files.history.spool import Channel, Options, Rows, Spool, make_rows
from agent.files.table import Progress, has_content, read_blocks
from agent.files.words import ACTUAL, ESTIMATED, MISSING, OTHER_UNITS, SUBSTITUTED, UNITS

MARKET_TIME = timezone(timedelta(hours=10))  # all year, in every state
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
    number = -1
    minutes = 0
    day = make_rows(0)

    def close_day() -> None:
        day["value"][day["rank"] == MISSING] = np.nan
        spool.add(number, day)

    for lines, rows in read_blocks(source, options.dialect, separator, progress=progress):
        for line, cells in ((line, cells) for line, cells in zip(lines, rows, strict=True) if has_content(cells)):
            kind = plain(cells[0])
            try:
                if kind in ("200", "300"):
                    close_day()
                    day = make_rows(0)
                if kind == "200":
                    channel, minutes = _channel(source, cells, spool, notes)
                    number = spool.number(channel)
                elif kind == "300" and not minutes:
                    raise ValueError("it comes before any 200 record")
                elif kind == "300" and number >= 0:
                    day = _day(line, cells, minutes)
                elif kind == "400":
                    day["rank"][int(cells[1]) - 1 : int(cells[2])] = _rank(cells[3])
                elif minutes and kind not in ("100", "200", "300", "500", "900"):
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


def _day(line: int, cells: list[str], minutes: int) -> Rows:
    count = 1440 // minutes
    if len(cells) <= 2 + count or not cells[2 + count].strip()[:1].isalpha():
        raise ValueError(f"it should have {count} values and then a quality flag")
    midnight = datetime.strptime(plain(cells[1]), "%Y%m%d").replace(tzinfo=MARKET_TIME)
    if not 1971 <= midnight.year <= 2200:
        raise ValueError(f"its year is {midnight.year}")
    quality, _, _, updated, *_ = *cells[2 + count :], "", "", ""
    try:
        revised = datetime.strptime(plain(updated)[:12], "%Y%m%d%H%M").replace(tzinfo=MARKET_TIME).timestamp()
    except ValueError:
        revised = 0
    return make_rows(
        count,
        time=midnight.timestamp() + 60.0 * minutes * np.arange(count),
        seconds=60 * minutes,
        value=[parse_number(cell, "," if "," in cell else ".") for cell in cells[2 : 2 + count]],
        rank=_rank(quality),
        revised=min(max(revised // 60, 0), 2**31),
        line=line,
    )


def _channel(source: TextSource, cells: list[str], spool: Spool, notes: Notes) -> tuple[Channel | None, int]:
    meter = plain(cells[1])
    suffix = plain(cells[4]).upper()
    unit = plain(cells[7]).lower()
    minutes = int(cells[8])
    if minutes < 1 or 1440 % minutes:
        raise ValueError(f"an interval of {minutes} minutes does not divide a day")
    if suffix[:1] in _SIGNS and unit not in UNITS:
        raise ValueError(f"{unit[:20]!r} is not a unit of energy")
    unit = unit or ("v" if suffix[:1] == "V" else "")
    sign = _SIGNS.get(suffix[:1]) or (unit in OTHER_UNITS and _OTHER_SIGNS.get(suffix[:1]))
    if not sign:
        spool.meters.wants(meter)
        notes.add(SKIPPED, suffix)
        return None, minutes
    return Channel(source.name, meter, suffix.lower(), unit, sign, cumulative=False, revisable=True), minutes
