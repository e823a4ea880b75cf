"""Past consumption, laid out by local day and time of day."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.loads.series import LINE_MARK, QUANTITY_MARK, REACTIVE, line_and_phase, split_series
from agent.network.feeder import Feeder
from agent.quality import Flag

MINUTE = 60
HOUR = 3600
DAY = 86_400
QUARTER_HOUR = 900
QUARTERS_A_DAY = DAY // QUARTER_HOUR
DAYS_A_YEAR = 365.25
REACTIVE_RATIO = 0.3  # Q over P of a typical household
ASSUMPTION_DAYS = 0.5  # of data, which weigh as much as what is assumed without any
TYPICAL_WATTS = 500.0  # the mean load of a customer, where nothing is known of any
LEAST_ASSUMED_WATTS = 50.0
HALF_LIFE_DAYS = 14
LEAST_DAY_WEIGHT = 1e-3
OLD_AFTER_DAYS = 30
FEWEST_WITH_HISTORY = 0.2  # of the customers; fewer cannot show what the others are like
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
    years = np.round(age / DAYS_A_YEAR)
    out_of_season = np.abs(age - DAYS_A_YEAR * years)
    return np.asarray(np.minimum(age, out_of_season + 30 * years))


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
        if time // QUARTER_HOUR != self._quarter:
            offset = datetime.fromtimestamp(time, self._zone).utcoffset()
            self._quarter = time // QUARTER_HOUR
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

    def reactive_ratio(self) -> Reals:
        """Each customer's var per watt consumed. It is the usual one until about a day of data says otherwise."""
        if self.reactive is None:
            return np.full(self.power.shape[2], REACTIVE_RATIO)
        consumed = np.maximum(self.power, 0)
        has_both = np.isfinite(consumed) & np.isfinite(self.reactive)
        watts = np.where(has_both, consumed, 0).sum(axis=(0, 1))
        var = np.where(has_both, self.reactive, 0).sum(axis=(0, 1))
        days = has_both.sum(axis=(0, 1)) / self.slots
        measured = np.clip(var / np.maximum(watts, 1), -1, 2)
        return np.asarray((days * measured + ASSUMPTION_DAYS * REACTIVE_RATIO) / (days + ASSUMPTION_DAYS))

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
        """How much more the shares between customers deviate when history is old: up to twice, after half a year."""
        return 1 + min(max(self.age_days - OLD_AFTER_DAYS, 0) / 180, 1)

    def flags(self, feeder: Feeder, interval: float) -> tuple[Flag, ...]:
        known = self.known()
        flags = []
        if known.sum() < FEWEST_WITH_HISTORY * len(known) or not known.any():
            billed = any(customer.annual_kwh is not None for customer in feeder.customers)
            flags.append(Flag.HISTORY_ANNUAL_ENERGY if billed else Flag.HISTORY_EQUAL_SHARES)
        if not known.any():
            return tuple(flags)
        if self.age_days > OLD_AFTER_DAYS:
            flags.append(Flag.HISTORY_OLD)
        if not known.all():
            flags.append(Flag.HISTORY_PARTIAL)
        if self.step > 1.5 * interval:
            flags.append(Flag.HISTORY_COARSE)
        return tuple(flags)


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
    quarters = np.array([_local_quarters(day, local) for day in days], np.intp)
    local_days, row_of = np.unique(quarters // QUARTERS_A_DAY, return_inverse=True)
    cells = row_of.reshape(quarters.shape) * QUARTERS_A_DAY + quarters % QUARTERS_A_DAY
    laid_out = _lay_out(feeder, records, dict(zip(days, cells, strict=True)), len(local_days), until)

    step = DAY / _middle(laid_out.intervals_a_day) if laid_out.intervals_a_day else HOUR / 2
    slots = QUARTERS_A_DAY if step <= QUARTER_HOUR else QUARTERS_A_DAY // 2
    today = int(local(now) // DAY)
    distance = remoteness(local_days, today)
    half_lives = (distance - distance.min(initial=1e9)) / HALF_LIFE_DAYS
    weight = np.maximum(0.5**half_lives, LEAST_DAY_WEIGHT)
    metered = {}
    for place, column in laid_out.lines.items():
        watts = _in_slots(column[:, None], slots)[..., 0]
        seen = weight @ np.isfinite(watts)
        metered[place] = (weight @ np.nan_to_num(watts) / np.maximum(seen, 1e-9), seen)
    return History(
        power=_in_slots(laid_out.power, slots),
        days=local_days,
        weight=weight,
        step=step,
        age_days=abs(today - _middle(laid_out.newest_days)) if laid_out.newest_days else 0,
        metered=metered,
        reactive=None if laid_out.reactive is None else _in_slots(laid_out.reactive, slots),
    )


def _middle(values: list[int]) -> int:
    return sorted(values)[len(values) // 2]


def _local_quarters(day: int, local: LocalTime) -> Indices:
    """For each quarter of an hour of a UTC day, the local one since 1970."""
    times = range(day * DAY, (day + 1) * DAY, QUARTER_HOUR)
    first = int(local(times[0]) // QUARTER_HOUR)
    last = int(local(times[-1]) // QUARTER_HOUR)
    if last - first == QUARTERS_A_DAY - 1:  # the clocks did not change, so the zone need not be asked again
        return np.arange(first, last + 1)
    return np.array([local(time) // QUARTER_HOUR for time in times], np.intp)


class _LaidOut(NamedTuple):
    """The arrays have a row for each quarter of an hour of the local days."""

    power: Watts  # a column for each customer
    reactive: Watts | None
    lines: dict[tuple[int, int], Watts]  # by the bus that the line feeds, and phase
    intervals_a_day: list[int]  # of each record of a customer's power
    newest_days: list[int]  # of each customer that has any


def _lay_out(
    feeder: Feeder, records: Iterable[DayRecord], rows_of_day: Mapping[int, Indices], local_days: int, until: float
) -> _LaidOut:
    line_bus = {"": 0, **feeder.line_bus}
    power = np.full((local_days * QUARTERS_A_DAY, len(feeder.customers)), np.nan, np.float32)
    reactive: Watts | None = None
    lines: dict[tuple[int, int], Watts] = {}
    intervals_a_day = []
    newest = dict[int, int]()
    for series, day, values in records:
        rows = rows_of_day.get(day)
        if rows is None:
            continue
        if (day + 1) * DAY > until:
            ends = day * DAY + np.arange(1, len(values) + 1) * (DAY / len(values))
            values = np.where(ends <= until, values, np.float32(np.nan))

        customer = feeder.customer_index.get(series)
        if customer is not None:
            power[:, customer][rows] = resample(values, QUARTERS_A_DAY)
            intervals_a_day.append(len(values))
            newest[customer] = max(day, newest.get(customer, day))
            continue
        name, quantity = split_series(series)
        if quantity == REACTIVE and name in feeder.customer_index:
            if reactive is None:
                reactive = np.full_like(power, np.nan)
            reactive[rows, feeder.customer_index[name]] = resample(values, QUARTERS_A_DAY)
        elif series.startswith(LINE_MARK):
            line, phase = line_and_phase(series)
            if line in line_bus:
                column = lines.setdefault((line_bus[line], phase), np.full(len(power), np.nan, np.float32))
                column[rows] = resample(values, QUARTERS_A_DAY)
    return _LaidOut(power, reactive, lines, intervals_a_day, list(newest.values()))


def _in_slots(quarters: Watts, slots: int) -> Watts:
    """From (quarters of an hour, columns) to (days, slots, columns)."""
    by_day = quarters.reshape(-1, QUARTERS_A_DAY, quarters.shape[1])
    if slots == QUARTERS_A_DAY:
        return by_day
    first = by_day[:, 0::2]
    second = by_day[:, 1::2]
    # Where one of the two is a gap, both fmin and fmax give the other.
    return (np.fmin(first, second) + np.fmax(first, second)) / 2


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


def match_line_meters(feeder: Feeder, history: History, net: Reals, size: Reals) -> Reals:
    """The change to a daily profile (slots, customers) that makes it agree with the meters on lines.

    Each difference is shared among the customers beyond the meter by `size`. The transformer's record comes first and
    only sets the level for the others: alone it cannot teach the shares between areas.
    """
    change = np.zeros_like(net)
    if not any(bus for bus, _ in history.metered):
        return change
    for (bus, phase), (measured, days) in sorted(history.metered.items()):
        part = feeder.share_through(bus, phase)
        missing = (measured - (net + change) @ part) * days / (days + ASSUMPTION_DAYS)
        change += missing[:, None] * size * part / np.maximum(size @ part, 1e-9)[:, None]
    return change


def billed_watts(feeder: Feeder) -> Reals:
    """Each customer's annual energy as mean watts; NaN where it is not recorded."""
    kwh_a_year_per_watt = 24 * DAYS_A_YEAR / 1000
    annual_kwh = [math.nan if customer.annual_kwh is None else customer.annual_kwh for customer in feeder.customers]
    return np.array(annual_kwh) / kwh_a_year_per_watt


def fallback_levels(feeder: Feeder, known_levels: Reals) -> Reals:
    """Mean watts for customers without history: from annual energy, or else what is usual among the others."""
    billed = billed_watts(feeder)
    is_billed = np.isfinite(billed)
    others = np.sort(known_levels if len(known_levels) else billed[is_billed])
    usual = float(others[len(others) // 2]) if len(others) else TYPICAL_WATTS
    return np.where(is_billed, billed, max(usual, LEAST_ASSUMED_WATTS))
