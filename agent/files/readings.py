"""readings.csv and sensors.csv."""

import math
import re
from array import array
from collections.abc import Sequence
from datetime import UTC
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError, some
from agent.files.table import Table, file_source, find_column, split_unit
from agent.files.text import Dialect
from agent.files.times import TimeReader, time_columns
from agent.measurements.reading import (
    AMPERES,
    CHANNELS,
    LINE_VOLTS,
    TOTAL_VARS,
    TOTAL_WATTS,
    VARS,
    VOLTS,
    WATTS,
    ByPhase,
)
from agent.measurements.series import Readings, Sensors
from agent.measurements.signals import Place
from agent.moments import iso
from agent.network.supply import Supply

MOST_BYTES = 512 * 2**20
_UNITS = {"v": 1, "kv": 1e3, "a": 1, "ka": 1e3, "w": 1, "kw": 1e3, "mw": 1e6, "var": 1, "kvar": 1e3, "mvar": 1e6}
_SENSOR = re.compile(
    r"(?:(?P<kind>line|customer):)?(?P<name>.+)\.(?P<channel>[123]|12|23|31|[ipq][123]|[pq])", re.IGNORECASE
)


def _names(channel: str) -> list[str]:
    kind, phases = channel[0], channel[1:]
    letters = {"v": ("v", "u", "voltage"), "i": ("i", "current")}.get(kind, (kind,))
    spellings = [phases, f"l{phases}", phases.translate(str.maketrans("123", "abc"))] if phases else ["", "total"]
    names = [letter + spelling for letter in letters for spelling in spellings]
    return names + [name + unit for name in names for unit in _UNITS]


def _read(table: Table, columns: Sequence[int]) -> tuple[Reals, Reals]:
    """Times in order, and the values of the columns in volts, amperes, watts and var."""
    clock = TimeReader(table, time_columns(table.header), table.dialect.zone or UTC)
    table.settle_decimal(columns)
    stamps, numbers = array("d"), array("d")
    for line, cells in table.rows():
        stamps.append(clock.read(line, cells))
        numbers.extend(table.numbers(line, cells, columns))
    if not stamps:
        raise InputError(f"{table.source.name}: there are no rows under the header. Export it again.")
    order = np.argsort(stamps, kind="stable")
    times, values = np.array(stamps)[order], np.array(numbers).reshape(len(stamps), -1)[order]
    repeated = np.flatnonzero(np.diff(times) == 0) + 1
    for row in repeated[::-1]:  # rows of one time are merged, as long as they agree
        if (np.abs(values[row] - values[row - 1]) > 0).any():
            raise InputError(
                f"{table.source.name}: two rows for {iso(times[row])} differ. "
                "If the file is in local time across a clock change, give --timezone; otherwise remove one."
            )
        values[row - 1] = np.fmax(values[row], values[row - 1])
    scales = [_unit(table.header[column]) or 1 for column in columns]
    return np.delete(times, repeated), np.delete(values, repeated, axis=0) * scales


def _unit(heading: str) -> float | None:
    name, unit = split_unit(heading)
    return _UNITS.get(unit or re.split(r"[\s_\d]", name.lower())[-1] * (len(name) > 2))


def _typical(values: Reals) -> float:
    known = np.sort(values[np.isfinite(values) & (values != 0)])
    return float(known[len(known) // 2]) if len(known) else math.nan


def read_readings(path: Path, dialect: Dialect, supply: Supply, power_unit: str | None = None) -> Readings:
    def is_header(cells: list[str]) -> bool:
        return bool(time_columns(cells)) and any(find_column(cells, _names(name)) is not None for name in CHANNELS)

    table = Table(file_source(path, MOST_BYTES), dialect, is_header, "time and columns such as v1, i1, p1 and q1")
    found = {k: column for k, name in enumerate(CHANNELS) if (column := table.column(_names(name))) is not None}
    times, numbers = _read(table, list(found.values()))
    values, notes = np.full((len(times), len(CHANNELS)), np.nan), []
    values[:, list(found)] = numbers
    if power_unit == "kW":
        values[:, [k for k, at in found.items() if CHANNELS[k][0] in "pq" and not _unit(table.header[at])]] *= 1000
    if unused := [
        name for k, name in enumerate(table.header) if name and k not in (*found.values(), *time_columns(table.header))
    ]:
        notes.append(f"{path}: not using the columns {some(unused)}")

    notes += _settle_voltages(path, values, supply)
    own = ByPhase.of(supply.phases)
    phases = np.hypot(values[:, own.watts], np.nan_to_num(values[:, own.vars])).sum(axis=1)
    apparent = np.where(
        np.isfinite(phases), phases, np.hypot(values[:, TOTAL_WATTS], np.nan_to_num(values[:, TOTAL_VARS]))
    )
    if power_unit is None and _typical(apparent / (values[:, own.amperes].sum(axis=1) + 1e-9)) < 0.01 * supply.voltage:
        raise InputError(
            f"{path}: the powers are far too small for the currents. If they are in kW, give --power-unit kW."
        )
    if _typical(np.abs(values[:, own.amperes.stop : AMPERES.stop])) > 1:
        notes.append(f"{path}: it has current on more phases than the network's {len(supply.phases)}; that is not used")
    return Readings(times, values, dialect.zone or UTC, tuple(notes))


def _settle_voltages(path: Path, values: Reals, supply: Supply) -> list[str]:
    """Move line voltages that stand under the phases' names, and refuse what cannot be of this network."""
    volts, nominal = _typical(values[:, ByPhase.of(supply.phases).volts]), supply.voltage
    if len(supply.phases) == len(CHANNELS[VOLTS]) and abs(volts / supply.line_voltage - 1) < 0.15:
        if np.isnan(values[:, LINE_VOLTS]).all():
            values[:, LINE_VOLTS] = values[:, VOLTS]
        values[:, VOLTS] = np.nan
        return [f"{path}: v1 to v3 are near {volts:.0f} V, so they are taken as line-to-line"]
    second = [k for k, name in enumerate(CHANNELS) if name[1:] in ("2", "12")]
    if one_element := bool(supply.pairs and not supply.rotates and not (np.abs(values[:, second]) > 0).any()):
        nominal = supply.line_voltage
    elif math.isnan(volts) and supply.pairs:
        volts, nominal = _typical(values[:, LINE_VOLTS]), supply.line_voltage
    if not 0.7 < volts / nominal < 1.3 and not math.isnan(volts):
        raise InputError(
            f"{path}: the voltage is near {volts:.4g} V, but the network's is {nominal:.4g} V"
            + " across both legs, where a meter with one element has to be" * one_element
            + ". Check the network, the VT ratio, and the unit, which a heading may give: v1 (kV)."
        )
    return [f"{path}: it has one element, which is taken to lie across both legs"] * one_element


def sensor_heading(place: Place, channel: str) -> str | None:
    """The column of sensors.csv for one channel of a place, if it has one."""
    if channel in CHANNELS[VOLTS] + CHANNELS[LINE_VOLTS]:
        return f"{place.bus}.{channel[1:]}" if place.bus else None
    if place.line:
        return (
            f"line:{place.line}.{channel}" if channel in CHANNELS[AMPERES] + CHANNELS[WATTS] + CHANNELS[VARS] else None
        )
    return f"customer:{place.customer}.{channel}" if place.customer and channel[0] != "v" else None


def read_sensors(path: Path, dialect: Dialect) -> Sensors:
    def is_header(cells: list[str]) -> bool:
        return bool(time_columns(cells)) and any(_SENSOR.fullmatch(split_unit(cell)[0]) for cell in cells)

    forms = "BUS.PHASE, line:NAME.i1 (or p1, q1) or customer:NAME.p"
    table = Table(file_source(path, MOST_BYTES), dialect, is_header, f"time and columns named {forms}")
    columns = [k for k, name in enumerate(table.header) if name and k not in time_columns(table.header)]
    places: dict[str, Place] = {}
    channels = []
    for column in columns:
        match = _SENSOR.fullmatch(split_unit(table.header[column])[0].lower())
        if match is None or bool(match["kind"]) == match["channel"].isdigit():
            raise InputError(f"{path}: the heading {table.header[column]!r} is not understood. Write it as {forms}.")
        kind, target, channel = match["kind"], match["name"], match["channel"]
        if kind:
            place = Place(f"{kind}:{target}", **{kind: target})  # type: ignore[arg-type]
        else:
            place, channel = Place(match[0], bus=target, phases=(int(channel),)), f"v{channel}"
        places[place.name] = place
        channels.append((place.name, CHANNELS.index(channel)))
    return Sensors(tuple(places.values()), *_read(table, columns), tuple(channels))
