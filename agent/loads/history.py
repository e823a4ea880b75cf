"""Past consumption, laid out by local day and time of day."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import cached_property

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.loads.series import LINE_MARK, QUANTITY_MARK, REACTIVE, line_and_phase, split_series
from agent.network.feeder import Feeder
from agent.quality import Flag

MINUTE = 60
HOUR = 3600
DAY = 86_400
REACTIVE_RATIO = 0.3  # Q over P of a typical household
HALF_LIFE_DAYS = 14
OLD_AFTER_DAYS = 30
MOST_HISTORY_DAYS = 84
Watts = Reals  # held as float32, since history is the largest thing in memory
#: A series' name, a UTC day since 1970, and mean watts in equal intervals over that day, NaN where unknown.
DayRecord = tuple[str, int, Watts]


def resample(values: Watts, count: int) -> Watts:
    """Means over `count` equal intervals, from the known parts of each."""
    if count % len(values) == 0:
        return values.repeat(count // len(values))
    fine = np.repeat(values, count // math.gcd(count, len(values))).reshape(count, -1)
    known = np.isfinite(fine).sum(axis=1)
    return np.asarray(np.nansum(fine, axis=1) / np.where(known, known, np.nan), np.float32)


def remoteness(days: Indices, today: int) -> Reals:
    """Age in days, except that this season of an earlier year counts as a month old for each year."""
    age = np.abs(today - days).astype(float)
    years = np.round(age / 365.25)
    return np.asarray(np.minimum(age, np.abs(age - 365.25 * years) + 30 * years))


def choose_days(available: Mapping[str, Collection[int]], today: int) -> list[int]:
    """The days worth loading: each series' least remote ones. The rest would carry next to no weight."""
    ranked = []
    for days in {frozenset(days) for days in available.values()}:
        listed = np.array(sorted(days), np.intp)
        ranked.append(listed[np.argsort(remoteness(listed, today), kind="stable")].tolist())
    for depth in (56, 28, 14, 7, 3, 1):
        chosen = np.array(sorted({day for days in ranked for day in days[:depth]}), np.intp)
        if len(chosen) <= MOST_HISTORY_DAYS:
            break
    return sorted(chosen[np.argsort(remoteness(chosen, today))[:MOST_HISTORY_DAYS]].tolist())


class LocalTime:
    """Local seconds since 1970, with the zone asked once a quarter of an hour."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._quarter = -1.0
        self._offset = 0.0

    def __call__(self, time: float) -> float:
        if time // 900 != self._quarter:
            offset = datetime.fromtimestamp(time, self._zone).utcoffset()
            self._quarter = time // 900
            self._offset = offset.total_seconds() if offset else 0.0
        return time + self._offset


def is_weekend(day: int) -> bool:
    return day % 7 in (2, 3)  # day 0 was a Thursday


@dataclass(frozen=True)
class History:
    power: Watts  # (days, slots, customers), net; NaN in gaps
    days: Indices  # local days since 1970, rising
    weight: Reals  # per day
    step: float  # the usual interval of the source data, in seconds
    age_days: float
    #: Mean measured power by time of day, and its weight in days, for (bus that the line feeds, phase).
    metered: dict[tuple[int, int], tuple[Reals, Reals]] = field(default_factory=dict)
    reactive: Watts | None = None  # like `power`, if any customer has some

    def reactive_ratio(self, generation: Watts | float = 0.0) -> Reals:
        """Each customer's var per watt consumed. It is the usual one until about a day of data says otherwise."""
        if self.reactive is None:
            return np.full(self.power.shape[2], REACTIVE_RATIO)
        consumed = np.maximum(self.power + generation, 0) + 0 * self.reactive
        watts = np.nansum(consumed, axis=(0, 1))
        days = np.isfinite(consumed).sum(axis=(0, 1)) / self.slots
        measured = np.clip(np.nansum(self.reactive + 0 * consumed, axis=(0, 1)) / np.maximum(watts, 1), -1, 2)
        return np.asarray((days * measured + 0.5 * REACTIVE_RATIO) / (days + 0.5))

    @property
    def slots(self) -> int:
        return int(self.power.shape[1])

    def known(self) -> Mask:
        """Which customers have any history."""
        return np.asarray(np.isfinite(self.power).any(axis=(0, 1)))

    def hidden_variance(self, interval: float) -> float:
        """How much more single readings vary than the history's means: about twice, for minutes against half-hours."""
        return 1 + 0.3 * min(math.log(max(self.step / interval, 1)), 5)

    @property
    def aged_variance(self) -> float:
        """How much more the shares between customers stray when history is old: up to twice, after half a year."""
        return 1 + min(max(self.age_days - OLD_AFTER_DAYS, 0) / 180, 1)

    def flags(self, feeder: Feeder, interval: float) -> tuple[Flag, ...]:
        known = self.known()
        if not known.any():
            billed = any(customer.annual_kwh is not None for customer in feeder.customers)
            return (Flag.HISTORY_ANNUAL_ENERGY if billed else Flag.HISTORY_EQUAL_SHARES,)
        holds = {
            Flag.HISTORY_OLD: self.age_days > OLD_AFTER_DAYS,
            Flag.HISTORY_PARTIAL: not known.all(),
            Flag.HISTORY_COARSE: self.step > 1.5 * interval,
        }
        return tuple(flag for flag, true in holds.items() if true)


def build_history(
    feeder: Feeder,
    records: Iterable[DayRecord],
    days: Sequence[int],
    zone: tzinfo,
    now: float,
    *,
    until: float = math.inf,
) -> History:
    """Lay out the records of the given UTC days. Intervals that end after `until` are left out."""
    local = LocalTime(zone)
    quarters = np.array([[local(day * DAY + 900.0 * k) // 900 for k in range(96)] for day in days], np.intp)
    local_days, row_of = np.unique(quarters // 96, return_inverse=True)
    cell_of = dict(zip(days, (row_of.reshape(quarters.shape) * 96 + quarters % 96), strict=True))
    line_bus = {"": 0, **feeder.line_bus}
    power = np.full((len(local_days) * 96, len(feeder.customers)), np.nan, np.float32)
    lines: dict[tuple[int, int], Watts] = {}
    reactive: Watts | None = None
    counts = []
    newest = dict[int, int]()
    for series, day, values in records:
        if day not in cell_of:
            continue
        if (day + 1) * DAY > until:
            ends = day * DAY + np.arange(1, len(values) + 1) * (DAY / len(values))
            values = np.where(ends <= until, values, np.float32(np.nan))
        if (customer := feeder.customer_index.get(series)) is not None:
            power[cell_of[day], customer] = resample(values, 96)
            counts.append(len(values))
            newest[customer] = max(day, newest.get(customer, day))
        elif (named := split_series(series))[1] == REACTIVE and named[0] in feeder.customer_index:
            reactive = np.full_like(power, np.nan) if reactive is None else reactive
            reactive[cell_of[day], feeder.customer_index[named[0]]] = resample(values, 96)
        elif series.startswith(LINE_MARK) and (measured := line_and_phase(series))[0] in line_bus:
            place = line_bus[measured[0]], measured[1]
            column = lines.setdefault(place, np.full(len(power), np.nan, np.float32))
            column[cell_of[day]] = resample(values, 96)

    step = DAY / sorted(counts)[len(counts) // 2] if counts else 1800.0
    slots = 96 if step <= 900 else 48
    today = int(local(now) // DAY)
    distance = remoteness(local_days, today)
    weight = np.maximum(0.5 ** ((distance - distance.min(initial=1e9)) / HALF_LIFE_DAYS), 1e-3)
    metered = {}
    for place, column in lines.items():
        grid = _coarsen(column.reshape(-1, 96, 1), slots)[..., 0]
        seen = weight @ np.isfinite(grid)
        metered[place] = (weight @ np.nan_to_num(grid) / np.maximum(seen, 1e-9), seen)
    shape = len(local_days), 96, len(feeder.customers)
    cube = _coarsen(power.reshape(shape), slots)
    reactive = None if reactive is None else _coarsen(reactive.reshape(shape), slots)
    age = today - sorted(newest.values())[len(newest) // 2] if newest else 0
    return History(cube, local_days, weight, step, abs(age), metered, reactive)


@dataclass(frozen=True)
class Consumption:
    """History as it was read from files, held in memory."""

    records: Sequence[DayRecord] = field(default=(), repr=False)
    zone: tzinfo = UTC  # the customers' clock
    notes: tuple[str, ...] = ()  # what the reader has to say about the files

    @cached_property
    def start(self) -> float:
        return min((day * DAY for _, day, _ in self.records), default=math.inf)

    @cached_property
    def end(self) -> float:
        return max(((day + 1) * DAY for _, day, _ in self.records), default=0)

    def before(self, feeder: Feeder, now: float) -> History:
        """What was known at a time."""
        available = defaultdict(list)
        for series, day, _ in self.records:
            if day * DAY < now and QUANTITY_MARK not in series:
                available[series].append(day)
        return build_history(feeder, self.records, choose_days(available, int(now // DAY)), self.zone, now, until=now)


def _coarsen(cube: Watts, slots: int) -> Watts:
    if slots == 96:
        return cube
    first, second = np.moveaxis(cube.reshape(len(cube), slots, 2, cube.shape[2]), 2, 0)
    return (np.fmin(first, second) + np.fmax(first, second)) / 2


def match_line_meters(feeder: Feeder, history: History, net: Reals, size: Reals) -> Reals:
    """The change to a daily profile (slots, customers) that makes it agree with the meters on lines.

    Each difference is shared among the customers beyond the meter by `size`. The transformer's record comes first and
    only sets the level for the others: alone it cannot teach the shares between areas.
    """
    change = np.zeros_like(net)
    if any(bus for bus, _ in history.metered):
        for (bus, phase), (measured, days) in sorted(history.metered.items()):
            part = feeder.share_through(bus, phase)
            missing = (measured - (net + change) @ part) * days / (days + 0.5)
            change += missing[:, None] * size * part / np.maximum(size @ part, 1e-9)[:, None]
    return change


def billed_watts(feeder: Feeder) -> Reals:
    """Each customer's annual energy as mean watts; NaN where it is not recorded."""
    return np.array([math.nan if c.annual_kwh is None else c.annual_kwh / 8.766 for c in feeder.customers])


def fallback_levels(feeder: Feeder, known_levels: Reals) -> Reals:
    """Mean watts for customers without history: from annual energy, or else what is usual among the others."""
    billed = billed_watts(feeder)
    others = sorted(known_levels.tolist() or billed[np.isfinite(billed)].tolist() or [500.0])
    return np.where(np.isfinite(billed), billed, max(others[len(others) // 2], 50.0))
