"""Hold parsed values on disk, by customer, so that a long import needs little memory."""

import os
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agent.arrays import Indices
from agent.files.history.layout import Layout
from agent.files.history.meters import Meters
from agent.files.text import Dialect
from agent.files.words import ACTUAL, UNITS
from agent.loads.series import ACTIVE, REACTIVE, VOLTAGE

ROW = np.dtype(
    [
        ("time", "f8"),
        ("repeats", "u2"),  # seconds after which the same local time occurs again
        ("seconds", "u4"),  # the interval's length; 0 if it is not stated
        ("value", "f8"),
        ("rank", "u1"),
        ("revised", "u4"),  # minutes since 1970
        ("line", "u4"),
    ]
)
ChannelRows = NDArray[np.void]
#: Registers that include others.
NET = "net"
TOTAL = "total"
NO_CHANNEL = -1  # as a channel's number
FEW_ROWS = 12  # too few to show their own interval
_BUFFERED = 150_000  # rows
_PIECE_OVERHEAD = 20  # rows; each waiting array takes about that much memory besides its own
_IN_MEMORY = 2**23  # bytes, before the spool goes to disk


@dataclass(frozen=True)
class Options:
    dialect: Dialect = field(default_factory=Dialect)
    site_zone: tzinfo = UTC  # for times without an offset, unless the file, its layout or a flag says otherwise
    layout: Layout = field(default_factory=Layout)  # what the user says
    voltages: bool = False  # a column that names no unit is in volts


@dataclass(frozen=True)
class Channel:
    """One series of one meter in one file."""

    source: str
    meter: str
    register: str  # one of several that add up, such as a tariff; empty for all of its direction
    unit: str
    _: KW_ONLY
    sign: int = 1  # -1 for export
    stamps_end: bool = False
    cumulative: bool | None = None  # None if nobody has said
    revisable: bool = False  # a repeated interval replaces the earlier one
    unit_assumed: bool = False
    input: str = ""  # of a meter with several voltages

    @property
    def quantity(self) -> str:
        if self.unit in UNITS:
            return ACTIVE
        if self.unit == "v":
            return VOLTAGE + self.input
        return REACTIVE

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("h")

    def __str__(self) -> str:
        return f"{self.source}: {self.meter}"


def make_rows(shape: Any, **fields: ArrayLike) -> ChannelRows:
    rows = np.zeros(shape, ROW)
    for name, values in ({"rank": ACTUAL} | fields).items():
        rows[name] = values
    return rows


class Spool:
    def __init__(self, meters: Meters) -> None:
        self.meters = meters
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._numbers: dict[Channel, int] = {}
        self._waiting: list[tuple[Indices, ChannelRows]] = []
        self._pieces: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by channel: where, and how many bytes
        self._count = 0

    def number(self, channel: Channel | None) -> int:
        """`NO_CHANNEL` for none, or for one that no customer has."""
        if channel is None or not self.meters.wants(channel.meter):
            return NO_CHANNEL
        return self._numbers.setdefault(channel, len(self._numbers))

    def add(self, numbers: ArrayLike, rows: ChannelRows) -> None:
        """Rows, each with its channel's number."""
        numbers = np.broadcast_to(numbers, rows.shape)
        wanted = numbers != NO_CHANNEL
        self._waiting.append((numbers[wanted], rows[wanted]))
        self._count += rows.size + _PIECE_OVERHEAD
        if self._count > _BUFFERED:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        numbers = np.concatenate([part for part, _ in self._waiting])
        as_bytes = np.concatenate([rows.view(f"V{ROW.itemsize}") for _, rows in self._waiting])
        self._waiting = []
        self._count = 0
        start = self._file.seek(0, os.SEEK_END)
        self._file.write(as_bytes[np.argsort(numbers, kind="stable")].tobytes())
        present, counts = np.unique(numbers, return_counts=True)
        for number, count in zip(present.tolist(), counts.tolist(), strict=True):
            self._pieces[number].append((start, count * ROW.itemsize))
            start += count * ROW.itemsize

    def customers(self) -> Iterator[tuple[str, dict[Channel, ChannelRows]]]:
        """Each customer's channels, with their rows in the files' order. Those with few rows come last."""
        self._flush()
        own: dict[str, dict[Channel, int]] = defaultdict(dict)
        for channel, number in self._numbers.items():
            if number in self._pieces:
                own[self.meters.customer_of(channel.meter) or ""][channel] = number

        def has_few(customer: str) -> bool:
            return all(self._rows_in(number) < FEW_ROWS for number in own[customer].values())

        for customer in sorted(own, key=has_few):
            yield customer, {channel: self._read(self._pieces[number]) for channel, number in own[customer].items()}

    def _rows_in(self, number: int) -> int:
        return sum(size for _, size in self._pieces[number]) // ROW.itemsize

    def _read(self, pieces: list[tuple[int, int]]) -> ChannelRows:

        data = bytearray()
        for start, size in pieces:
            self._file.seek(start)
            data += self._file.read(size)
        return np.frombuffer(data, ROW)
