"""Hold a channel's values against what a meter can show, and what its customer's connection can carry."""

import re
from collections.abc import Mapping

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.errors import InputError
from agent.files.history.intervals import Intervals
from agent.files.history.spool import Channel, ChannelRows
from agent.files.history.summary import SKIPPED, Notes
from agent.files.words import MISSING, OTHER_UNITS, UNITS
from agent.loads.history import HOUR
from agent.moments import iso
from agent.network.plausible import Capacity

LOWEST_LIKELY_VOLTS = 50
HIGHEST_LIKELY_VOLTS = 1000
UNUSED_VOLTS = 5.0  # an input that is not connected shows no more
FAR_BEYOND = 10.0  # times what a customer otherwise draws
USUAL_PEAK = 0.98  # the quantile that stands for what a customer otherwise draws
MOSTLY_POSSIBLE = 0.9  # of the values; with fewer, the unit is wrong, and not some rows
LEAP = 50  # times a register's usual step
NEARBY = 500  # readings
UNDONE = 0.9  # of a fall; a rise of that size belongs to it
MOST_FALLS = 0.25  # of a register's steps
#: So many steps and rises show that a channel is a register.
TELLING_STEPS = 24
TELLING_RISES = 8
SMALLEST_PLACEHOLDER = 99
#: Nines, and the ends of the ranges of whole numbers, with the decimal mark anywhere.
_PLACEHOLDER = re.compile(r"-9{3,}|-?(9{4,}|3276[78]|6553[45]|1677721[56]|214748364[78]|429496729[45])")


def _report(notes: Notes, what: str, channel: Channel, wrong: Mask, times: Reals | Indices, lines: Indices) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        where = f"line {lines[first]}" if lines[first] else iso(float(times[first]))
        notes.add(what, f"{channel.meter} ({wrong.sum()}, from {where})")


def _looks_like_a_placeholder(value: float) -> bool:
    digits = f"{value:.10g}".replace(".", "")
    return bool(_PLACEHOLDER.fullmatch(digits))


def without_placeholders(channel: Channel, rows: ChannelRows, notes: Notes) -> ChannelRows:
    """Numbers such as -9999 stand for no value, if they are far from all the others."""
    size = np.abs(rows["value"])
    large = np.unique(rows["value"][size >= SMALLEST_PLACEHOLDER]).tolist()
    outermost = large[:3] + large[-3:]
    marks = [value for value in outermost if _looks_like_a_placeholder(value)]
    if not marks:
        return rows
    marked = np.isin(rows["value"], marks)
    otherwise = np.nanmax(size[~marked], initial=0)
    marked &= (size > FAR_BEYOND * otherwise) | (rows["value"] < -2 * otherwise)
    _report(notes, "meters with placeholders such as -9999, left as gaps", channel, marked, rows["time"], rows["line"])
    rows["value"][marked] = np.nan
    rows["rank"][marked] = MISSING
    return rows


def without_demand(channels: Mapping[Channel, ChannelRows], notes: Notes) -> dict[Channel, ChannelRows]:
    """Where one file has a meter's energy and also its power, the power is a demand, and adds nothing."""
    with_energy = {(c.source, c.meter, c.sign) for c in channels if c.is_energy}
    demand = [c for c in channels if (c.source, c.meter, c.sign) in with_energy and not c.is_energy]
    notes.add(SKIPPED, *(f"{channel.meter} in {channel.unit}, beside its energy" for channel in demand))
    return {channel: rows for channel, rows in channels.items() if channel not in demand}


def refuse_register(channel: Channel, values: Reals, most: float) -> None:
    """`most` is the largest value that an interval could have. A register rises, but for a reset or a drop-out."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    upward = steps[steps > 0]
    rises = len(upward)
    falls = (steps < 0).sum()
    if not rises or not (channel.is_energy or channel.unit_assumed):
        return
    level = np.median(values)
    far_above_its_steps = level > LEAP * np.median(upward)
    seldom_falls = falls <= max(1, 0.02 * rises) and far_above_its_steps
    long_enough = len(steps) >= TELLING_STEPS and rises >= TELLING_RISES
    # One that starts again each day falls seldom too, but unlike a made-up ramp it rises unevenly.
    uneven = upward.std() > 0.1 * upward.mean()
    restarts = 0 < falls < rises / 20 and uneven and not channel.unit_assumed
    keeps_rising = long_enough and (not falls or seldom_falls or restarts)
    is_too_high_for_an_interval = seldom_falls and level > most
    if keeps_rising or is_too_high_for_an_interval:
        raise InputError(
            f"{channel} hardly ever falls, like a meter's register. If it is one, give --cumulative; "
            "if not, --no-cumulative."
        )
    usual_move = np.median(np.abs(steps[steps != 0]))
    creeps = level > max(LEAP * usual_move, most / 3)
    if long_enough and creeps and not channel.unit_assumed:
        raise InputError(
            f"{channel} is high and moves only a little, like a register of net energy. If it is one, export the "
            "intervals, or the registers of import and export; if not, give --no-cumulative."
        )


def from_register(channel: Channel, rows: ChannelRows, notes: Notes) -> Intervals:
    """What it gains from each reading to the next. A reset is a gap, and so is all of a drop-out or a spike."""
    rows = rows[np.isfinite(rows["value"])]
    times = rows["time"].astype(np.int64)
    values = rows["value"]
    steps = np.diff(values)
    wrong = steps < 0
    if wrong.sum() > max(MOST_FALLS * len(steps), 2):
        raise InputError(
            f"{channel} often falls, so it is no register. Leave out --cumulative, or give --no-cumulative."
        )
    for fall in np.flatnonzero(wrong).tolist():
        other = _partner(values, steps, fall)
        wrong[min(fall, other) : max(fall, other) + 1] = True
    wrong |= _steps_from_a_false_zero(values, steps)

    lines = rows["line"][1:]
    _report(notes, "registers that were reset or dropped out, left as gaps", channel, wrong, times, lines)
    worse_rank = np.minimum(rows["rank"][:-1], rows["rank"][1:])
    return Intervals(
        start=times[:-1],
        end=times[1:],
        value=np.where(wrong, np.nan, steps),
        rank=np.where(wrong, MISSING, worse_rank),
        line=lines.astype(np.int64),
    )


def _steps_from_a_false_zero(values: Reals, steps: Reals) -> Mask:
    """A drop-out to zero shows no fall where the file starts with it."""
    upward = steps[steps > 0]
    leap = LEAP * np.quantile(upward, 0.5, method="lower") if len(upward) else 0
    was_above_zero = np.maximum.accumulate(values)[:-1] > 0
    starts_high = (values[values > 0][:1] > leap).any()
    stays_at_zero = (steps == 0) & (was_above_zero | starts_high)
    return np.asarray((values[:-1] == 0) & ((steps > leap) | stays_at_zero))


def _partner(values: Reals, steps: Reals, fall: int) -> int:
    """The nearest rise that led to a fall, as a spike does, or that undoes it. For a reset, the fall itself."""
    nearby = np.arange(max(fall - NEARBY, 0), min(fall + NEARBY, len(steps)))
    led_to_it = (nearby < fall) & (values[nearby] <= values[fall + 1])
    undoes_it = (nearby > fall) & (values[nearby + 1] >= values[fall])
    is_as_large = steps[nearby] > -UNDONE * steps[fall]
    rises = nearby[is_as_large & (led_to_it | undoes_it)]
    if not len(rises):
        return fall
    return int(rises[np.abs(rises - fall).argmin()])


def in_watts(channel: Channel, found: Intervals, capacity: Capacity, notes: Notes) -> Intervals:
    """Or in var or volts. Power that the connection cannot have carried becomes a gap."""
    values = found.value * (UNITS | OTHER_UNITS)[channel.unit]
    if channel.unit == "v":
        return found._replace(value=_live_voltages(channel, values))
    if channel.is_energy or channel.cumulative:
        values *= HOUR / (found.end - found.start)
    size = np.abs(values[np.isfinite(values)])
    if (size > capacity.ordinary).any():
        too_large = np.abs(values) > _largest_believable(channel, size, capacity)
        what = "meters with more power than their connection can draw, left as gaps"
        _report(notes, what, channel, too_large, found.start, found.line)
        values[too_large] = np.nan
        found.rank[too_large] = MISSING
    return found._replace(value=values if channel.sign > 0 else np.abs(values))


def _live_voltages(channel: Channel, volts: Reals) -> Reals:
    is_live = volts > UNUSED_VOLTS
    if is_live.any():
        usual = np.median(volts[is_live])
        if not LOWEST_LIKELY_VOLTS < usual < HIGHEST_LIKELY_VOLTS:
            raise InputError(f"{channel} is about {usual:.4g}, which is no voltage in volts. Check the file.")
    return np.where(is_live, volts, np.nan)


def _largest_believable(channel: Channel, size: Reals, capacity: Capacity) -> float:
    """In watts. A few values beyond it are faults, but many show that the unit is wrong."""
    impossible = size > capacity.utmost
    if impossible.all() or (impossible.sum() > 1 and impossible.mean() > 1 - MOSTLY_POSSIBLE):
        raise InputError(
            f"{channel} often reaches {np.median(size[impossible]) / 1000:,.0f} kW, which its connection cannot "
            "carry. Give --unit, or --cumulative if it is a register; or correct the file or the network."
        )
    otherwise = float(np.quantile(size[~impossible], USUAL_PEAK, method="lower"))
    return min(max(capacity.ordinary, FAR_BEYOND * otherwise), capacity.utmost)
