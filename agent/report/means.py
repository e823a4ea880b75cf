"""Ten-minute means, from a replay's output or from stored records."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError
from agent.messaging.payloads import EstimateMessage
from agent.moments import iso
from agent.monitoring.records import TEN_MINUTES, kva_by_phase, share_without_supply, trusted
from agent.network.supply import ANGLES, PAIRS, Supply, wires_of
from agent.report.interruptions import Interruption, joined

LOADS = 4  # columns of kVA through the transformer: the total, and each conductor's
AHEAD = 6  # intervals by which the gateway's clock may be ahead of this one
Point = tuple[str, int]


@dataclass(frozen=True)
class Means:
    """A row per ten minutes of the clock. An interval is valid when live estimates cover at least half of it.

    One with an interruption says nothing about the quality of the voltage, and is left out at that point.
    """

    start: float
    points: list[Point]
    voltage: Reals  # (intervals, points); NaN where missing
    sd: Reals
    kva: Reals  # (intervals,)
    phase_kva: Reals  # (intervals, 3)
    interrupted: Reals  # (intervals, points): seconds without supply
    interruptions: list[Interruption]

    @property
    def times(self) -> Reals:
        return self.start + TEN_MINUTES * np.arange(len(self.kva), dtype=float)

    def likely_supply(self) -> Supply:
        """For estimates that come without their network. Only the ratios of its voltages are meant."""
        between = np.array([phase in PAIRS for _, phase in self.points], bool)
        single, pair = (_median(self.voltage[:, chosen]) for chosen in (~between, between))
        if between.all():
            return Supply((pair or 230.0) / math.sqrt(3), neutral=False)
        split = pair > (2 + math.sqrt(3)) / 2 * single
        phases = tuple(sorted(wires_of(phase for _, phase in self.points)))
        if split:
            return Supply(single or 230.0, (1, 2), ANGLES["split-phase"])
        return Supply(single or 230.0, (1, 2, 3)[: phases[-1]], ANGLES["three-phase"][: phases[-1]])


def _median(volts: Reals) -> float:
    return float(np.median(volts[volts > 0])) if (volts > 0).any() else 0.0


class Estimates(NamedTuple):
    """Of one step or one record."""

    volts: Reals
    sd: Reals
    dead: Reals  # the share of the time without supply
    kva: float
    phase_kva: Sequence[float]  # from conductor 1 on, as far as it is known


class Averager:
    """Weights each value by the time that it stands for within each interval."""

    def __init__(self, start: float | None, end: float | None, days: float, now: float) -> None:
        """With no `start`, the period is the `days` before `end`, or before the end of the data up to `now`."""
        self._start = start
        self._end = end
        self._span = math.ceil(days * 144)
        self._columns: dict[Point, int] = {}
        # Seconds, volts, sd and seconds without supply, by column. The transformer's kVA come first.
        self._sums: dict[int, Reals] = {}
        self._latest = math.floor(now / TEN_MINUTES) + AHEAD
        self._cuts = list[Interruption]()

    def columns(self, points: Iterable[Point]) -> list[int]:
        return [self._columns.setdefault(point, len(self._columns) + LOADS) for point in points]

    def add(self, start: float, end: float, share: float, columns: list[int], step: Estimates) -> None:
        """`share` is the part of the time from `start` to `end` that had live estimates."""
        start = max(start, self._start or start)
        end = min(end, self._end or end)
        loads = [step.kva, *step.phase_kva, *[math.nan] * LOADS][:LOADS]
        nothing = [0] * LOADS
        means = [*loads, *step.volts]
        values = np.array([np.isfinite(means), means, [*nothing, *step.sd], [*nothing, *step.dead]])
        if end > start and share and step.dead.any():
            dead = frozenset(column - LOADS for column, part in zip(columns, step.dead, strict=True) if part)
            self._cuts.append(Interruption(start, end, float(step.dead.max()) * (end - start) * share, dead))
            self._cuts[-2:] = joined(self._cuts[-2:])
        for interval in range(int(start // TEN_MINUTES), math.ceil(end / TEN_MINUTES) if end > start else 0):
            seconds = min(end, (interval + 1) * TEN_MINUTES) - max(start, interval * TEN_MINUTES)
            sums = self._sums.get(interval, np.zeros((len(values), 0)))
            if sums.shape[1] < len(self._columns) + LOADS:
                sums = self._sums[interval] = np.pad(sums, ((0, 0), (0, len(self._columns) + LOADS - sums.shape[1])))
            sums[:, [*range(LOADS), *columns]] += np.nan_to_num(values) * seconds * share
        if self._start is None and len(self._sums) > 3 * self._span + 10:
            self._sums = {key: self._sums[key] for key in self._candidates()[-self._span :]}

    def _candidates(self) -> list[int]:
        """The intervals that may end the period. Those in the future come from a wrong clock, unless all do."""
        intervals = sorted(self._sums)
        return intervals if self._end else [key for key in intervals if key <= self._latest] or intervals

    def means(self, source: object) -> Means:
        if not self._sums:
            raise InputError(f"{source}: there are no estimates in that period. Check --from and --to.")
        stop = math.ceil(self._end / TEN_MINUTES) if self._end else self._candidates()[-1] + 1
        first = int(self._start // TEN_MINUTES) if self._start else max(stop - self._span, min(self._sums))
        if not 0 < stop - first <= 144 * 800:
            raise InputError(
                f"{source}: {iso(first * TEN_MINUTES)} to {iso(stop * TEN_MINUTES)} cannot be reported. "
                "Give --from and --to within two years."
            )
        total = np.zeros((4, stop - first, len(self._columns) + LOADS))
        for interval, sums in self._sums.items():
            if first <= interval < stop:
                total[:, interval - first, : sums.shape[1]] = sums
        seconds, volts, sd, dead = total
        dead[:, :LOADS] = dead[:, LOADS:].all(axis=1, keepdims=True)
        volts, sd = (volts, sd) / np.where((seconds >= TEN_MINUTES / 2 - 1e-6) & (dead == 0), seconds, np.nan)
        cuts = [cut for cut in joined(self._cuts) if first < cut.end / TEN_MINUTES and cut.start / TEN_MINUTES < stop]
        return Means(
            start=first * TEN_MINUTES,
            points=list(self._columns),
            voltage=volts[:, LOADS:],
            sd=sd[:, LOADS:],
            kva=volts[:, 0],
            phase_kva=volts[:, 1:LOADS],
            interrupted=dead[:, LOADS:],
            interruptions=cuts,
        )


def add_records(averager: Averager, records: Iterable[EstimateMessage]) -> None:
    for record in records:
        start = record.start.timestamp()
        end = record.time.timestamp()
        points = record.voltages
        if "clock-unset" not in record.quality.flags and end > start:
            columns = averager.columns((point.bus, point.phase) for point in points)
            lowest, volts, highest, sd = np.array([(p.lowest, p.mean, p.highest, p.sd) for p in points]).T
            dead = share_without_supply(lowest, volts, highest, record.readings)
            share = trusted(record) * record.valid_seconds / (end - start)
            averager.add(start, end, share, columns, Estimates(volts, sd, dead, record.mean_kva, kva_by_phase(record)))
