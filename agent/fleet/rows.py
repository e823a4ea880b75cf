"""Check a message from a site, and turn it into a row of the collector's tables."""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from agent.files.validation import describe
from agent.messaging.payloads import AlarmMessage, EstimateMessage, Record, StatusMessage, VoltageRange
from agent.monitoring.records import phase_loads, trusted
from agent.network.supply import PAIRS

LONGEST_NAME = 400
LARGEST_NUMBER = 1e12
LONGEST_RECORD = 86_400.0  # seconds
LAST_TIME = 4e9  # in 2096


class Refused(ValueError):
    """Why a message is not stored."""


class RecordRow(NamedTuple):
    """Voltages are the means of the lowest and the highest live point, scaled to those of ordinary customers."""

    site: str
    start: float
    stream: str
    seq: int
    first_seq: int
    time: float
    heard: float
    is_rolled: int
    network: str | None
    state: str
    flags: str
    valid_seconds: float
    lowest: float | None
    lowest_at: str | None
    lowest_sd: float | None
    highest: float | None
    highest_at: str | None
    highest_sd: float | None
    dead_points: int
    mean_kva: float | None
    peak_kva: float | None
    unbalance_percent: float | None
    amperes_1: float | None
    amperes_2: float | None
    amperes_3: float | None
    body: bytes


class AlarmRow(NamedTuple):
    site: str
    time: float
    stream: str
    seq: int
    state: str
    kind: str
    subject: str
    message: str
    place: str | None
    phase: int | None
    value: float | None
    certainty: str | None
    customers: str
    body: str


class StatusRow(NamedTuple):
    site: str
    state: str
    time: float
    body: str | None  # if it has a health


class _Extreme(NamedTuple):
    volts: float | None
    place: str | None
    sd: float | None


def pair_scale(points: Sequence[VoltageRange]) -> float:
    """How much higher a voltage between two phases is than an ordinary customer's. No record names its supply."""
    pair = max((point.highest for point in points if point.phase in PAIRS), default=0.0)
    if not pair or all(point.phase in PAIRS for point in points):
        return 1.0
    single = max(point.highest for point in points if point.phase not in PAIRS)
    has_three = any(point.phase in (3, 23, 31) for point in points)
    return 2.0 if not has_three and pair > (2 + math.sqrt(3)) / 2 * single else math.sqrt(3)


def who(point: VoltageRange) -> str:
    return ", ".join(point.customers) or f"bus {point.bus}"


def record_row(site: str, record: EstimateMessage, payload: bytes, heard: float) -> RecordRow:
    """A record that is stale, or has no believable time, gives no figures."""
    is_live = trusted(record)
    scale = pair_scale(record.voltages)
    live = [(p.mean / scale if p.phase in PAIRS else p.mean, k) for k, p in enumerate(record.voltages) if p.lowest > 0]

    def extreme(found: tuple[float, int] | None) -> _Extreme:
        if not is_live or found is None:
            return _Extreme(None, None, None)
        point = record.voltages[found[1]]
        return _Extreme(round(found[0], 3), who(point), point.sd / scale if point.phase in PAIRS else point.sd)

    lowest = extreme(min(live, default=None))
    highest = extreme(max(live, default=None))
    amperes = {load.phase: load.mean_amperes for load in phase_loads(record) if is_live}
    return RecordRow(
        site=site,
        start=record.start.timestamp(),
        stream=record.stream or "",
        seq=record.seq,
        first_seq=record.seq,
        time=record.time.timestamp(),
        heard=heard,
        is_rolled=0,
        network=record.network,
        state=record.quality.state,
        flags=" ".join(record.quality.flags),
        valid_seconds=record.valid_seconds,
        lowest=lowest.volts,
        lowest_at=lowest.place,
        lowest_sd=lowest.sd,
        highest=highest.volts,
        highest_at=highest.place,
        highest_sd=highest.sd,
        dead_points=len(record.voltages) - len(live) if is_live else 0,
        mean_kva=record.mean_kva if is_live else None,
        peak_kva=record.peak_kva if is_live else None,
        unbalance_percent=record.unbalance_percent if is_live else None,
        amperes_1=amperes.get(1),
        amperes_2=amperes.get(2),
        amperes_3=amperes.get(3),
        body=zlib.compress(payload, 1),
    )


def unpacked(body: bytes) -> EstimateMessage:
    return EstimateMessage.model_validate_json(zlib.decompress(body))


def as_row(site: str, kind: str, payload: bytes, heard: float) -> RecordRow | AlarmRow | StatusRow:
    """Raises Refused."""
    if b"\\u0000" in payload:
        raise Refused("it holds a NUL character")
    try:
        if kind == "status":
            status = StatusMessage.model_validate_json(payload)
            body = status.model_dump_json() if status.health else None
            return _within_bounds(StatusRow(site, status.state, status.time.timestamp(), body))
        if kind == "alarm":
            return _within_bounds(_alarm_row(site, AlarmMessage.model_validate_json(payload)))
        record = EstimateMessage.model_validate_json(payload)
    except ValidationError as error:
        raise Refused(describe(error, None)[0].partition(". ")[0].rstrip(".")) from None
    _check_record(record)
    seconds = (record.time - record.start).total_seconds()
    if not record.voltages or not 0 <= seconds <= LONGEST_RECORD or not 0 <= record.valid_seconds <= seconds + 1:
        raise Refused("it has no voltages, or its start, time and valid_seconds do not fit together")
    if max(abs(p.lowest) + abs(p.mean) + abs(p.highest) + abs(p.sd) for p in record.voltages) > LARGEST_NUMBER:
        raise Refused("a voltage is out of range")
    return _within_bounds(record_row(site, record, payload, heard))


def _check_record(record: Record, *names: str) -> None:
    if not 0 <= record.seq < 2**62 or any(len(name) > LONGEST_NAME for name in (record.stream or "", *names)):
        raise Refused(f"its seq is out of range, or a name has over {LONGEST_NAME} characters")


def _alarm_row(site: str, alarm: AlarmMessage) -> AlarmRow:
    _check_record(alarm, alarm.kind, alarm.subject)
    as_sent = alarm.model_dump(
        include={"seq", "state", "kind", "subject", "message", "place", "phase", "value", "certainty"}
    )
    return AlarmRow(
        site=site,
        time=alarm.time.timestamp(),
        stream=alarm.stream or "",
        customers=", ".join(alarm.customers),
        body=alarm.model_dump_json(),
        **as_sent,
    )


Checked = TypeVar("Checked", RecordRow, AlarmRow, StatusRow)


def _within_bounds(row: Checked) -> Checked:
    if not 0 <= row.time < LAST_TIME or any(isinstance(value, float) and abs(value) > LARGEST_NUMBER for value in row):
        raise Refused("its time, or a number, is out of range")
    return row
