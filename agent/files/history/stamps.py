"""Whether a table's times are the starts or the ends of its intervals, and how long it says that those are."""

import re
from collections.abc import Sequence

import numpy as np

from agent.arrays import Reals
from agent.files.cells import key, split_unit
from agent.files.columns import END_STAMPS, HOURS, Column, Timing, in_doubt, says_end
from agent.files.history.layout import Layout
from agent.files.history.values import DayColumns
from agent.files.table import Block, Table
from agent.files.times import TimeColumns, TimeReader, Times
from agent.files.words import has_word, words_in
from agent.loads.history import DAY, HOUR

LENGTHS = ("duration", "intervallength", "intervalminutes", "pasenminutes")
#: With a date after it, as in "Period end: 31/01/2026", it is the end of the whole file.
_ENDING = re.compile(
    r"(?i)(?:(?:hour|interval|period)[ -]end\w*|end of (?:the |each )?(?:hour|interval|period)\w*)\b"
    r"(?!(?: date| on)?\W*(?:\d+[-/.]\d+[-/.]\d+|(?:\d+ )?[a-z]{3,9} (?:\d+, )?20\d\d))"
)
_MIDNIGHT_AS_END = re.compile(r"(^|[ T])24[:.h]00")
_INTERVALS_PER_DAY = (24, 48, 96, 144, 288)
_LONGEST_STATED = 1e7  # seconds, in a column of durations
_LONGEST_TO_END = 1e9  # seconds, from a row's start to its end


def time_columns(table: Table, timing: Timing, layout: Layout, by_day: DayColumns | None) -> TimeColumns:
    last = timing.time[-1]
    numbers = _interval_numbers(timing, by_day)
    shown = by_day.ends if by_day else _shown_ends(last, numbers)
    said = says_end(last.heading) or bool(_ENDING.search(table.title))
    stamp = "end" if key(last.heading) in END_STAMPS else layout.stamp
    if (by_day or numbers) and not (stamp or said) and shown is None:
        raise in_doubt(table, "its times of day may be starts or ends", "Give --stamp start or --stamp end")

    if timing.end:  # the ends have columns of their own
        ends = False
    elif stamp:
        ends = stamp == "end"
    else:
        ends = bool(said or shown)

    if not numbers:
        period = None
    elif layout.seconds:
        period = layout.seconds
    elif not by_day and _is_hours(last):
        period = HOUR
    else:
        period = _period(table, max(numbers))
    return timing.layout()._replace(ends=ends, period=period)


def _interval_numbers(timing: Timing, by_day: DayColumns | None) -> list[int]:
    """Those that stand in place of times of day, if any do."""
    if by_day:
        labels = [value.time_of_day or "" for value in by_day.values]
    elif len(timing.time) > 1:
        labels = list(timing.time[-1].cells)
    else:
        return []
    if not all(label.isdecimal() for label in labels):
        return []
    return [int(label) for label in labels]


def _is_hours(column: Column) -> bool:
    return bool(HOURS.intersection(words_in(column.heading)))


def _shown_ends(column: Column, numbers: Sequence[int]) -> bool | None:
    """By the times themselves. Periods are counted from 1, but hours may as well be from 0."""
    if not numbers:
        return True if any(map(_MIDNIGHT_AS_END.search, column.first_cells)) else None
    if 0 in numbers:
        return False
    if max(numbers) >= 24 or not _is_hours(column):
        return True
    return None


def _period(table: Table, highest: int) -> int:
    """The seconds of each numbered interval. A day on which the clocks go back has an hour more."""
    for count in _INTERVALS_PER_DAY:
        if count - 1 <= highest <= count * 25 / 24:
            return DAY // count
    raise in_doubt(table, "it numbers the intervals, but not a whole day of them", "Give --interval in minutes")


def stated_lengths(table: Table, block: Block, column: Column) -> Reals:
    """Each row's seconds, from a column of durations. Zero if that names no unit."""
    if has_word(column.heading, ("sec",)) or split_unit(column.heading)[1] == "s":
        unit = 1
    elif has_word(column.heading, ("min",)):
        unit = 60
    else:
        unit = 0
    stated = np.nan_to_num(table.numbers_in(block, column.index))
    return unit * stated.clip(0, _LONGEST_STATED).round()


def lengths_to_ends(block: Block, starts: Times, ends: TimeReader, timing: Timing) -> Reals:
    """Each row's seconds up to its end. Around a clock change, that is the shortest that fits.

    It is zero where the row has no end, or an earlier one, as when midnight stands under the day's own date.
    """
    has_end = np.array([bool(cell.strip()) for cell in block.columns[timing.end[-1].index]])
    stated = np.full((2, len(block.lines)), np.nan)
    stated[:, has_end] = ends.read(block.only(has_end))
    lengths = np.array([end - start[:, 0] for end in stated for start in starts])
    seconds = np.where(lengths > 0, lengths, np.inf).min(axis=0)
    # An end may be the interval's last second, which rounding mends, or its last minute, as in 00:00 to 00:14.
    minutes = np.round(np.where(seconds < _LONGEST_TO_END, seconds, 0) / 60)
    is_a_minute_short = minutes % 5 == 4
    return np.asarray(60 * np.where(is_a_minute_short, minutes + 1, minutes))
