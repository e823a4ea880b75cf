"""The functions of `import feederlens`. They check their arguments, and call what the commands call."""

import logging
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from agent.arrays import Phasors
from agent.errors import InputError, some
from agent.estimation.estimator import METHODS, MethodName, Settings
from agent.estimation.replay import Replay
from agent.files import readings as readings_files
from agent.files import sensors as sensors_files
from agent.files.history.importer import read_history_files
from agent.files.history.layout import stated_layout
from agent.files.history.spool import Options
from agent.files.networks.native import load_network
from agent.files.text import Dialect
from agent.files.words import UNITS
from agent.loads.history import Consumption
from agent.measurements.series import Readings, Sensors
from agent.moments import find_zone
from agent.network.model import Network
from agent.network.supply import Supply, degrees
from agent.site.inverters import laws_of, read_inverters

log = logging.getLogger("feederlens")
File = str | PathLike[str]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal[".", ","]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A replay's estimates. Each array has a row for each of `times`, and a column for each of `points`."""

    times: NDArray[np.datetime64]  # UTC
    points: list[tuple[str, int]]  # bus and phase
    voltage: NDArray[np.float64]  # volts
    voltage_sd: NDArray[np.float64]  # the 95% band is 1.96 times this
    quality: list[str]  # for each time, as in estimates.csv
    _phasors: Phasors
    _frames: Phasors

    @cached_property
    def angle(self) -> NDArray[np.float64]:
        """Degrees, with the busbar's phase 1 at zero."""
        return np.asarray(degrees(self._phasors, self._frames), np.float64)

    def __repr__(self) -> str:
        good = sum(quality.startswith("good") for quality in self.quality)
        return f"<Result: {len(self.times)} readings, {good} of them good, at {len(self.points)} points>"


def read_network(path: File) -> Network:
    """Read a network.json, as `feederlens network import` writes it."""
    return load_network(Path(path))


def read_history(
    paths: File | Iterable[File],
    network: Network,
    *,
    timezone: str | None = None,
    map: File | None = None,
    unit: str | None = None,
    interval: float | None = None,
    stamp: Literal["start", "end"] | None = None,
    cumulative: bool = False,
    layout: File | None = None,
    meter: str | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
) -> Consumption:
    """Read the customers' load history. The keywords are the flags of `feederlens replay`.

    `timezone` is that of times without an offset, and also the customers' clock.
    """
    _is_a("network", network, Network, "read_network")
    if unit:
        unit = str(unit).lower()
    dialect = _dialect(timezone, date_order, decimal, encoding)
    _one_of("unit", unit, (None, *UNITS))
    _one_of("stamp", stamp, (None, "start", "end"))
    if interval is not None and not (isinstance(interval, Real) and 0 < interval < math.inf):
        raise InputError(f"interval is {interval!r}. Give the minutes of each value, as a number above zero.")
    if not isinstance(paths, str | PathLike | list | tuple | set | Iterator):
        raise TypeError(f"paths is a {type(paths).__name__}. Give the path of a file, or a list of paths.")
    if isinstance(paths, str | PathLike):
        paths = [paths]
    files = [Path(path) for path in paths]
    if not files:
        return Consumption(zone=dialect.zone or UTC)
    keys: dict[str, object] = {"unit": unit, "interval": interval, "stamp": stamp, "meter": meter}
    if cumulative:  # only a layout can say that values which look like a register are none
        keys["cumulative"] = True
    layout_name = None if layout is None else str(layout)
    options = Options(dialect=dialect, site_zone=UTC, layout=stated_layout(layout_name, keys))
    meter_map = None if map is None else Path(map)
    history = read_history_files(files, [network], options, meter_map=meter_map).in_memory()
    _warn(history.notes)
    return history


def read_readings(
    path: File,
    network: Network,
    *,
    timezone: str | None = None,
    power_unit: Literal["W", "kW"] | None = None,
    channel: Mapping[str, str] | None = None,
    ignore_column: Iterable[str] = (),
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
) -> Readings:
    """Read the transformer meter's readings. The keywords are the flags of `feederlens replay`."""
    _is_a("network", network, Network, "read_network")
    _one_of("power_unit", power_unit, (None, "W", "kW"))
    dialect = _dialect(timezone, date_order, decimal, encoding, ignored=ignore_column)
    supply = Supply.of(network)
    readings = readings_files.read_readings(
        Path(path), dialect, supply, power_unit=power_unit, customers=len(network.customers), channels=channel
    )
    _warn(readings.notes)
    return readings


def read_sensors(
    path: File,
    *,
    timezone: str | None = None,
    ignore_column: Iterable[str] = (),
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
) -> Sensors:
    """Read measurements from other places. The keywords are the flags of `feederlens replay`."""
    return sensors_files.read_sensors(
        Path(path), _dialect(timezone, date_order, decimal, encoding, ignored=ignore_column)
    )


def replay(
    network: Network,
    history: Consumption | None,
    readings: Readings,
    *,
    sensors: Sensors | File | None = None,
    method: MethodName = "learned",
    layers: int | None = None,
    inverters: File | Mapping[str, object] | None = None,
) -> Result:
    """Estimate the voltage at the busbar and at each bus with a customer, for each reading.

    Only history that precedes a reading is used. `sensors` is what `read_sensors` returned, or a file to read with
    the readings' time zone. `layers` is the most layers to cut the feeder into. `inverters` is their law: its
    name, the keys of a site file's [inverters], or a TOML file with that table.
    """
    history = Consumption() if history is None else history
    _is_a("network", network, Network, "read_network")
    _is_a("history", history, Consumption, "read_history")
    _is_a("readings", readings, Readings, "read_readings")
    _one_of("method", method, METHODS)
    if layers is not None and not (isinstance(layers, Integral) and layers >= 1):
        raise InputError(f"layers is {layers!r}. Give a whole number, 1 or more.")
    if not isinstance(inverters, str | PathLike | Mapping | None):
        raise TypeError(f"inverters is a {type(inverters).__name__}. Give a law's name, a dict or the path of a file.")
    laws = laws_of(None if inverters is None else read_inverters(inverters), network)
    if isinstance(sensors, str | PathLike):
        sensors = sensors_files.read_sensors(Path(sensors), Dialect(readings.zone))
    elif sensors is not None:
        _is_a("sensors", sensors, Sensors, "read_sensors")

    run = Replay(network, history, readings, sensors, Settings(method=method, layers=layers, laws=laws))
    _warn(run.notes)
    result = _result_of(run, readings)
    _warn(run.faults)
    return result


def _result_of(run: Replay, readings: Readings) -> Result:
    points = run.estimator.points
    frames = run.estimator.feeder.supply.frames(point.phase for point in points)
    shape = (len(readings.times), len(points))
    phasors = np.empty(shape, complex)
    voltage_sd = np.empty(shape)
    quality = list[str]()
    for stretch in run.stretches():
        rows = slice(len(quality), len(quality) + len(stretch.times))
        estimated, sd = stretch.voltages
        phasors[rows] = estimated
        voltage_sd[rows] = sd
        quality += map(str, stretch.qualities)
    return Result(
        times=np.round(readings.times[:] * 1000).astype("datetime64[ms]"),
        points=[(bus, phase) for bus, phase in points],
        voltage=np.abs(phasors),
        voltage_sd=voltage_sd,
        quality=quality,
        _phasors=phasors,
        _frames=frames,
    )


def _dialect(
    timezone: str | None,
    date_order: str | None,
    decimal: str | None,
    encoding: str | None,
    *,
    ignored: Iterable[str] = (),
) -> Dialect:
    _one_of("date_order", date_order, (None, "dmy", "mdy"))
    _one_of("decimal", decimal, (None, ".", ","))
    return Dialect(
        zone=None if timezone is None else find_zone(str(timezone)),
        date_order=date_order,
        decimal=decimal,
        encoding=str(encoding) if encoding else encoding,
        ignored=(ignored,) if isinstance(ignored, str) else tuple(ignored),
    )


def _one_of(name: str, value: object, choices: Collection[str | None]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Give one of {some(repr(choice) for choice in choices if choice)}.")


def _is_a(name: str, value: object, kind: type, reader: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}. Give what feederlens.{reader} returns.")


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        log.warning("%s", note)
