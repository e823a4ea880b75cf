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
from agent.quality import Flag, Quality

TEN_MINUTES = 600  # seconds


class Period:
    """The steps of one record. Stale ones count only if there are no others."""

    def __init__(self, start: float, first: Figures) -> None:
        self.start = start
        self.end = start
        self._quality = first.quality
        self._reset(first)

    def _reset(self, figures: Figures) -> None:
        self._is_stale = figures.quality.state == "stale"
        self._count = 0
        self._valid_seconds = 0.0
        self._lowest = figures.voltage.copy()
        self._highest = figures.voltage.copy()
        self._peak_amperes = np.zeros(len(figures.amperes))
        self._peak_kva = 0.0
        # Sums, for the means
        self._voltage = np.zeros(len(figures.voltage))
        self._voltage_sd = np.zeros(len(figures.voltage))
        self._kva = np.zeros(len(figures.kva))
        self._amperes = np.zeros(len(figures.amperes))
        self._unbalance = 0.0
        self._meter = [0.0] * len(CHANNELS)
        self._meter_count = [0] * len(CHANNELS)

    def add(self, figures: Figures, seconds: float) -> None:
        is_stale = figures.quality.state == "stale"
        self._quality = self._quality.merged(figures.quality)
        self.end = max(self.end, figures.time + seconds)
        if self._is_stale and not is_stale:
            self._reset(figures)
        if is_stale and not self._is_stale:
            return
        self._count += 1
        if not is_stale:
            self._valid_seconds += seconds
        np.minimum(self._lowest, figures.voltage, out=self._lowest)
        np.maximum(self._highest, figures.voltage, out=self._highest)
        np.maximum(self._peak_amperes, figures.amperes, out=self._peak_amperes)
        self._peak_kva = max(self._peak_kva, sum(figures.kva.tolist()))
        self._voltage += figures.voltage
        self._voltage_sd += figures.voltage_sd
        self._kva += figures.kva
        self._amperes += figures.amperes
        self._unbalance += figures.worst_unbalance
        for channel, value in enumerate(figures.meter or ()):
            if not math.isnan(value):
                self._meter[channel] += value
                self._meter_count[channel] += 1

    def message(self, seq: int, points: Points, latest_end: float) -> EstimateMessage:
        end = min(self.end, latest_end)
        quality = self._quality
        if quality.state == "stale" and not self._is_stale:  # a period is stale only if all of it is
            quality = Quality("degraded", quality.flags, quality.rejected)
        return EstimateMessage(
            time=moment(end),
            seq=seq,
            start=moment(self.start),
            readings=self._count,
            valid_seconds=round(min(self._valid_seconds, end - self.start), 3),
            meter=self._meter_means(),
            mean_kva=round(float(self._kva.sum()) / self._count, 2),
            peak_kva=round(self._peak_kva, 2),
            loading=self._loading(points.feeder.supply.phases),
            unbalance_percent=round(self._unbalance / self._count, 3),
            voltages=self._voltage_ranges(points),
            quality=QualityField.of(quality),
        )

    def _meter_means(self) -> dict[str, float]:
        means = []
        for total, count in zip(self._meter, self._meter_count, strict=True):
            means.append(round(total / count, 3) if count else math.nan)
        return as_values(means)

    def _loading(self, phases: Sequence[int]) -> tuple[PhaseLoad, ...]:
        columns = np.array([self._kva / self._count, self._amperes / self._count, self._peak_amperes])
        rows = columns.round(2).T.tolist()
        return tuple(_load(phase, *row) for phase, row in zip(phases, rows, strict=True))

    def _voltage_ranges(self, points: Points) -> list[VoltageRange]:
        columns = np.array([self._lowest, self._voltage / self._count, self._highest, self._voltage_sd / self._count])
        rows = columns.round(3).T.tolist()
        return [
            _range(point, points.customers.at([point]), *row) for point, row in zip(points.names, rows, strict=True)
        ]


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
        volts = meter.get(f"v{phase}", math.nan)
        watts = meter.get(f"p{phase}", math.nan)
        var = meter.get(f"q{phase}", math.nan)
        amperes = meter.get(f"i{phase}", math.hypot(watts, var) / max(volts, 1))
        if math.isfinite(volts * amperes):
            found.append(_load(phase, round(volts * amperes / 1000, 2), round(amperes, 2), round(amperes, 2)))
    return found


def kva_by_phase(record: EstimateMessage) -> list[float]:
    known = {load.phase: load.mean_kva for load in phase_loads(record)}
    return [known.get(phase, math.nan) for phase in PHASES]


def share_without_supply(lowest: Reals, mean: Reals, highest: Reals, readings: float) -> Reals:
    """A record has only its range and mean, so the time at 0 V is what takes the mean below the highest."""
    share = 1 - mean / np.maximum(highest, 1e-9)
    one_reading = 1 / max(readings, 1)
    # Multiplying keeps the NaN of a point that the record lacks.
    return np.asarray((lowest == 0) * np.maximum(share, one_reading))


def trusted(record: EstimateMessage) -> bool:
    """Whether the record has live estimates and a time that can be believed."""
    return record.valid_seconds > 0 and Flag.CLOCK_UNSET not in record.quality.flags


def parse_records(payloads: Iterable[bytes]) -> Iterator[EstimateMessage]:
    """Stored payloads, less any that the card has damaged."""
    for payload in payloads:
        with contextlib.suppress(ValidationError):
            yield EstimateMessage.model_validate_json(payload)


def roll_up(payloads: list[bytes]) -> list[bytes]:
    """One record for each ten minutes of the clock. Untrusted records are merged only with each other."""
    groups = groupby(parse_records(payloads), _merged_with)
    return [merge(list(records)).encode() for _, records in groups]


def _merged_with(record: EstimateMessage) -> tuple[float, bool]:
    return record.start.timestamp() // TEN_MINUTES, trusted(record)


def merge(records: list[EstimateMessage]) -> EstimateMessage:
    """Each record's means are weighted by its valid seconds."""
    weighted = [(record, record.valid_seconds or 1.0) for record in records]
    quality = records[0].quality.plain()
    points: dict[tuple[str, int], list[tuple[VoltageRange, float]]] = defaultdict(list)
    channels: dict[str, list[tuple[float, float]]] = defaultdict(list)
    loads: dict[int, list[tuple[PhaseLoad, float]]] = defaultdict(list)
    for record, weight in weighted:
        quality = quality.merged(record.quality.plain())
        for point in record.voltages:
            points[point.bus, point.phase].append((point, weight))
        for load in phase_loads(record):
            loads[load.phase].append((load, weight))
        for channel, value in record.meter.items():
            channels[channel].append((value, weight))
    last = records[-1]
    return EstimateMessage(
        time=max(record.time for record in records),
        seq=last.seq,
        stream=last.stream,
        network=last.network,
        start=min(record.start for record in records),
        readings=sum(record.readings for record in records),
        valid_seconds=sum(record.valid_seconds for record in records),
        meter={channel: _weighted_mean(values) for channel, values in channels.items()},
        mean_kva=_weighted_mean([(record.mean_kva, weight) for record, weight in weighted]),
        peak_kva=max(record.peak_kva for record in records),
        loading=tuple(_merged_load(phase, parts) for phase, parts in loads.items()),
        unbalance_percent=_weighted_mean([(record.unbalance_percent, weight) for record, weight in weighted]),
        voltages=[_merged_range(point, parts) for point, parts in points.items()],
        quality=QualityField.of(quality),
    )


def _weighted_mean(values: list[tuple[float, float]]) -> float:
    total = sum(value * weight for value, weight in values)
    return round(total / sum(weight for _, weight in values), 3)


def _merged_range(point: tuple[str, int], parts: list[tuple[VoltageRange, float]]) -> VoltageRange:
    last, _ = parts[-1]
    return _range(
        point,
        last.customers,
        lowest=min(part.lowest for part, _ in parts),
        mean=_weighted_mean([(part.mean, weight) for part, weight in parts]),
        highest=max(part.highest for part, _ in parts),
        sd=_weighted_mean([(part.sd, weight) for part, weight in parts]),
    )


def _merged_load(phase: int, parts: list[tuple[PhaseLoad, float]]) -> PhaseLoad:
    return _load(
        phase,
        kva=_weighted_mean([(part.mean_kva, weight) for part, weight in parts]),
        amperes=_weighted_mean([(part.mean_amperes, weight) for part, weight in parts]),
        peak=max(part.peak_amperes for part, _ in parts),
    )
