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
    recording = Recording(
        path, dialect, _is_header, "time and columns such as v1, i1, p1 and q1", time=time, power_unit=power_unit
    )
    found = _columns(recording, supply, told)
    scales = [recording.scale(column, named) for column, named in found.items()]
    rows = recording.read(found)

    def by_channel(part: Reals) -> Reals:
        values = np.full((len(part), len(CHANNELS)), np.nan)
        started = set[int]()
        for numbers, named, scale in zip(part[:, 1:].T, found.values(), scales, strict=True):
            k = CHANNELS.index(named.channel)
            signed = -np.abs(numbers) if named.sign < 0 else numbers
            values[:, k] = signed * (scale or 1) + (values[:, k] if k in started else 0)
            started.add(k)
        return values

    values = view(rows, by_channel)
    notes = recording.notes
    volts = _typical(np.concatenate(sample(values))[:, ByPhase.of(supply.phases).volts])
    if len(supply.phases) == len(CHANNELS[VOLTS]) and abs(volts / supply.line_voltage - 1) < 0.15:
        values = view(values, _as_line_voltages)
        notes.append(f"{path}: v1 to v3 are near {volts:.0f} V, so they are taken as line-to-line")
    some_values = np.concatenate(sample(values))
    notes += _check_voltages(path, some_values, supply)
    if power_unit is None:
        unstated = any(n.channel[0] == "p" and not scale for n, scale in zip(found.values(), scales, strict=True))
        least = max(LEAST_A_PHASE * len(supply.phases), LEAST_A_CUSTOMER * customers)
        _check_powers(path, some_values, supply, least * unstated)
    if _typical(np.abs(some_values[:, len(supply.phases) + AMPERES.start : AMPERES.stop])) > 1:
        notes.append(f"{path}: it has current on more phases than the network's {len(supply.phases)}; that is not used")
    return Readings(view(rows, lambda part: part[:, 0]), values, dialect.zone or UTC, tuple(notes))


def _is_header(cells: list[str]) -> bool:
    return bool(known_time_columns(cells)) and any(map(channel_in, cells))


def _columns(recording: Recording, supply: Supply, told: Mapping[str, str]) -> dict[Column, Named]:
    """Those that hold a channel, or one direction of it."""
    table = recording.table
    found = dict[Column, Named]()
    for channel, heading in told.items():
        if not (matching := [c for c in recording.columns if c.index in table.matching([heading])]):
            raise in_doubt(table, f"it has no column {heading!r}", "Correct --channel")
        named = channel_in(matching[0].heading) or in_brackets(matching[0].heading, channel)
        found[matching[0]] = Named(channel, named and named.unit)
    candidates: dict[str, dict[Column, Named]] = defaultdict(dict)
    for column in recording.columns:
        if column not in found and (named := channel_in(column.heading)):
            channel = named.channel + "1" * (named.channel in ("v", "i") and len(supply.phases) == 1)
            if channel in CHANNELS and channel not in told:
                candidates[channel][column] = named._replace(channel=channel)
    needed = {f"{kind}{phase}" for kind in "vp" for phase in range(1, len(supply.phases) + 1)}
    for channel, own in candidates.items():
        if channel in needed or not needed <= {*told, *candidates}:
            found |= _choice(recording, channel, own)
        else:
            found |= _optional_choice(recording, channel, own, candidates.get("p1", {}))
    if not found:
        raise in_doubt(table, "no column is known as a voltage, a current or a power", f"Name them with {_NAME_IT}")
    return found


def _optional_choice(
    recording: Recording, channel: str, own: Mapping[Column, Named], powers: Iterable[Column]
) -> dict[Column, Named]:
    """For a channel that the phases' voltages and powers can do without.

    A column that names no phase, and stands still while the first phase's `powers` move, is a rating or a limit.
    """
    survey = recording.survey
    if not all(survey.of(column).is_steady for column in powers):
        unphased = [column for column in own if not re.search("[123]", column.heading) and channel in ("p", "q", "i1")]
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
    if len(whole) == 1 or (not whole and sorted(named.sign for named in fitting.values()) == [-1, 1]):
        return whole or fitting
    cause = "could each be" if whole else "give only one direction of" if means else "give only extremes of"
    remedy = f"Give --channel '{channel}=HEADING' to use one as it is, or leave them out with --ignore-column"
    raise in_doubt(recording.table, f"the columns {some(own)} {cause} {channel}", remedy)


def _typical(values: Reals, *, share: float = 0.5) -> float:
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
    second = [k for k, name in enumerate(CHANNELS) if name[1:] in ("2", "12")]
    if one_element := bool(supply.pairs and not supply.rotates and not (np.abs(values[:, second]) > 0).any()):
        nominal = supply.line_voltage
    elif math.isnan(volts) and supply.pairs:
        volts = _typical(values[:, LINE_VOLTS])
        nominal = supply.line_voltage
    if not 0.7 < volts / nominal < 1.3 and not math.isnan(volts):
        raise InputError(
            f"{path}: the voltage is near {volts:.4g} V, but the network's is {nominal:.4g} V"
            + " across both legs, where a meter with one element has to be" * one_element
            + ". Check the network, the VT ratio, and the unit, which a heading may give: v1 (kV)."
        )
    return [f"{path}: it has one element, which is taken to lie across both legs"] * one_element


def _check_powers(path: Path, values: Reals, supply: Supply, least: float) -> None:
    """Tell kW from W: by the currents, or else by the `least` that the feeder should draw."""
    own = ByPhase.of(supply.phases)
    phases = np.hypot(values[:, own.watts], np.nan_to_num(values[:, own.vars])).sum(axis=1)
    total = np.hypot(values[:, TOTAL_WATTS], np.nan_to_num(values[:, TOTAL_VARS]))
    apparent = np.where(np.isfinite(phases), phases, total)
    volts = _typical(apparent / (np.abs(values[:, own.amperes]).sum(axis=1) + 1e-9))
    if volts < 0.01 * supply.voltage:
        raise InputError(
            f"{path}: the powers are far too small for the currents. If they are in kW, give --power-unit kW."
        )
    if math.isnan(volts) and (high := _typical(apparent, share=0.95)) < least:
        raise InputError(
            f"{path}: the powers name no unit, and seldom add up to more than {high:.3g}. "
            "Give --power-unit kW, or --power-unit W."
        )
