"""sensors.csv: measurements from other places than the transformer."""

import re
from pathlib import Path

import numpy as np

from agent.errors import InputError
from agent.files.cells import split_unit
from agent.files.channels import Named, in_brackets
from agent.files.columns import Column, in_doubt, known_time_columns
from agent.files.ondisk import view
from agent.files.recording import Recording
from agent.files.text import Dialect
from agent.measurements.reading import AMPERES, CHANNELS, LINE_VOLTS, VARS, VOLTS, WATTS
from agent.measurements.series import Sensors
from agent.measurements.signals import Place

_SENSOR = re.compile(r"(?:(?P<kind>line|customer):)?(?P<name>.+)\.(?P<channel>[123]|12|23|31|[ipq][123]|[pq])")
_MEANT_AS_ONE = re.compile(r"(line|customer):.*|.+\.[a-z]?\d+")
_FORMS = "BUS.PHASE, line:NAME.i1 (or p1, q1) or customer:NAME.p"


def sensor_heading(place: Place, channel: str) -> str | None:
    """The column of sensors.csv for one channel of a place, if it has one."""
    if channel in CHANNELS[VOLTS] + CHANNELS[LINE_VOLTS]:
        return f"{place.bus}.{channel[1:]}" if place.bus else None
    if place.line:
        is_a_flow = channel in CHANNELS[AMPERES] + CHANNELS[WATTS] + CHANNELS[VARS]
        return f"line:{place.line}.{channel}" if is_a_flow else None
    if place.customer and channel[0] != "v":
        return f"customer:{place.customer}.{channel}"
    return None


def _is_header(cells: list[str]) -> bool:
    return bool(known_time_columns(cells)) and any(_SENSOR.fullmatch(split_unit(cell)[0].lower()) for cell in cells)


def _place(path: Path, heading: str) -> tuple[Place, str] | None:
    """With its channel. None for a column about something else."""
    name = split_unit(heading)[0].lower()
    match = _SENSOR.fullmatch(name)
    if match is None and not _MEANT_AS_ONE.fullmatch(name):
        return None
    # A bus has only a phase after its name. A line or a customer has a quantity there.
    if match is None or bool(match["kind"]) == match["channel"].isdigit():
        raise InputError(f"{path}: the heading {heading!r} is not understood. Write it as {_FORMS}.")
    kind = match["kind"]
    target = match["name"]
    channel = match["channel"]
    if kind == "line":
        return Place(f"line:{target}", line=target), channel
    if kind == "customer":
        return Place(f"customer:{target}", customer=target), channel
    return Place(name, bus=target, phases=(int(channel),)), f"v{channel}"


def read_sensors(path: Path, dialect: Dialect) -> Sensors:
    recording = Recording(path, dialect, _is_header, f"time and columns named {_FORMS}")
    places: dict[str, Place] = {}
    used: dict[Column, Named] = {}
    channels = []
    scales = []
    for column in recording.columns:
        found = _place(path, column.heading)
        if found is None:
            continue
        place, channel = found
        named = in_brackets(column.heading, channel)
        if named is None or named.extreme:
            continue
        if named.sign:
            raise in_doubt(recording.table, f"{column} is only one direction", "Give the net flow in one column")
        places[place.name] = place
        used[column] = named
        channels.append((place.name, CHANNELS.index(named.channel)))
        scales.append(recording.scale(column, named) or 1.0)
    if not used:
        raise in_doubt(recording.table, "no column names a sensor", f"Write their headings as {_FORMS}")
    rows = recording.read(used)
    times = view(rows, lambda part: part[:, 0])
    values = view(rows, lambda part: part[:, 1:] * np.array(scales))
    return Sensors(tuple(places.values()), times, values, tuple(channels), tuple(recording.notes))
