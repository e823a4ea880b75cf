"""Learn the prior: each customer's daily profile, and how far a real day deviates from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.devices import find_devices
from agent.loads.history import ASSUMPTION_DAYS, History, fallback_levels, is_weekend, match_line_meters
from agent.loads.prior import Prior
from agent.loads.reactive import learn_reactive
from agent.loads.solar import Solar, quantile, separate_sun, smoother
from agent.network.feeder import Feeder

#: The profile blends: the mean day; that smoothed over 30 and 90 minutes; the customer's level on the feeder's shape;
#: and the mean of days of the same type. These weights hold until history shows better ones.
USUAL_BLEND = np.array([0.0, 0.35, 0.3, 0.35, 0.0])
NARROW = 1  # the place of the candidate that is smoothed over 30 minutes
SAME_TYPE = 4  # that of the days of the same type
SMOOTHING_MINUTES = (2, 30, 90)  # of the first three; the first only fills gaps
FEWEST_DAYS_FOR_TYPES = 13  # day types need two weekends
LEAST_SAME_TYPE = 0.1  # of the blend, for weekends to get slots of their own
NO_HISTORY_SPREAD = 0.5  # of the load of a customer without history
STANDBY_QUANTILE = 0.03  # of a profile; half of that load is taken to be steady
LEAST_SWITCHED_WATTS = 30.0
APPLIANCE_WATTS = 800.0  # with nothing learned, variance is this times the load above standby
LEAST_VARIANCE = 100.0  # watts squared
POOLED_SHARE = 0.45  # of a customer's variance comes from what is usual on the feeder
ANY_HOUR_SHARE = 0.17  # of the whole day's variance is the least at any hour: habits shift
EMPTY_UNDER = 0.5  # of the median home's load
LIVED_IN_AGAIN = 1.0  # of the median home's mean square
UNTRIED_SPREAD = 0.5  # of a load, after one day of history


def _days(history: History, solar: Solar) -> Iterator[tuple[int, Reals]]:
    """Each day that has data: 1 for a weekend or else 0, and (weighted gross watts or weight, slots, customers)."""
    for day, power, weight, sun in zip(history.days.tolist(), history.power, history.weight, solar.sun, strict=True):
        is_known = np.isfinite(power)
        if is_known.any():
            gross = np.where(is_known, power + sun[:, None] * solar.generation, 0)
            yield int(is_weekend(day)), weight * np.array([gross, is_known])


@dataclass(frozen=True)
class _Candidates:
    """Weighted sums of gross consumption, from which any day can be left out to test a profile on it."""

    history: History
    solar: Solar
    kernels: list[Reals]  # for each of SMOOTHING_MINUTES
    sums: Reals  # (day type, weighted watts or weight, slots, customers)

    @classmethod
    def of(cls, history: History, solar: Solar) -> "_Candidates":
        sums = np.zeros((2, 2, *history.power.shape[1:]))
        for day_type, part in _days(history, solar):
            sums[day_type] += part
        kernels = [smoother(history.slots, minutes) for minutes in SMOOTHING_MINUTES]
        return cls(history, solar, kernels, sums)

    def profiles(self, day_type: int, *, without: Reals | float = 0.0) -> tuple[Reals, Mask]:
        """The five candidates (5, slots, customers), and which customers have data behind them."""
        same_type = self.sums[day_type] - without
        every_day = same_type + self.sums[1 - day_type]
        has_data = every_day[1].sum(axis=0) > 1e-6
        means = []
        for kernel in self.kernels:
            watts, weight = kernel @ every_day
            mean = watts / np.maximum(weight, 1e-12)
            mean[:, ~has_data] = 0
            means.append(mean)
        plain, narrow, wide = means

        level = plain.mean(axis=0)
        shape = np.maximum(plain, 0).sum(axis=1) + 1e-9
        on_feeder_shape = np.outer(shape / shape.mean(), level)
        watts, weight = self.kernels[NARROW] @ same_type
        of_same_type = (watts + ASSUMPTION_DAYS * narrow) / (weight + ASSUMPTION_DAYS)
        return np.array([plain, narrow, wide, on_feeder_shape, of_same_type]), has_data

    def trials(self) -> Iterator[tuple[Reals, Reals]]:
        """For each day, the errors of the candidates made without it, and their weights."""
        for day_type, part in _days(self.history, self.solar):
            weighted_watts, weight = part
            errors, has_data = self.profiles(day_type, without=part)
            errors -= weighted_watts / np.maximum(weight, 1e-12)
            yield errors, np.where(has_data, weight, 0)


def _blended(blend: Reals, candidates: Reals) -> Reals:
    """From (5, slots, customers) to (slots, customers)."""
    return (blend @ candidates.reshape(len(blend), -1)).reshape(candidates.shape[1:])


def learn_prior(feeder: Feeder, history: History) -> Prior:
    count = len(feeder.customers)
    known = history.known()
    solar = separate_sun(history)
    devices = find_devices(feeder, history, solar)
    candidates = _Candidates.of(history, solar)
    blend = _best_blend(candidates, count)
    day_types = (0, 1) if blend[SAME_TYPE] else (0,)
    gross = np.stack([_blended(blend, candidates.profiles(day_type)[0]) for day_type in day_types])

    # A customer without history gets a level of its own, on the feeder's shape.
    levels = fallback_levels(feeder, gross[..., known].mean(axis=(0, 1)))
    shape = np.maximum(gross, 0).sum(axis=2, keepdims=True) + 1e-9
    gross = np.where(known, gross, levels * shape / shape.mean())

    daily = gross.mean(axis=0)
    net = daily - devices.sun[:, None] * devices.generation
    gross += match_line_meters(feeder, history, net, size=np.maximum(daily, 10))

    without_history = np.where(known, 0, (NO_HISTORY_SPREAD * gross) ** 2)
    variance = _variance(candidates, blend, history, gross.mean(axis=0)) + without_history + devices.variance
    gross += devices.charging
    load = np.maximum(gross.mean(axis=(0, 1)), 0)
    return Prior(
        customers=tuple(customer.name for customer in feeder.customers),
        active=gross.reshape(-1, count).astype(np.float32),
        active_variance=variance.reshape(-1, count).astype(np.float32),
        reactive=learn_reactive(feeder, history, solar, load=load, inverter=devices.inverter),
        generation=devices.generation.astype(np.float32),
        sun=devices.sun,
        sun_sd=devices.sun_sd,
    )


def _best_blend(candidates: _Candidates, count: int) -> Reals:
    """Non-negative weights that sum to one and best predict each day from the others."""
    moments = np.zeros((count, len(USUAL_BLEND), len(USUAL_BLEND)))
    days = 0
    for errors, weight in candidates.trials():
        moments += np.einsum("isc,jsc->cij", errors * weight, errors)
        if weight.any():
            days += 1
    if days < 2:
        return USUAL_BLEND
    # Each customer's moments are scaled by its own error, so that every customer counts alike.
    own_error = moments[:, NARROW, NARROW, None, None] + 1e3
    moment = (moments / own_error).sum(axis=0)
    pull = 2e-3 * moment[NARROW, NARROW] + 1e-9
    used = np.ones(len(USUAL_BLEND), bool)
    used[SAME_TYPE] = days >= FEWEST_DAYS_FOR_TYPES
    while True:
        # The least of bᵀ·moment·b + pull·|b - usual|², with the weights b summing to one.
        inverse = np.linalg.inv(moment[np.ix_(used, used)] + pull * np.eye(used.sum()))
        free = inverse @ (pull * USUAL_BLEND[used])
        per_unit = inverse.sum(axis=1)
        blend = np.zeros(len(USUAL_BLEND))
        blend[used] = free + per_unit * (1 - free.sum()) / per_unit.sum()
        if used[SAME_TYPE] and blend[SAME_TYPE] < LEAST_SAME_TYPE:
            used[SAME_TYPE] = False
        elif blend.min() < 0:
            used[blend.argmin()] = False
        else:
            return blend


def _variance(candidates: _Candidates, blend: Reals, history: History, gross: Reals) -> Reals:
    """The blend's squared error on days that it has not seen, drawn towards what is usual for such a load."""
    sums = np.zeros((2, *gross.shape))
    for errors, weight in candidates.trials():
        sums[0] += weight * _blended(blend, errors) ** 2
        sums[1] += weight
    squares, weight = smoother(history.slots, minutes=70) @ sums
    own = squares / np.maximum(weight, 1e-12)
    tested = weight.mean(axis=0) > 1e-6

    # What is usual goes with the load above standby, which is what appliances switch.
    standby = np.maximum(quantile(gross.astype(np.float32), STANDBY_QUANTILE) / 2, 0)
    switched = np.maximum(gross - standby, 0) + LEAST_SWITCHED_WATTS
    if tested.any():
        per_watt = own[:, tested].sum(axis=1) / switched[:, tested].sum(axis=1)
        usual = switched * per_watt[:, None]
    else:
        usual = switched * APPLIANCE_WATTS

    days = np.isfinite(history.power).sum(axis=(0, 1)) / history.slots
    pooled = np.where(tested, np.clip(2 / (days + 1), POOLED_SHARE, 1), 1)
    variance = (1 - pooled) * own + pooled * usual + LEAST_VARIANCE

    # A few days cannot show how far a plant, such as a wind turbine, deviates. That goes with its size.
    size = np.maximum(np.abs(gross), np.abs(gross).mean(axis=0))
    untried_sd = size * UNTRIED_SPREAD / np.maximum(days, 1)
    variance += np.where(days > 0, untried_sd**2, 0)
    variance = np.maximum(variance, ANY_HOUR_SHARE * variance.mean(axis=0))

    # A home that draws next to nothing is empty, and any day it may be lived in again.
    load = np.abs(gross).mean(axis=0) + candidates.solar.roof
    emptiness = np.maximum(1 - load / (EMPTY_UNDER * np.median(np.abs(gross).mean(axis=0)) + 1), 0)
    lived_in = np.median((gross**2 + variance).mean(axis=0))
    return np.asarray(variance + LIVED_IN_AGAIN * emptiness * lived_in)
