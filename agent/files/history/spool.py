"""Hold parsed values on disk, by customer, so that a long import needs little memory."""

import math
import tempfile
import weakref
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, tzinfo

import numpy as np

from agent.arrays import Reals
from agent.files.text import Dialect
from agent.loads.series import ACTIVE, REACTIVE, VOLTAGE

#: Watts or watt-hours per unit.
UNITS = {"w": 1.0, "kw": 1e3, "mw": 1e6, "wh": 1.0, "kwh": 1e3, "mwh": 1e6}
#: For the other quantities: var, var-hours or volts per unit.
OTHER_UNITS = {"var": 1.0, "kvar": 1e3, "mvar": 1e6, "varh": 1.0, "kvarh": 1e3, "mvarh": 1e6, "v": 1.0}
_BUFFERED = 600_000  # numbers


@dataclass(frozen=True)
class Options:
    dialect: Dialect = field(default_factory=Dialect)
    site_zone: tzinfo = UTC  # for times without an offset, unless the dialect or the format says otherwise
    unit: str | None = None
    interval: float | None = None  # seconds
    stamps_end: bool = False
    cumulative: bool = False
    voltages: bool = False  # a column that names no unit is in volts


def whole_minutes(minutes: float | None) -> float | None:
    """An interval as `Options` takes it."""
    return minutes and 60 * max(round(minutes), 1)


@dataclass(frozen=True)
class Channel:
    """One series of one meter in one file."""

    source: str
    meter: str
    name: str
    unit: str
    sign: int = 1  # -1 for export
    stamps_end: bool = False
    revisable: bool = False  # a repeated interval replaces the earlier one
    unit_assumed: bool = False
    input: str = ""  # of a meter with several voltages

    @property
    def quantity(self) -> str:
        return ACTIVE if self.unit in UNITS else VOLTAGE + self.input if self.unit == "v" else REACTIVE


class Spool:
    def __init__(self, customer_of: Callable[[str], str | None]) -> None:
        self.customer_of = customer_of
        self.meters: dict[str, str | None] = {}  # every meter id seen, with its customer
        self.skipped: dict[str, None] = {}  # channels that are not power or voltage
        self.used_site_zone = False
        self._file = tempfile.SpooledTemporaryFile(2**23)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._buffers: dict[Channel, array[float]] = {}
        self._pieces: dict[str, dict[Channel, list[tuple[int, int]]]] = defaultdict(dict)
        self._count = 0

    def wants(self, meter: str) -> bool:
        if meter not in self.meters:
            self.meters[meter] = self.customer_of(meter)
        return self.meters[meter] is not None

    def add(self, channel: Channel, time: float, value: float, seconds: float = math.nan) -> None:
        buffer = self._buffers.get(channel)
        if buffer is None:
            buffer = self._buffers[channel] = array("d")
        buffer.extend((time, seconds, value))
        self._count += 3
        if self._count > _BUFFERED:
            self._flush()

    def add_many(self, channel: Channel, times: Reals, values: Reals, seconds: float = math.nan) -> None:
        self._write(channel, np.stack([times, np.full(len(times), seconds), values], axis=1).tobytes())

    def _write(self, channel: Channel, data: bytes) -> None:
        customer = self.meters[channel.meter]
        assert customer is not None
        self._pieces[customer].setdefault(channel, []).append((self._file.seek(0, 2), len(data)))
        self._file.write(data)

    def _flush(self) -> None:
        for channel, buffer in self._buffers.items():
            self._write(channel, buffer.tobytes())
        self._buffers, self._count = {}, 0

    def customers(self) -> Iterator[tuple[str, dict[Channel, Reals]]]:
        """Each customer's channels, as rows of time, seconds and value."""
        self._flush()
        for customer, channels in self._pieces.items():
            yield customer, {channel: self._read(pieces) for channel, pieces in channels.items()}

    def _read(self, pieces: list[tuple[int, int]]) -> Reals:
        data = bytearray()
        for start, size in pieces:
            self._file.seek(start)
            data += self._file.read(size)
        return np.frombuffer(data).reshape(-1, 3)
