"""Made-up consumption: standby, appliances that switch, evening car charging, and PV under passing clouds."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import DAY, DayRecord

MINUTES_A_DAY = 1440
HOURS = np.arange(MINUTES_A_DAY) / 60
CHARGER_WATTS = 3600
LONGEST_USE = 280  # minutes, of an appliance
CLOUD_MINUTES = 15


class Appliance(NamedTuple):
    starts_a_minute: float  # where a household's habit is 1
    watts: float
    minutes: float  # that it stays on, on average


KETTLE = Appliance(0.006, 2000, 5)
OVEN = Appliance(0.002, 1200, 35)
LIGHTS = Appliance(0.008, 200, 70)


def _bump(centre: Reals | float, width: float) -> Reals:
    return np.asarray(np.exp(-0.5 * ((HOURS[:, None] - centre) / width) ** 2))


def passing_clouds(random: np.random.Generator) -> Reals:
    """For each minute, the share of the light that gets through."""
    white = random.normal(size=MINUTES_A_DAY + CLOUD_MINUTES - 1)
    passing = np.convolve(white, np.ones(CLOUD_MINUTES) / math.sqrt(CLOUD_MINUTES), "valid")
    clearness = passing + random.normal(0.8, 0.7)
    return np.asarray(0.3 + 0.65 / (1 + np.exp(-3 * clearness)))


def _sun(random: np.random.Generator) -> Reals:
    """For each minute, the share of full sun. The sun is up from 6:00 to 19:00."""
    clear_sky = np.sin(np.pi * (HOURS - 6) / 13).clip(0) ** 1.5
    return np.asarray(clear_sky * passing_clouds(random))


def appliance_watts(random: np.random.Generator, habit: Reals, appliances: Sequence[Appliance]) -> Reals:
    """Watts (minutes, customers), summed from a step up at each start and a step down at each end."""
    count = habit.shape[1]
    steps = np.zeros((MINUTES_A_DAY + LONGEST_USE + 1, count))
    for appliance in appliances:
        starts = random.random((MINUTES_A_DAY, count)) < appliance.starts_a_minute * habit
        start, house = np.nonzero(starts)
        watts = appliance.watts * random.uniform(0.6, 1.4, len(start))
        minutes = 1 + random.exponential(appliance.minutes, len(start)).clip(max=LONGEST_USE).astype(int)
        np.add.at(steps, (start, house), watts)
        np.add.at(steps, (start + minutes, house), -watts)
    return steps.cumsum(axis=0)[:MINUTES_A_DAY]


class Households:
    """The same seed and day always give the same loads. `offset` is local time less UTC, in whole hours."""

    history_step = 1  # minutes between the samples of a half hour's mean

    def __init__(self, names: Sequence[str], seed: int, *, pv_share: float = 0.3, offset: int = 0) -> None:
        self.names = list(names)
        self._seed = seed
        self._offset = offset
        random = np.random.default_rng(seed)
        count = len(names)
        self._standby = random.uniform(80, 300, count)
        morning = _bump(random.normal(7.5, 0.7, count), 0.8)
        activity = random.lognormal(0, 0.45, count)
        evening = _bump(random.normal(19, 1, count), 1.8)
        #: (minutes, customers): how often appliances are switched on.
        self._habit = (0.1 + 0.7 * _bump(13.0, 4) + morning) * activity
        self._habit += 1.6 * evening * self._habit.mean(axis=0) / 0.5
        self._ratio = random.uniform(0.15, 0.42, count)
        self._has_car = random.random(count) < 0.1
        roof_watts = random.uniform(2500, 6000, count)
        has_roof = random.random(count) < pv_share
        self.roof = np.where(has_roof, roof_watts, 0)
        self._cached: tuple[int, Phasors] | None = None

    def _local_day(self, day: int) -> Phasors:
        random = np.random.default_rng([self._seed, day])
        count = len(self.names)
        appliances = appliance_watts(random, self._habit, (KETTLE, OVEN, LIGHTS))
        plugged_in = random.normal(19, 1.5, count)
        charging_hours = random.uniform(0, 3.5, count)
        is_charging = self._has_car & ((HOURS[:, None] - plugged_in) % 24 < charging_hours)
        gross = self._standby + appliances + np.where(is_charging, CHARGER_WATTS, 0)
        sun = _sun(random)
        return np.asarray(gross * (1 + 1j * self._ratio) - np.outer(sun, self.roof))

    def day(self, day: int) -> Phasors:
        """VA (minutes, customers) on a UTC day."""
        if self._cached is None or self._cached[0] != day:
            first, hours = divmod(24 * day + self._offset, 24)
            power = self._local_day(first)
            if hours:
                power = np.vstack([power, self._local_day(first + 1)])
            self._cached = day, power[60 * hours : 60 * hours + MINUTES_A_DAY]
        return self._cached[1]

    def at(self, time: float) -> Phasors:
        return np.asarray(self.day(int(time // DAY))[int(time % DAY // 60)])

    def samples(self, day: int, step: int) -> Phasors:
        """As `day`, every so many minutes."""
        return self.day(day)[::step]

    def half_hourly_power(self, day: int) -> Phasors:
        """Mean VA (half hours, customers)."""
        power = self.samples(day, self.history_step).reshape(48, -1, len(self.names))
        return np.asarray(power.real.mean(axis=1) + 1j * power.imag.mean(axis=1))

    def half_hours(self, day: int) -> Reals:
        return self.half_hourly_power(day).real

    def history(self, days: range) -> Iterator[DayRecord]:
        for day in days:
            for name, watts in zip(self.names, self.half_hours(day).T.astype(np.float32), strict=True):
                yield name.lower(), day, watts
