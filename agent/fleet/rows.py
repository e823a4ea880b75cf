"""Check a message from a site, and turn it into a row of the collector's tables."""

import json
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from agent.files.validation import describe
from agent.messaging.payloads import AlarmMessage, EstimateMessage, Record, StatusMessage, VoltageRange
from agent.monitoring.records import phase_loads, trusted
from agent.network.supply import PAIRS

LONGEST_NAME = 400  # characters
LARGEST_NUMBER = 1e12
LONGEST_RECORD = 86_400.0  # seconds
LAST_TIME = 4e9  # in 2096
LARGEST_SEQ = 2**62 - 1  # well within a column of 64 bits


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


MessageRow = RecordRow | AlarmRow | StatusRow

#: Database 1 was released with `sites.latest` as a JSON array of these.
_LATEST_BY_POSITION = (
    "site start stream seq first_seq time heard is_rolled network state flags valid_seconds "
    "lowest lowest_at lowest_sd highest highest_at highest_sd dead_points "
    "mean_kva peak_kva unbalance_percent amperes_1 amperes_2 amperes_3"
)


def dump_latest(record: RecordRow) -> str:
    """For `sites.latest`: a JSON object of all but the body."""
    fields = record._asdict()
    del fields["body"]
    return json.dumps(fields)


def parse_latest(text: str) -> RecordRow:
    fields = json.loads(text)
    if isinstance(fields, list):
        fields = dict(zip(_LATEST_BY_POSITION.split(), fields, strict=True))
    return RecordRow(**fields, body=b"")


def pair_scale(points: Sequence[VoltageRange]) -> float:
    """How much higher a voltage between two phases is than an ordinary customer's. No record names its supply."""
    between_phases = max((point.highest for point in points if point.phase in PAIRS), default=0.0)
    if not between_phases or all(point.phase in PAIRS for point in points):
        return 1.0
    to_neutral = max(point.highest for point in points if point.phase not in PAIRS)
    has_third_phase = any(point.phase in (3, 23, 31) for point in points)
    # The ratio is 2 in a split-phase supply and √3 in a three-phase one. The line is drawn halfway.
    if not has_third_phase and between_phases > (2 + math.sqrt(3)) / 2 * to_neutral:
        return 2.0
    return math.sqrt(3)


def customers_at(point: VoltageRange) -> str:
    return ", ".join(point.customers) or f"bus {point.bus}"


class _Extreme(NamedTuple):
    volts: float | None = None
    place: str | None = None
    sd: float | None = None


def _extremes(points: Sequence[VoltageRange]) -> tuple[_Extreme, _Extreme]:
    """The lowest and the highest mean among the points that had supply throughout."""
    scale = pair_scale(points)
    supplied = []
    for index, point in enumerate(points):
        if point.lowest > 0:
            volts = point.mean / scale if point.phase in PAIRS else point.mean
            supplied.append((volts, index))
    if not supplied:
        return _Extreme(), _Extreme()

    def extreme(volts: float, index: int) -> _Extreme:
        point = points[index]
        sd = point.sd / scale if point.phase in PAIRS else point.sd
        return _Extreme(round(volts, 3), customers_at(point), sd)

    return extreme(*min(supplied)), extreme(*max(supplied))


def record_row(site: str, record: EstimateMessage, payload: bytes, heard: float) -> RecordRow:
    """A record that is stale, or has no believable time, gives no figures."""
    is_live = trusted(record)
    lowest = _Extreme()
    highest = _Extreme()
    dead_points = 0
    amperes = {}
    if is_live:
        lowest, highest = _extremes(record.voltages)
        dead_points = sum(1 for point in record.voltages if point.lowest <= 0)
        amperes = {load.phase: load.mean_amperes for load in phase_loads(record)}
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
        dead_points=dead_points,
        mean_kva=record.mean_kva if is_live else None,
        peak_kva=record.peak_kva if is_live else None,
        unbalance_percent=record.unbalance_percent if is_live else None,
        amperes_1=amperes.get(1),
        amperes_2=amperes.get(2),
        amperes_3=amperes.get(3),
        body=zlib.compress(payload, level=1),
    )


def unpacked(body: bytes) -> EstimateMessage:
    return EstimateMessage.model_validate_json(zlib.decompress(body))


def as_row(site: str, kind: str, payload: bytes, heard: float) -> MessageRow:
    """Raises Refused."""
    if b"\\u0000" in payload:
        raise Refused("it holds a NUL character")
    row: MessageRow
    if kind == "status":
        status = _parse(StatusMessage, payload)
        body = status.model_dump_json() if status.health else None
        row = StatusRow(site, status.state, status.time.timestamp(), body)
    elif kind == "alarm":
        row = _alarm_row(site, _parse(AlarmMessage, payload))
    else:
        record = _parse(EstimateMessage, payload)
        _check_estimate(record)
        row = record_row(site, record, payload, heard)
    _check_bounds(row)
    return row


_Payload = TypeVar("_Payload", bound=BaseModel)


def _parse(model: type[_Payload], payload: bytes) -> _Payload:
    try:
        return model.model_validate_json(payload)
    except ValidationError as error:
        first_fault = describe(error, None)[0]
        first_sentence = first_fault.partition(". ")[0]
        raise Refused(first_sentence.rstrip(".")) from None


def _check_estimate(record: EstimateMessage) -> None:
    _check_record(record)
    seconds = (record.time - record.start).total_seconds()
    times_fit = 0 <= seconds <= LONGEST_RECORD and 0 <= record.valid_seconds <= seconds + 1
    if not record.voltages or not times_fit:
        raise Refused("it has no voltages, or its start, time and valid_seconds do not fit together")
    sizes = (abs(point.lowest) + abs(point.mean) + abs(point.highest) + abs(point.sd) for point in record.voltages)
    if max(sizes) > LARGEST_NUMBER:
        raise Refused("a voltage is out of range")


def _check_record(record: Record, *names: str) -> None:
    if not 0 <= record.seq <= LARGEST_SEQ or any(len(name) > LONGEST_NAME for name in (record.stream or "", *names)):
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


def _check_bounds(row: MessageRow) -> None:
    has_huge_number = any(isinstance(value, float) and abs(value) > LARGEST_NUMBER for value in row)
    if not 0 <= row.time < LAST_TIME or has_huge_number:
        raise Refused("its time, or a number, is out of range")
