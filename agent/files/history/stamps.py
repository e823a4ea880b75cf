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
from agent.loads.history import DAY

LENGTHS = ("duration", "intervallength", "intervalminutes", "pasenminutes")
#: With a date after it, as in "Period end: 31/01/2026", it is the end of the whole file.
_ENDING = re.compile(
    r"(?i)(?:(?:hour|interval|period)[ -]end\w*|end of (?:the |each )?(?:hour|interval|period)\w*)\b"
    r"(?!(?: date| on)?\W*(?:\d+[-/.]\d+[-/.]\d+|(?:\d+ )?[a-z]{3,9} (?:\d+, )?20\d\d))"
)
_MIDNIGHT_AS_END = re.compile(r"(^|[ T])24[:.h]00")


def time_columns(table: Table, timing: Timing, layout: Layout, by_day: DayColumns | None) -> TimeColumns:
    last = timing.time[-1]
    labels = [value.time_of_day or "" for value in by_day.values] if by_day else last.cells * (len(timing.time) > 1)
    numbers = [int(label) for label in labels] if all(map(str.isdecimal, labels)) else []
    shown = by_day.ends if by_day else _shown_ends(last, numbers)
    said = says_end(last.heading) or bool(_ENDING.search(table.title))
    stamp = "end" if key(last.heading) in END_STAMPS else layout.stamp
    if (by_day or numbers) and not (stamp or said) and shown is None:
        raise in_doubt(table, "its times of day may be starts or ends", "Give --stamp start or --stamp end")
    ends = not timing.end and (stamp == "end" if stamp else bool(said or shown))
    counts_hours = not by_day and _is_hours(last)
    period = (layout.seconds or (3600 if counts_hours else _period(table, max(numbers)))) if numbers else None
    return timing.layout()._replace(ends=ends, period=period)


def _is_hours(column: Column) -> bool:
    return bool(HOURS.intersection(words_in(column.heading)))


def _shown_ends(column: Column, numbers: Sequence[int]) -> bool | None:
    """By the times themselves. Periods are counted from 1, but hours may as well be from 0."""
    if not numbers:
        return any(map(_MIDNIGHT_AS_END.search, column.first_cells)) or None
    return False if 0 in numbers else True if max(numbers) >= 24 or not _is_hours(column) else None


def _period(table: Table, highest: int) -> int:
    """The seconds of each numbered interval. A day on which the clocks go back has an hour more."""
    for count in (24, 48, 96, 144, 288):
        if count - 1 <= highest <= count * 25 / 24:
            return DAY // count
    raise in_doubt(table, "it numbers the intervals, but not a whole day of them", "Give --interval in minutes")


def stated_lengths(table: Table, block: Block, column: Column) -> Reals:
    """Each row's seconds, from a column of durations. Zero if that names no unit."""
    in_seconds = has_word(column.heading, ("sec",)) or split_unit(column.heading)[1] == "s"
    unit = 1 if in_seconds else 60 if has_word(column.heading, ("min",)) else 0
    return unit * np.nan_to_num(table.numbers_in(block, column.index)).clip(0, 1e7).round()


def lengths_to_ends(block: Block, starts: Times, ends: TimeReader, timing: Timing) -> Reals:
    """Each row's seconds up to its end. Around a clock change, that is the shortest that fits.

    It is zero where the row has no end, or an earlier one, as when midnight stands under the day's own date.
    """
    has_end = np.array([bool(cell.strip()) for cell in block.columns[timing.end[-1].index]])
    stated = np.full((2, len(block.lines)), np.nan)
    stated[:, has_end] = ends.read(block.only(has_end))
    lengths = np.array([end - start[:, 0] for end in stated for start in starts])
    seconds = np.where(lengths > 0, lengths, np.inf).min(axis=0)
    # An end may be the interval's last second, or its last minute.
    seconds = 60 * np.round(np.where(seconds < 1e9, seconds, 0) / 60)
    return np.asarray(np.where(seconds % 300 == 240, seconds + 60, seconds))
