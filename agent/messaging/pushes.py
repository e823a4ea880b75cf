"""A push from the office: its payloads, and the parcel that they carry. `service/remote.py` describes the exchange.

A parcel is gzip of JSON lines. The first line is the label, and each other one a day of one series.
"""

import base64
import gzip
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Literal

import numpy as np
from pydantic import ConfigDict, Field, ValidationError

from agent.errors import InputError
from agent.loads.history import DAY, DayRecord
from agent.messaging.payloads import Payload
from agent.wire import Plain

LONGEST_PARCEL_LINE = 2**24  # bytes, which is also the largest network
LARGEST_PARCEL = 2**28  # bytes, unpacked
LARGEST_HISTORY_VALUE = 1e9  # watts, var or volts
_DAMAGED = "what it carries is damaged. Push it again, with the same release at both ends"

PushKind = Literal["history", "network"]
PushState = Literal["receiving", "checking", "busy", "unknown", "applied", "refused"]


class Offered(Plain):
    kinds: list[PushKind]
    size: int = Field(gt=0, lt=2**50, description="In bytes")
    sha256: str


class Piece(Plain):
    ticket: str
    offset: int
    data: str = Field(description="In base64")


class PushMessage(Payload):
    """From the office: the offer of a parcel, which may be repeated to ask how it stands, or its next piece."""

    id: str = Field(min_length=1, max_length=64)
    offer: Offered | None = None
    piece: Piece | None = None


class PushedMessage(Payload):
    """The gateway's answer to each of those."""

    id: str
    state: PushState
    detail: str = Field(default="", description="What was applied, or why it was refused")
    ticket: str | None = None
    received: int = Field(default=0, ge=0, description="Bytes so far")


class Label(Plain):
    model_config = ConfigDict(extra="forbid")

    version: Literal[1] = 1
    site: str
    customers: dict[str, str] = Field(description="Each one's bus, in the network that the office has used")
    forced: bool = Field(default=False, description="It is meant for this site, even if that network is unlike its own")
    zone: str | None = Field(default=None, description="The site's time zone, if the history's times were read in it")
    network: str | None = Field(default=None, description="The text of a network.json")


class _Day(Plain):
    model_config = ConfigDict(extra="forbid")

    series: str
    day: int = Field(ge=0, lt=50_000)
    values: str  # little-endian float32, in base64


def pack(label: Label) -> bytes:
    return gzip.compress(label.model_dump_json().encode() + b"\n")


def pack_days(records: Iterable[DayRecord]) -> bytes:
    """Any number of these may follow the label."""
    lines = []
    for series, day, values in records:
        encoded = base64.b64encode(values.astype("<f4").tobytes()).decode()
        lines.append(_Day(series=series, day=day, values=encoded).model_dump_json() + "\n")
    return gzip.compress("".join(lines).encode())


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as unpacked:
            while line := unpacked.readline(LONGEST_PARCEL_LINE):
                if len(line) == LONGEST_PARCEL_LINE or unpacked.tell() > LARGEST_PARCEL:
                    limits = f"{LONGEST_PARCEL_LINE >> 20} MiB for a network and {LARGEST_PARCEL >> 20} MiB in all"
                    raise InputError(f"unpacked, it is over the limits of {limits}. Push less at a time")
                yield line
    except (OSError, EOFError, zlib.error):
        raise InputError(_DAMAGED) from None


def read_label(file: IO[bytes]) -> Label:
    try:
        return Label.model_validate_json(next(_lines(file), b""))
    except ValidationError:
        raise InputError(_DAMAGED) from None


def read_days(file: IO[bytes]) -> Iterator[DayRecord]:
    lines = _lines(file)
    next(lines, None)  # the label
    for line in lines:
        try:
            day = _Day.model_validate_json(line)
            values = np.frombuffer(base64.b64decode(day.values, validate=True), "<f4")
        except ValueError:
            raise InputError(_DAMAGED) from None
        divides_the_day = len(values) > 0 and DAY % len(values) == 0
        if not divides_the_day or (np.abs(values) > LARGEST_HISTORY_VALUE).any():
            raise InputError(_DAMAGED)
        yield day.series, day.day, values
