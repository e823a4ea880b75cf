"""NEM12, the Australian interval format. Header and trailer records are optional, as portals leave them out."""

import itertools
import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError
from agent.files.history.spool import OTHER_UNITS, UNITS, Channel, Options, Spool
from agent.files.table import HEADER_WITHIN, Source, parse_number, plain, read_rows

MARKET_TIME = timezone(timedelta(hours=10))  # all year, in every state
_START = re.compile(
    r'\s*"?(?:100"?([,;\t])\s*"?NEM1[23]|200"?([,;\t])(?:.*?\2){6}\s*"?[kmw]*(?:wh|varh|vah)\b)', re.IGNORECASE
)
_SIGNS = {"E": 1, "B": -1}
_OTHER_SIGNS = {"Q": 1, "K": -1, "V": 1}  # reactive import and export, and volts


def nem_separator(source: Source, options: Options) -> str | None:
    """The file's separator if it is NEM12."""
    for line in itertools.islice(source.lines(options.dialect.encoding), HEADER_WITHIN):
        if match := _START.match(line):
            if match[0].upper().endswith("NEM13"):
                raise InputError(f"{source.name}: NEM13 holds no intervals. Ask the provider for NEM12.")
            return match[1] or match[2]
    return None


def read_nem12(
    source: Source, separator: str, options: Options, spool: Spool, progress: Callable[[int], object]
) -> None:
    channel: Channel | None = None
    times: Reals = np.zeros(0)
    minutes, values = 0, times

    def close_day() -> None:
        if channel and len(values):
            spool.add_many(channel, times, values, 60.0 * minutes)

    for line, cells in read_rows(source, options.dialect, separator, progress=progress):
        kind = plain(cells[0])
        try:
            if kind in ("200", "300"):
                close_day()
                values = np.zeros(0)
            if kind == "200":
                channel, minutes = _channel(source, cells, spool)
            elif kind == "300" and not minutes:
                raise ValueError("it comes before any 200 record")
            elif kind == "300" and channel:
                count = 1440 // minutes
                if len(cells) <= 2 + count or not cells[2 + count].strip()[:1].isalpha():
                    raise ValueError(f"it should have {count} values and then a quality flag")
                day = datetime.strptime(plain(cells[1]), "%Y%m%d").replace(tzinfo=MARKET_TIME)
                if not 1971 <= day.year <= 2200:
                    raise ValueError(f"its year is {day.year}")
                times = day.timestamp() + 60.0 * minutes * np.arange(count)
                values = np.array([parse_number(cell, "," if "," in cell else ".") for cell in cells[2 : 2 + count]])
                if cells[2 + count].strip().upper().startswith("N"):
                    values[:] = np.nan
            elif kind == "400" and cells[3].strip().upper().startswith("N"):
                values[int(cells[1]) - 1 : int(cells[2])] = np.nan
            elif minutes and kind not in ("100", "300", "400", "500", "900"):
                raise ValueError("NEM12 has no such record")
        except (ValueError, IndexError) as error:
            cause = "it has too few fields" if isinstance(error, IndexError) else str(error)[:80]
            raise InputError(f"{source.name}, line {line}: bad {kind[:20]} record: {cause}. Export it again.") from None
    close_day()


def _channel(source: Source, cells: list[str], spool: Spool) -> tuple[Channel | None, int]:
    meter, suffix, unit, minutes = plain(cells[1]), plain(cells[4]).upper(), plain(cells[7]).lower(), int(cells[8])
    if minutes < 1 or 1440 % minutes:
        raise ValueError(f"an interval of {minutes} minutes does not divide a day")
    if suffix[:1] in _SIGNS and unit not in UNITS:
        raise ValueError(f"{unit[:20]!r} is not a unit of energy")
    unit = unit or ("v" if suffix[:1] == "V" else "")
    sign = _SIGNS.get(suffix[:1]) or (unit in OTHER_UNITS and _OTHER_SIGNS.get(suffix[:1]))
    if not sign:
        spool.skipped[suffix] = None
        return None, minutes
    wanted = spool.wants(meter)
    return Channel(source.name, meter, suffix, unit, sign, revisable=True) if wanted else None, minutes
