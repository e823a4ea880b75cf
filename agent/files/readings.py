"""readings.csv: what the transformer's meter read."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError, some
from agent.files.cells import key
from agent.files.channels import Named, channel_in, in_brackets
from agent.files.columns import Column, in_doubt, known_time_columns
from agent.files.ondisk import view
from agent.files.recording import Recording
from agent.files.text import Dialect
from agent.measurements.reading import AMPERES, CHANNELS, LINE_VOLTS, TOTAL_VARS, TOTAL_WATTS, VOLTS, ByPhase
from agent.measurements.series import Readings, sample
from agent.network.supply import Supply

#: Watts. A feeder that seldom passes this much on each phase, or for each customer, was probably recorded in kW.
LEAST_A_PHASE = 100.0
LEAST_A_CUSTOMER = 20.0
NEAR_LINE_VOLTAGE = 0.15  # as a share of it
#: The voltages that a meter on this network may typically read, as shares of the nominal one.
LOWEST_TYPICAL_VOLTAGE = 0.7
HIGHEST_TYPICAL_VOLTAGE = 1.3
MOST_ON_AN_UNUSED_INPUT = 1.0  # amperes
_NAME_IT = "--channel, as in --channel 'v1=Spannung 1'"


def read_readings(
    path: Path,
    dialect: Dialect,
    supply: Supply,
    *,
    power_unit: str | None = None,
    customers: int = 0,
    channels: Mapping[str, str] | None = None,
) -> Readings:
    """`channels` has the headings that the user gives for some channels, and for "time"."""
    told = {name.lower(): heading for name, heading in (channels or {}).items()}
    time = [told.pop("time")] if "time" in told else []
    if unknown := told.keys() - set(CHANNELS):
        raise InputError(f"there is no channel {some(sorted(unknown))}. Give time, or {some(CHANNELS, most=20)}.")
    wanted = "time and columns such as v1, i1, p1 and q1"
    recording = Recording(path, dialect, _is_header, wanted, time=time, power_unit=power_unit)
    found = _columns(recording, supply, told)
    scales = [recording.scale(column, named) for column, named in found.items()]
    rows = recording.read(found)

    def by_channel(part: Reals) -> Reals:
        values = np.full((len(part), len(CHANNELS)), np.nan)
        started = set[int]()
        for numbers, named, scale in zip(part[:, 1:].T, found.values(), scales, strict=True):
            k = CHANNELS.index(named.channel)
            signed = -np.abs(numbers) if named.sign < 0 else numbers
            earlier = values[:, k] if k in started else 0  # the flow's other direction
            values[:, k] = signed * (scale or 1) + earlier
            started.add(k)
        return values

    values = view(rows, by_channel)
    notes = recording.notes
    volts = _typical(np.concatenate(sample(values))[:, ByPhase.of(supply.phases).volts])
    if len(supply.phases) == len(CHANNELS[VOLTS]) and abs(volts / supply.line_voltage - 1) < NEAR_LINE_VOLTAGE:
        values = view(values, _as_line_voltages)
        notes.append(f"{path}: v1 to v3 are near {volts:.0f} V, so they are taken as line-to-line")
    some_values = np.concatenate(sample(values))
    notes += _check_voltages(path, some_values, supply)
    if power_unit is None:
        unscaled = [named for named, scale in zip(found.values(), scales, strict=True) if not scale]
        least = 0.0
        if any(named.channel[0] == "p" for named in unscaled):
            least = max(LEAST_A_PHASE * len(supply.phases), LEAST_A_CUSTOMER * customers)
        _check_powers(path, some_values, supply, least)
    unused_currents = some_values[:, AMPERES.start + len(supply.phases) : AMPERES.stop]
    if _typical(np.abs(unused_currents)) > MOST_ON_AN_UNUSED_INPUT:
        notes.append(f"{path}: it has current on more phases than the network's {len(supply.phases)}; that is not used")
    return Readings(view(rows, lambda part: part[:, 0]), values, dialect.zone or UTC, tuple(notes))


def _is_header(cells: list[str]) -> bool:
    return bool(known_time_columns(cells)) and any(map(channel_in, cells))


def _columns(recording: Recording, supply: Supply, told: Mapping[str, str]) -> dict[Column, Named]:
    """Those that hold a channel, or one direction of it."""
    found = _told_columns(recording, told)
    candidates: dict[str, dict[Column, Named]] = defaultdict(dict)
    for column in recording.columns:
        named = channel_in(column.heading)
        if column in found or named is None:
            continue
        channel = named.channel
        if channel in ("v", "i") and len(supply.phases) == 1:
            channel += "1"
        if channel in CHANNELS and channel not in told:
            candidates[channel][column] = named._replace(channel=channel)
    needed = {f"{kind}{phase}" for kind in "vp" for phase in range(1, len(supply.phases) + 1)}
    has_all_needed = needed <= {*told, *candidates}
    for channel, own in candidates.items():
        if has_all_needed and channel not in needed:
            found |= _optional_choice(recording, channel, own, candidates.get("p1", {}))
        else:
            found |= _choice(recording, channel, own)
    if not found:
        cause = "no column is known as a voltage, a current or a power"
        raise in_doubt(recording.table, cause, f"Name them with {_NAME_IT}")
    return found


def _told_columns(recording: Recording, told: Mapping[str, str]) -> dict[Column, Named]:
    """Those that the user names. Their headings give only the unit."""
    found = {}
    for channel, heading in told.items():
        indices = recording.table.matching([heading])
        column = next((column for column in recording.columns if column.index in indices), None)
        if column is None:
            raise in_doubt(recording.table, f"it has no column {heading!r}", "Correct --channel")
        named = channel_in(column.heading) or in_brackets(column.heading, channel)
        found[column] = Named(channel, named.unit if named else None)
    return found


def _optional_choice(
    recording: Recording, channel: str, own: Mapping[Column, Named], powers: Iterable[Column]
) -> dict[Column, Named]:
    """For a channel that the phases' voltages and powers can do without.

    A column that names no phase, and stands still while the first phase's `powers` move, is a rating or a limit.
    """
    survey = recording.survey
    powers_move = not all(survey.of(column).is_steady for column in powers)
    if powers_move and channel in ("p", "q", "i1"):
        unphased = [column for column in own if not re.search("[123]", column.heading)]
        ratings = [column for column in unphased if key(column.heading) != channel and survey.of(column).levels - {0}]
        own = {column: named for column, named in own.items() if column not in ratings}
    means = [named for named in own.values() if not named.extreme]
    is_half_a_total = channel in ("p", "q") and len(means) == 1 and means[0].sign
    if not means or is_half_a_total:
        return {}
    return _choice(recording, channel, own)


def _choice(recording: Recording, channel: str, own: Mapping[Column, Named]) -> dict[Column, Named]:
    """The whole flow, or else its two directions. Never a highest or lowest value."""
    means = {column: named for column, named in own.items() if not named.extreme}
    fitting = {column: named for column, named in means.items() if named.scale or not named.unit} or means
    whole = {column: named for column, named in fitting.items() if not named.sign}
    if len(whole) > 1:
        whole = {column: named for column, named in whole.items() if key(column.heading) == channel} or whole
    if len(whole) == 1:
        return whole
    if sorted(named.sign for named in fitting.values()) == [-1, 1]:
        return fitting
    if whole:
        cause = "could each be"
    elif means:
        cause = "give only one direction of"
    else:
        cause = "give only extremes of"
    remedy = f"Give --channel '{channel}=HEADING' to use one as it is, or leave them out with --ignore-column"
    raise in_doubt(recording.table, f"the columns {some(own)} {cause} {channel}", remedy)


def _typical(values: Reals, *, share: float = 0.5) -> float:
    """A quantile of the values that are known and not zero."""
    known = np.sort(values[np.isfinite(values) & (values != 0)])
    return float(known[int(len(known) * share)]) if len(known) else math.nan


def _as_line_voltages(values: Reals) -> Reals:
    """Those under their own names come first."""
    values[:, LINE_VOLTS] = np.where(np.isnan(values[:, LINE_VOLTS]), values[:, VOLTS], values[:, LINE_VOLTS])
    values[:, VOLTS] = np.nan
    return values


def _check_voltages(path: Path, values: Reals, supply: Supply) -> list[str]:
    """Refuse what cannot be of this network."""
    volts = _typical(values[:, ByPhase.of(supply.phases).volts])
    nominal = supply.voltage
    second_element = [k for k, name in enumerate(CHANNELS) if name[1:] in ("2", "12")]
    is_split_phase = bool(supply.pairs) and not supply.rotates
    has_one_element = is_split_phase and not (np.abs(values[:, second_element]) > 0).any()
    if has_one_element:
        nominal = supply.line_voltage
    elif math.isnan(volts) and supply.pairs:
        volts = _typical(values[:, LINE_VOLTS])
        nominal = supply.line_voltage
    if not math.isnan(volts) and not LOWEST_TYPICAL_VOLTAGE < volts / nominal < HIGHEST_TYPICAL_VOLTAGE:
        cause = f"{path}: the voltage is near {volts:.4g} V, but the network's is {nominal:.4g} V"
        if has_one_element:
            cause += " across both legs, where a meter with one element has to be"
        raise InputError(f"{cause}. Check the network, the VT ratio, and the unit, which a heading may give: v1 (kV).")
    if has_one_element:
        return [f"{path}: it has one element, which is taken to lie across both legs"]
    return []


def _check_powers(path: Path, values: Reals, supply: Supply, least: float) -> None:
    """Tell kW from W: by the currents, or else by the `least` that the feeder should draw."""
    own = ByPhase.of(supply.phases)
    phases = np.hypot(values[:, own.watts], np.nan_to_num(values[:, own.vars])).sum(axis=1)
    total = np.hypot(values[:, TOTAL_WATTS], np.nan_to_num(values[:, TOTAL_VARS]))
    apparent = np.where(np.isfinite(phases), phases, total)
    # V = |S| / |I|, which comes out a thousand times too small if S is in kVA.
    volts = _typical(apparent / (np.abs(values[:, own.amperes]).sum(axis=1) + 1e-9))
    if volts < 0.01 * supply.voltage:
        raise InputError(
            f"{path}: the powers are far too small for the currents. If they are in kW, give --power-unit kW."
        )
    high = _typical(apparent, share=0.95)
    if math.isnan(volts) and high < least:
        raise InputError(
            f"{path}: the powers name no unit, and seldom add up to more than {high:.3g}. "
            "Give --power-unit kW, or --power-unit W."
        )
