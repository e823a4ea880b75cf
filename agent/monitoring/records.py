"""Gather steps into the utility's records, and records into longer ones."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np
from pydantic import ValidationError

from agent.arrays import Reals
from agent.measurements.reading import CHANNELS, PHASES, as_values
from agent.messaging.payloads import EstimateMessage, PhaseLoad, QualityField, VoltageRange
from agent.moments import moment
from agent.monitoring.figures import Figures, Points
from agent.quality import Quality

TEN_MINUTES = 600


class Period:
    """The steps of one record. Stale ones count only if there are no others."""

    def __init__(self, start: float, first: Figures) -> None:
        self.start = start
        self.end = start
        self._quality = first.quality
        self._reset(first)

    def _reset(self, figures: Figures) -> None:
        self.stale = figures.quality.state == "stale"
        self.count = 0
        self._valid_seconds = 0.0
        self._peak = 0.0
        self._unbalance = 0.0
        self._kva, self._amperes, self._peak_amperes = np.zeros((3, len(figures.kva)))
        self.lowest = figures.voltage.copy()
        self.highest = figures.voltage.copy()
        self.total, self._sd = np.zeros((2, len(figures.voltage)))
        self._meter = [0.0] * len(CHANNELS)
        self._meter_count = [0] * len(CHANNELS)

    def add(self, figures: Figures, seconds: float) -> None:
        stale = figures.quality.state == "stale"
        self._quality = self._quality.merged(figures.quality)
        self.end = max(self.end, figures.time + seconds)
        if self.stale and not stale:
            self._reset(figures)
        if stale and not self.stale:
            return
        self.count += 1
        self._valid_seconds += 0 if stale else seconds
        np.minimum(self.lowest, figures.voltage, out=self.lowest)
        np.maximum(self.highest, figures.voltage, out=self.highest)
        self.total += figures.voltage
        self._sd += figures.voltage_sd
        self._kva += figures.kva
        self._amperes += figures.amperes
        np.maximum(self._peak_amperes, figures.amperes, out=self._peak_amperes)
        self._peak = max(self._peak, float(figures.kva.sum()))
        self._unbalance += figures.worst_unbalance
        for channel, value in enumerate(figures.meter or ()):
            if not math.isnan(value):
                self._meter[channel] += value
                self._meter_count[channel] += 1

    def message(self, seq: int, points: Points, latest_end: float) -> EstimateMessage:
        end = min(self.end, latest_end)
        columns = np.array([self.lowest, self.total / self.count, self.highest, self._sd / self.count]).round(3)
        meter = [round(s / n, 3) if n else np.nan for s, n in zip(self._meter, self._meter_count, strict=True)]
        loads = np.array([self._kva / self.count, self._amperes / self.count, self._peak_amperes]).round(2)
        return EstimateMessage(
            time=moment(end),
            seq=seq,
            start=moment(self.start),
            readings=self.count,
            valid_seconds=round(min(self._valid_seconds, end - self.start), 3),
            meter=as_values(meter),
            mean_kva=round(float(self._kva.sum()) / self.count, 2),
            peak_kva=round(self._peak, 2),
            loading=tuple(map(_load, points.feeder.supply.phases, *loads.tolist())),
            unbalance_percent=round(self._unbalance / self.count, 3),
            voltages=[
                _range(point, points.customers.at([point]), *row)
                for point, row in zip(points.names, columns.T.tolist(), strict=True)
            ],
            quality=QualityField.of(_partly(self._quality, self.stale)),
        )


def _range(
    point: tuple[str, int], customers: Sequence[str], lowest: float, mean: float, highest: float, sd: float
) -> VoltageRange:
    bus, phase = point
    return VoltageRange(
        bus=bus, phase=phase, lowest=lowest, mean=mean, highest=highest, sd=sd, customers=tuple(customers)
    )


def _load(phase: int, kva: float, amperes: float, peak: float) -> PhaseLoad:
    return PhaseLoad(phase=phase, mean_kva=kva, mean_amperes=amperes, peak_amperes=peak)


def phase_loads(record: EstimateMessage) -> Sequence[PhaseLoad]:
    """Release 0.1.0's records have only the meter's means, and no peak."""
    if record.loading:
        return record.loading
    meter = record.meter
    found = []
    for phase in PHASES:
        volts, watts, var = (meter.get(f"{kind}{phase}", math.nan) for kind in "vpq")
        amperes = meter.get(f"i{phase}", math.hypot(watts, var) / max(volts, 1))
        if math.isfinite(volts * amperes):
            found.append(_load(phase, round(volts * amperes / 1000, 2), round(amperes, 2), round(amperes, 2)))
    return found


def kva_by_phase(record: EstimateMessage) -> list[float]:
    known = {load.phase: load.mean_kva for load in phase_loads(record)}
    return [known.get(phase, math.nan) for phase in PHASES]


def share_without_supply(lowest: Reals, mean: Reals, highest: Reals, readings: float) -> Reals:
    """A record has only its range and mean, so the time at 0 V is what takes the mean below the highest."""
    return np.asarray((lowest == 0) * np.maximum(1 - mean / np.maximum(highest, 1e-9), 1 / max(readings, 1)))


def _partly(quality: Quality, stale: bool) -> Quality:
    """A period is stale only if all of it is."""
    return quality if stale or quality.state != "stale" else Quality("degraded", quality.flags, quality.rejected)


def trusted(record: EstimateMessage) -> bool:
    """Whether the record has live estimates and a time that can be believed."""
    return record.valid_seconds > 0 and "clock-unset" not in record.quality.flags


def parse_records(payloads: Iterable[bytes]) -> Iterator[EstimateMessage]:
    """Stored payloads, less any that the card has damaged."""
    for payload in payloads:
        with contextlib.suppress(ValidationError):
            yield EstimateMessage.model_validate_json(payload)


def roll_up(payloads: list[bytes]) -> list[bytes]:
    """One record for each ten minutes of the clock. Untrusted records are merged only with each other."""
    groups = groupby(parse_records(payloads), lambda record: (record.start.timestamp() // TEN_MINUTES, trusted(record)))
    return [merge(list(records)).encode() for _, records in groups]


def merge(records: list[EstimateMessage]) -> EstimateMessage:
    def mean(pairs: list[tuple[float, float]]) -> float:
        return round(sum(value * weight for value, weight in pairs) / sum(weight for _, weight in pairs), 3)

    points: dict[tuple[str, int], list[tuple[VoltageRange, float]]] = defaultdict(list)
    channels: dict[str, list[tuple[float, float]]] = defaultdict(list)
    loads: dict[int, list[tuple[PhaseLoad, float]]] = defaultdict(list)
    quality = records[0].quality.plain()
    weights = [record.valid_seconds or 1.0 for record in records]
    for record, weight in zip(records, weights, strict=True):
        quality = quality.merged(record.quality.plain())
        for point in record.voltages:
            points[point.bus, point.phase].append((point, weight))
        for load in phase_loads(record):
            loads[load.phase].append((load, weight))
        for channel, value in record.meter.items():
            channels[channel].append((value, weight))
    voltages = [
        _range(
            point,
            parts[-1][0].customers,
            min(part.lowest for part, _ in parts),
            mean([(part.mean, weight) for part, weight in parts]),
            max(part.highest for part, _ in parts),
            mean([(part.sd, weight) for part, weight in parts]),
        )
        for point, parts in points.items()
    ]
    loading = [
        _load(
            phase,
            mean([(part.mean_kva, weight) for part, weight in parts]),
            mean([(part.mean_amperes, weight) for part, weight in parts]),
            max(part.peak_amperes for part, _ in parts),
        )
        for phase, parts in loads.items()
    ]
    return EstimateMessage(
        time=max(record.time for record in records),
        seq=records[-1].seq,
        stream=records[-1].stream,
        network=records[-1].network,
        start=min(record.start for record in records),
        readings=sum(record.readings for record in records),
        valid_seconds=sum(record.valid_seconds for record in records),
        meter={channel: mean(pairs) for channel, pairs in channels.items()},
        mean_kva=mean([(record.mean_kva, weight) for record, weight in zip(records, weights, strict=True)]),
        peak_kva=max(record.peak_kva for record in records),
        loading=tuple(loading),
        unbalance_percent=mean([(r.unbalance_percent, weight) for r, weight in zip(records, weights, strict=True)]),
        voltages=voltages,
        quality=QualityField.of(quality),
    )
