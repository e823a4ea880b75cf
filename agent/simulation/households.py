"""Made-up consumption: standby, appliances that switch, evening car charging, and PV under passing clouds."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import DAY, DayRecord

MINUTES_A_DAY = 1440
_HOURS = np.arange(MINUTES_A_DAY) / 60


def _bump(centre: Reals | float, width: float) -> Reals:
    return np.asarray(np.exp(-0.5 * ((_HOURS[:, None] - centre) / width) ** 2))


class Households:
    """The same seed and day always give the same loads. `offset` is local time less UTC, in whole hours."""

    def __init__(self, names: Sequence[str], seed: int, *, pv_share: float = 0.3, offset: int = 0) -> None:
        self.names = list(names)
        self._seed = seed
        self._offset = offset
        random = np.random.default_rng(seed)
        count = len(names)
        self._standby = random.uniform(80, 300, count)
        self._habit = (0.1 + 0.7 * _bump(13.0, 4) + _bump(random.normal(7.5, 0.7, count), 0.8)) * random.lognormal(
            0, 0.45, count
        )
        self._habit += 1.6 * _bump(random.normal(19, 1, count), 1.8) * self._habit.mean(axis=0) / 0.5
        self._ratio = random.uniform(0.15, 0.42, count)
        self._has_car = random.random(count) < 0.1
        self.roof = random.uniform(2500, 6000, count) * (random.random(count) < pv_share)
        self._cached: tuple[int, Phasors] | None = None

    def _local_day(self, day: int) -> Phasors:
        random = np.random.default_rng([self._seed, day])
        count = len(self.names)
        steps = np.zeros((MINUTES_A_DAY + 300, count))
        for rate, watts, minutes in ((0.006, 2000, 5), (0.002, 1200, 35), (0.008, 200, 70)):  # kettles; ovens; lights
            start, house = np.nonzero(random.random((MINUTES_A_DAY, count)) < rate * self._habit)
            size = watts * random.uniform(0.6, 1.4, len(start))
            np.add.at(steps, (start, house), size)
            np.add.at(
                steps, (start + 1 + random.exponential(minutes, len(start)).clip(max=280).astype(int), house), -size
            )
        charging = (_HOURS[:, None] - random.normal(19, 1.5, count)) % 24 < random.uniform(0, 3.5, count)
        gross = self._standby + steps.cumsum(axis=0)[:MINUTES_A_DAY] + 3600 * charging * self._has_car
        cover = np.convolve(
            random.normal(size=MINUTES_A_DAY + 14), np.ones(15) / math.sqrt(15), "valid"
        ) + random.normal(0.8, 0.7)
        sun = np.sin(np.pi * (_HOURS - 6) / 13).clip(0) ** 1.5 * (0.3 + 0.65 / (1 + np.exp(-3 * cover)))
        return np.asarray(gross * (1 + 1j * self._ratio) - np.outer(sun, self.roof))

    def day(self, day: int) -> Phasors:
        """VA (minutes, customers) on a UTC day."""
        if self._cached is None or self._cached[0] != day:
            first, hours = divmod(24 * day + self._offset, 24)
            power = np.vstack([self._local_day(first + k) for k in range(1 + bool(hours))])
            self._cached = day, power[60 * hours : 60 * hours + MINUTES_A_DAY]
        return self._cached[1]

    def at(self, time: float) -> Phasors:
        return np.asarray(self.day(int(time // DAY))[int(time % DAY // 60)])

    def half_hours(self, day: int) -> Reals:
        return np.asarray(self.day(day).real.reshape(48, 30, -1).mean(axis=1))

    def history(self, days: range) -> Iterator[DayRecord]:
        for day in days:
            for name, watts in zip(self.names, self.half_hours(day).T.astype(np.float32), strict=True):
                yield name.lower(), day, watts
