"""The published method's pseudo data: yesterday's loads, and how loads have changed between slots and between days."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Reals
from agent.loads.history import REACTIVE_RATIO, History, fallback_levels, match_line_meters
from agent.loads.prior import Prior, Reactive
from agent.loads.profiles import APPLIANCE_WATTS, LEAST_VARIANCE
from agent.network.feeder import Feeder

USUAL_ACROSS = 0.02  # `Yesterday.across`, where Q is not measured


@dataclass(frozen=True)
class Changes:
    """Past changes of the customers' watts. `samples.T @ samples` is their covariance."""

    samples: Reals  # (samples, customers); zero where unknown
    variance: Reals  # (customers,); what is usual for such a load, where there is no sample


@dataclass(frozen=True)
class Yesterday:
    prior: Prior  # net of generation, so it has no roofs
    between_slots: Changes
    between_days: Changes
    along: Reals  # (customers,): how far Q changes with P
    across: Reals  # the variance of the rest of Q's changes, over that of P's


def learn_yesterday(feeder: Feeder, history: History) -> Yesterday:
    watts = _latest(feeder, history)
    count = len(feeder.customers)
    level = np.abs(watts).mean(axis=0)
    between_slots = _changes(np.diff(history.power, axis=1).reshape(-1, count).astype(float), level)
    between_days = _changes(np.diff(history.power, axis=0).reshape(-1, count).astype(float), level)
    prior = Prior(
        customers=tuple(customer.name for customer in feeder.customers),
        active=watts,
        active_variance=np.broadcast_to(between_days.variance, watts.shape),
        reactive=Reactive.lagging(history.reactive_ratio()),
        generation=np.zeros(watts.shape, np.float32),
        sun=np.zeros(history.slots),
        sun_sd=np.zeros(history.slots),
    )
    return Yesterday(prior, between_slots, between_days, *_directions(history))


def _directions(history: History) -> tuple[Reals, Reals]:
    """What the pseudo-covariance rests on. Without measured Q it is assumed."""
    count = history.power.shape[2]
    along = np.full(count, REACTIVE_RATIO)
    across = np.full(count, USUAL_ACROSS)
    if history.reactive is None:
        return along, across
    p = np.diff(history.power, axis=1).astype(float)
    q = np.diff(history.reactive, axis=1).astype(float)
    has_both = np.isfinite(p + q)

    def total(product: Reals) -> Reals:
        return np.asarray(np.where(has_both, product, 0).sum(axis=(0, 1)))

    # ΔQ = slope · ΔP + rest, by least squares
    p_squares = total(p * p)
    slope = total(p * q) / np.maximum(p_squares, 1e-9)
    rest = np.clip(total(q * q) / np.maximum(p_squares, 1e-9) - slope**2, USUAL_ACROSS / 10, 10)
    measured = (has_both.sum(axis=(0, 1)) >= history.slots / 2) & (p_squares > 0)
    return np.where(measured, slope, along), np.where(measured, rest, across)


def _latest(feeder: Feeder, history: History) -> Reals:
    """Watts (slots, customers): the latest known value at each time of day."""
    latest = np.full((history.slots, len(feeder.customers)), np.nan)
    for day in history.power:
        latest = np.where(np.isfinite(day), day, latest)
    seen = np.isfinite(latest).sum(axis=0)
    level = np.nansum(latest, axis=0) / np.maximum(seen, 1)
    level = np.where(seen, level, fallback_levels(feeder, level[seen > 0]))
    latest = np.where(np.isfinite(latest), latest, level)
    return latest + match_line_meters(feeder, history, latest, np.abs(latest) + 10)


def _changes(differences: Reals, level: Reals) -> Changes:
    seen = np.isfinite(differences).sum(axis=0)
    samples = np.nan_to_num(differences) / np.sqrt(np.maximum(seen, 1))
    variance = np.where(seen, (samples**2).sum(axis=0), 2 * APPLIANCE_WATTS * level)
    return Changes(samples, variance + LEAST_VARIANCE)
