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
from agent.quality import Flag

LOADS = 4  # columns of kVA through the transformer: the total, and each conductor's
AHEAD = 6  # intervals by which the gateway's clock may be ahead of this one
INTERVALS_PER_DAY = 144
MOST_INTERVALS_REPORTED = 800 * INTERVALS_PER_DAY
FEWEST_LIVE_SECONDS = TEN_MINUTES / 2 - 1e-6  # of a valid interval; a sum of seconds may fall just short by rounding
BusPhase = tuple[str, int]


class Interruption(NamedTuple):
    """A time without supply. It lies between `start` and `end`, those of the steps or records that show it."""

    start: float
    end: float
    seconds: float
    columns: frozenset[int]  # of the points that had no supply


def _joined(parts: Iterable[Interruption]) -> list[Interruption]:
    """In order, with those that touch, to within a second, made one."""
    joined: list[Interruption] = []
    for part in sorted(parts, key=lambda part: part.start):
        if joined and part.start <= joined[-1].end + 1:
            last = joined[-1]
            joined[-1] = Interruption(
                last.start, max(last.end, part.end), last.seconds + part.seconds, last.columns | part.columns
            )
        else:
            joined.append(part)
    return joined


@dataclass(frozen=True)
class Means:
    """A row per ten minutes of the clock. An interval is valid when live estimates cover at least half of it.

    One with an interruption says nothing about the quality of the voltage, and is left out at that point.
    """

    start: float
    points: list[BusPhase]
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
        to_neutral = _median(self.voltage[:, ~between])
        between_phases = _median(self.voltage[:, between])
        if between.all():
            return Supply((between_phases or 230.0) / math.sqrt(3), neutral=False)
        voltage = to_neutral or 230.0
        # The ratio is 2 in a split-phase supply and √3 in a three-phase one. The line is drawn halfway.
        if between_phases > (2 + math.sqrt(3)) / 2 * to_neutral:
            return Supply(voltage, phases=(1, 2), angles=ANGLES["split-phase"])
        conductors = max(wires_of(phase for _, phase in self.points))
        return Supply(voltage, phases=(1, 2, 3)[:conductors], angles=ANGLES["three-phase"][:conductors])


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
        self._span = math.ceil(days * INTERVALS_PER_DAY)
        self._columns: dict[BusPhase, int] = {}
        # Seconds, volts, sd and seconds without supply, by column. The transformer's kVA come first.
        self._sums: dict[int, Reals] = {}
        self._latest = math.floor(now / TEN_MINUTES) + AHEAD
        self._interruptions = list[Interruption]()

    def columns(self, points: Iterable[BusPhase]) -> list[int]:
        return [self._columns.setdefault(point, len(self._columns) + LOADS) for point in points]

    def add(self, start: float, end: float, share: float, columns: list[int], step: Estimates) -> None:
        """`share` is the part of the time from `start` to `end` that had live estimates."""
        start = max(start, self._start or start)
        end = min(end, self._end or end)
        if end > start:
            if share and step.dead.any():
                self._add_interruption(start, end, share, columns, step.dead)
            self._add_to_sums(start, end, share, columns, step)
        # Without a start only the last intervals are reported, so a long file need not be kept whole.
        if self._start is None and len(self._sums) > 3 * self._span + 10:
            self._sums = {key: self._sums[key] for key in self._candidates()[-self._span :]}

    def _add_interruption(self, start: float, end: float, share: float, columns: list[int], dead: Reals) -> None:
        points = frozenset(column - LOADS for column, part in zip(columns, dead, strict=True) if part)
        seconds = float(dead.max()) * (end - start) * share
        self._interruptions.append(Interruption(start, end, seconds, points))
        self._interruptions[-2:] = _joined(self._interruptions[-2:])

    def _add_to_sums(self, start: float, end: float, share: float, columns: list[int], step: Estimates) -> None:
        known_loads = [step.kva, *step.phase_kva][:LOADS]
        loads = known_loads + [math.nan] * (LOADS - len(known_loads))
        zeros = [0] * LOADS
        means = [*loads, *step.volts]
        values = np.nan_to_num(np.array([np.isfinite(means), means, [*zeros, *step.sd], [*zeros, *step.dead]]))
        width = LOADS + len(self._columns)
        for interval in range(int(start // TEN_MINUTES), math.ceil(end / TEN_MINUTES)):
            seconds = min(end, (interval + 1) * TEN_MINUTES) - max(start, interval * TEN_MINUTES)
            sums = self._sums.get(interval, np.zeros((len(values), 0)))
            if sums.shape[1] < width:
                sums = np.pad(sums, ((0, 0), (0, width - sums.shape[1])))
                self._sums[interval] = sums
            sums[:, [*range(LOADS), *columns]] += values * seconds * share

    def _candidates(self) -> list[int]:
        """The intervals that may end the period. Those in the future come from a wrong clock, unless all do."""
        intervals = sorted(self._sums)
        if self._end:
            return intervals
        past = [interval for interval in intervals if interval <= self._latest]
        return past or intervals

    def means(self, source: object) -> Means:
        if not self._sums:
            raise InputError(f"{source}: there are no estimates in that period. Check --from and --to.")
        stop = math.ceil(self._end / TEN_MINUTES) if self._end else self._candidates()[-1] + 1
        first = int(self._start // TEN_MINUTES) if self._start else max(stop - self._span, min(self._sums))
        if not 0 < stop - first <= MOST_INTERVALS_REPORTED:
            raise InputError(
                f"{source}: {iso(first * TEN_MINUTES)} to {iso(stop * TEN_MINUTES)} cannot be reported. "
                "Give --from and --to within two years."
            )
        total = np.zeros((4, stop - first, len(self._columns) + LOADS))
        for interval, sums in self._sums.items():
            if first <= interval < stop:
                total[:, interval - first, : sums.shape[1]] = sums
        seconds, volts, sd, dead = total
        # The transformer's load is left out only where every point had an interruption.
        dead[:, :LOADS] = dead[:, LOADS:].all(axis=1, keepdims=True)
        is_valid = (seconds >= FEWEST_LIVE_SECONDS) & (dead == 0)
        valid_seconds = np.where(is_valid, seconds, np.nan)
        volts = volts / valid_seconds
        sd = sd / valid_seconds
        cuts = [
            cut
            for cut in _joined(self._interruptions)
            if first < cut.end / TEN_MINUTES and cut.start / TEN_MINUTES < stop
        ]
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
        if Flag.CLOCK_UNSET not in record.quality.flags and end > start:
            columns = averager.columns((point.bus, point.phase) for point in points)
            lowest, volts, highest, sd = np.array([(p.lowest, p.mean, p.highest, p.sd) for p in points]).T
            dead = share_without_supply(lowest, volts, highest, record.readings)
            share = record.valid_seconds / (end - start) if trusted(record) else 0.0
            averager.add(start, end, share, columns, Estimates(volts, sd, dead, record.mean_kva, kva_by_phase(record)))
