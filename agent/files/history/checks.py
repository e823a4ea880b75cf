"""Hold a channel's values against what a meter can show, and what its customer's connection can carry."""

import re
from collections.abc import Mapping

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.errors import InputError
from agent.files.history.intervals import Intervals
from agent.files.history.notes import SKIPPED, Notes
from agent.files.history.spool import Channel, Rows
from agent.files.words import MISSING, OTHER_UNITS, UNITS
from agent.moments import iso
from agent.network.plausible import Capacity

LIKELY_VOLTS = (50, 1000)
UNUSED_VOLTS = 5.0
FAR_BEYOND = 10.0  # times what a customer otherwise draws
LEAP, NEARBY = 50, 500  # times a register's usual step; readings
MOSTLY_POSSIBLE = 0.9  # of the values; with fewer, the unit is wrong, and not some rows
#: Nines, and the ends of the ranges of whole numbers, with the decimal mark anywhere.
_PLACEHOLDER = re.compile(r"-9{3,}|-?(9{4,}|3276[78]|6553[45]|1677721[56]|214748364[78]|429496729[45])")


def _report(notes: Notes, what: str, channel: Channel, wrong: Mask, times: Reals | Indices, lines: Indices) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        where = f"line {lines[first]}" if lines[first] else iso(float(times[first]))
        notes.add(what, f"{channel.meter} ({wrong.sum()}, from {where})")


def without_placeholders(channel: Channel, rows: Rows, notes: Notes) -> Rows:
    """Numbers such as -9999 stand for no value, if they are far from all the others."""
    size = np.abs(rows["value"])
    large = np.unique(rows["value"][size >= 99]).tolist()
    marks = [value for value in large[:3] + large[-3:] if _PLACEHOLDER.fullmatch(f"{value:.10g}".replace(".", ""))]
    if not marks:
        return rows
    marked = np.isin(rows["value"], marks)
    otherwise = np.nanmax(size[~marked], initial=0)
    marked &= (size > FAR_BEYOND * otherwise) | (rows["value"] < -2 * otherwise)
    _report(notes, "meters with placeholders such as -9999, left as gaps", channel, marked, rows["time"], rows["line"])
    rows["value"][marked] = np.nan
    rows["rank"][marked] = MISSING
    return rows


def without_demand(channels: Mapping[Channel, Rows], notes: Notes) -> dict[Channel, Rows]:
    """Where one file has a meter's energy and also its power, the power is a demand, and adds nothing."""
    with_energy = {(c.source, c.meter, c.sign) for c in channels if c.unit.endswith("h")}
    demand = [c for c in channels if (c.source, c.meter, c.sign) in with_energy and not c.unit.endswith("h")]
    notes.add(SKIPPED, *(f"{channel.meter} in {channel.unit}, beside its energy" for channel in demand))
    return {channel: rows for channel, rows in channels.items() if channel not in demand}


def refuse_register(channel: Channel, values: Reals, most: float) -> None:
    """`most` is the largest value that an interval could have. A register rises, but for a reset or a drop-out."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises = (steps > 0).sum()
    falls = (steps < 0).sum()
    if not rises or not (channel.unit.endswith("h") or channel.unit_assumed):
        return
    far_above_its_steps = np.median(values) > LEAP * np.median(steps[steps > 0])
    seldom_falls = falls <= max(1, 0.02 * rises) and far_above_its_steps
    long_enough = len(steps) >= 24 and rises >= 8
    # One that starts again each day falls seldom too, but unlike a made-up ramp it rises unevenly.
    uneven = steps[steps > 0].std() > 0.1 * steps[steps > 0].mean()
    restarts = 0 < falls < rises / 20 and uneven and not channel.unit_assumed
    if (long_enough and (not falls or seldom_falls or restarts)) or (seldom_falls and np.median(values) > most):
        raise InputError(
            f"{channel} hardly ever falls, like a meter's register. If it is one, give --cumulative; "
            "if not, --no-cumulative."
        )
    creeps = np.median(values) > max(LEAP * np.median(np.abs(steps[steps != 0])), most / 3)
    if long_enough and creeps and not channel.unit_assumed:
        raise InputError(
            f"{channel} is high and moves only a little, like a register of net energy. If it is one, export the "
            "intervals, or the registers of import and export; if not, give --no-cumulative."
        )


def from_register(channel: Channel, rows: Rows, notes: Notes) -> Intervals:
    """What it gains from each reading to the next. A reset is a gap, and so is all of a drop-out or a spike."""
    rows = rows[np.isfinite(rows["value"])]
    times = rows["time"].astype(np.int64)
    values = rows["value"]
    steps = np.diff(values)
    wrong = steps < 0
    if wrong.sum() > max(0.25 * len(steps), 2):
        raise InputError(
            f"{channel} often falls, so it is no register. Leave out --cumulative, or give --no-cumulative."
        )
    for fall in np.flatnonzero(wrong).tolist():
        other = _partner(values, steps, fall)
        wrong[min(fall, other) : max(fall, other) + 1] = True
    # A drop-out to zero shows no fall where the file starts with it.
    leap = LEAP * (np.quantile(steps[steps > 0], 0.5, method="lower") if (steps > 0).any() else 0)
    should_be_high = (np.maximum.accumulate(values)[:-1] > 0) | (values[values > 0][:1] > leap).any()
    wrong |= (values[:-1] == 0) & ((steps > leap) | ((steps == 0) & should_be_high))
    _report(notes, "registers that were reset or dropped out, left as gaps", channel, wrong, times, rows["line"][1:])
    ranks = np.where(wrong, MISSING, np.minimum(rows["rank"][:-1], rows["rank"][1:]))
    return Intervals(times[:-1], times[1:], np.where(wrong, np.nan, steps), ranks, rows["line"][1:].astype(np.int64))


def _partner(values: Reals, steps: Reals, fall: int) -> int:
    """The nearest rise that led to a fall, as a spike does, or that undoes it. For a reset, the fall itself."""
    nearby = np.arange(max(fall - NEARBY, 0), min(fall + NEARBY, len(steps)))
    led_to_it = (nearby < fall) & (values[nearby] <= values[fall + 1])
    undoes_it = (nearby > fall) & (values[nearby + 1] >= values[fall])
    rises = nearby[(steps[nearby] > -0.9 * steps[fall]) & (led_to_it | undoes_it)]
    return int(rises[np.abs(rises - fall).argmin()]) if len(rises) else fall


def in_watts(channel: Channel, found: Intervals, capacity: Capacity, notes: Notes) -> Intervals:
    """Or in var or volts. Power that the connection cannot have carried becomes a gap."""
    values = found.value * (UNITS | OTHER_UNITS)[channel.unit]
    if channel.unit == "v":
        live = values[values > UNUSED_VOLTS]
        if len(live) and not LIKELY_VOLTS[0] < np.median(live) < LIKELY_VOLTS[1]:
            raise InputError(f"{channel} is about {np.median(live):.4g}, which is no voltage in volts. Check the file.")
        return found._replace(value=np.where(values > UNUSED_VOLTS, values, np.nan))
    if channel.unit.endswith("h") or channel.cumulative:
        values *= 3600 / (found.end - found.start)
    size = np.abs(values[np.isfinite(values)])
    if (size > capacity.ordinary).any():
        impossible = size > capacity.utmost
        if impossible.all() or (impossible.sum() > 1 and impossible.mean() > 1 - MOSTLY_POSSIBLE):
            raise InputError(
                f"{channel} often reaches {np.median(size[impossible]) / 1000:,.0f} kW, which its connection cannot "
                "carry. Give --unit, or --cumulative if it is a register; or correct the file or the network."
            )
        otherwise = np.quantile(size[~impossible], 0.98, method="lower")
        wild = np.abs(values) > min(max(capacity.ordinary, FAR_BEYOND * otherwise), capacity.utmost)
        _report(
            notes,
            "meters with more power than their connection can draw, left as gaps",
            channel,
            wild,
            found.start,
            found.line,
        )
        values[wild] = np.nan
        found.rank[wild] = MISSING
    return found._replace(value=values if channel.sign > 0 else np.abs(values))
