"""Learn the prior: each customer's daily profile, and how far a real day strays from it."""

from collections.abc import Iterator

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.history import History, fallback_levels, is_weekend, match_line_meters
from agent.loads.prior import Prior
from agent.loads.solar import quantile, separate_sun, smoother
from agent.network.feeder import Feeder

#: The profile blends: the mean day; that smoothed over 30 and 90 minutes; the customer's level on the feeder's shape;
#: and the mean of days of the same type. These weights hold until history shows better ones.
USUAL_BLEND = np.array([0.0, 0.35, 0.3, 0.35, 0.0])
NARROW, SAME_TYPE = 1, 4  # two of those candidates
APPLIANCE_WATTS = 800.0  # with nothing learned, variance is this times the load above standby
LEAST_VARIANCE = 100.0  # watts squared
POOLED_SHARE = 0.45  # of a customer's variance comes from what is usual on the feeder
ANY_HOUR_SHARE = 0.17  # of the whole day's variance is the least at any hour: habits shift
UNTRIED_SPREAD = 0.5  # of a load, after one day of history


class _Candidates:
    """Weighted sums of gross consumption, from which any day can be left out to test a profile on it."""

    def __init__(self, history: History, sun: Reals, roof: Reals) -> None:
        self._history = history
        self._sun = sun
        self._roof = roof
        self._kernels = [smoother(history.slots, minutes) for minutes in (2, 30, 90)]
        self.sums = np.zeros((2, 2, *history.power.shape[1:]))  # day type; watts or weight
        for weekend, part in self.days():
            self.sums[weekend] += part

    def days(self) -> Iterator[tuple[int, Reals]]:
        history = self._history
        for day, power, weight, sun in zip(history.days, history.power, history.weight, self._sun, strict=True):
            known = np.isfinite(power) * weight
            if known.any():
                yield (
                    is_weekend(int(day)) * 1,
                    np.stack([np.nan_to_num(power + np.outer(sun, self._roof)) * known, known]),
                )

    def profiles(self, weekend: int, *, without: Reals | float = 0.0) -> tuple[Reals, Mask]:
        """The five candidates (slots, customers, 5), and which customers have data behind them."""
        same = self.sums[weekend] - without
        both = same + self.sums[1 - weekend]
        has = both[1].sum(axis=0) > 1e-6
        smoothed = [kernel @ both for kernel in self._kernels]
        plain, narrow, wide = (watts / np.maximum(weight, 1e-12) * has for watts, weight in smoothed)
        level = plain.mean(axis=0)
        shape = np.maximum(plain, 0).sum(axis=1) + 1e-9
        watts, weight = self._kernels[NARROW] @ same
        typed = (watts + 0.5 * narrow) / (weight + 0.5)
        return np.stack([plain, narrow, wide, np.outer(shape / shape.mean(), level), typed], axis=-1), has

    def trials(self) -> Iterator[tuple[Reals, Reals]]:
        """For each day, the errors of the candidates made without it, and their weights."""
        for weekend, part in self.days():
            candidates, has = self.profiles(weekend, without=part)
            candidates -= (part[0] / np.maximum(part[1], 1e-12))[..., None]
            yield candidates, part[1] * has


def learn_prior(feeder: Feeder, history: History) -> Prior:
    slots = history.slots
    count = len(feeder.customers)
    known = history.known()
    sun, roof = separate_sun(history)
    candidates = _Candidates(history, sun, roof)
    blend = _best_blend(candidates, count)
    gross = np.stack([candidates.profiles(weekend)[0] @ blend for weekend in range(2 if blend[SAME_TYPE] else 1)])

    levels = fallback_levels(feeder, gross[..., known].mean(axis=(0, 1)))
    shape = np.maximum(gross, 0).sum(axis=2, keepdims=True) + 1e-9
    gross = np.where(known, gross, levels * shape / shape.mean())

    near = smoother(slots, 40)
    weight = history.weight / history.weight.sum()
    mean_sun = near @ (weight @ sun)
    sun_sd = np.sqrt(near @ (weight @ (sun - mean_sun) ** 2) + (0.3 * mean_sun) ** 2)
    daily = gross.mean(axis=0)
    gross += match_line_meters(feeder, history, daily - np.outer(mean_sun, roof), np.maximum(daily, 10))

    variance = _variance(candidates, blend, history, gross.mean(axis=0)) + ~known * (0.5 * gross) ** 2
    return Prior(
        customers=tuple(customer.name for customer in feeder.customers),
        active=gross.reshape(-1, count).astype(np.float32),
        active_variance=variance.reshape(-1, count).astype(np.float32),
        typical_variance=variance.mean(axis=-1).ravel(),
        reactive_ratio=history.reactive_ratio(
            0.0 if history.reactive is None else (sun[..., None] * roof).astype(np.float32)
        ),
        roof=roof,
        sun=mean_sun,
        sun_sd=sun_sd,
    )


def _best_blend(candidates: _Candidates, count: int) -> Reals:
    """Non-negative weights that sum to one and best predict each day from the others."""
    moments = np.zeros((count, len(USUAL_BLEND), len(USUAL_BLEND)))
    days = 0
    for errors, weight in candidates.trials():
        by_customer = errors.transpose(1, 2, 0)
        moments += (by_customer * weight.T[:, None]) @ by_customer.transpose(0, 2, 1)
        days += bool(weight.any())
    if days < 2:
        return USUAL_BLEND
    moment = (moments / (moments[:, NARROW, NARROW, None, None] + 1e3)).sum(axis=0)  # every customer counts alike
    pull = 2e-3 * moment[NARROW, NARROW] + 1e-9
    used = np.ones(len(USUAL_BLEND), bool)
    used[SAME_TYPE] = days >= 13  # day types need two weekends
    while True:
        # The least of bᵀ·moment·b + pull·|b - usual|², with the weights b summing to one.
        inverse = np.linalg.inv(moment[np.ix_(used, used)] + pull * np.eye(used.sum()))
        free = inverse @ (pull * USUAL_BLEND[used])
        per_unit = inverse.sum(axis=1)
        blend = np.zeros(len(USUAL_BLEND))
        blend[used] = free + per_unit * (1 - free.sum()) / per_unit.sum()
        if used[SAME_TYPE] and blend[SAME_TYPE] < 0.1:
            used[SAME_TYPE] = False
        elif blend.min() < 0:
            used[blend.argmin()] = False
        else:
            return blend


def _variance(candidates: _Candidates, blend: Reals, history: History, gross: Reals) -> Reals:
    """The blend's squared error on days that it has not seen, drawn towards what is usual for such a load."""
    sums = np.zeros((2, *gross.shape))
    for errors, weight in candidates.trials():
        sums += (weight * (errors @ blend) ** 2, weight)
    squares, weight = smoother(history.slots, 70) @ sums
    own = squares / np.maximum(weight, 1e-12)
    tested = weight.mean(axis=0) > 1e-6
    standby = np.clip(quantile(gross.astype(np.float32), 0.03) * 0.5, 0, None)
    active = np.maximum(gross - standby, 0) + 30
    per_watt = own[:, tested].sum(axis=1) / active[:, tested].sum(axis=1) if tested.any() else [APPLIANCE_WATTS]
    days = np.isfinite(history.power).sum(axis=(0, 1)) / history.slots
    pooled = np.where(tested, np.maximum(POOLED_SHARE, 2 / (days + 1)), 1).clip(max=1)
    variance = (1 - pooled) * own + pooled * active * np.reshape(per_watt, (-1, 1)) + LEAST_VARIANCE
    # A few days cannot show how far a plant, such as a wind turbine, strays. That goes with its size.
    variance += (np.maximum(np.abs(gross), np.abs(gross).mean(axis=0)) * UNTRIED_SPREAD / np.maximum(days, 1)) ** 2 * (
        days > 0
    )
    return np.asarray(np.maximum(variance, ANY_HOUR_SHARE * variance.mean(axis=0)))
