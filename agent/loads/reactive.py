"""Each customer's reactive power: what is assumed of it, and what its smart meter has measured."""

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.history import ASSUMPTION_DAYS, REACTIVE_RATIO, History
from agent.loads.inverters import Reach
from agent.loads.prior import Reactive
from agent.loads.solar import Solar
from agent.network.feeder import Feeder

STANDING_SHARE = -0.05  # var for each watt of mean load: idle electronics lead
LEAST_ABSORBED = 0.02  # of the roofs' size, by day; less than this shows no law
MOST_ABSORBED = 3.0  # by one inverter, over the street's mean for its size


def learn_reactive(feeder: Feeder, history: History, solar: Solar, *, load: Reals, inverter: Reals) -> Reactive:
    """`load` is each customer's mean consumption, and `inverter` the size of its inverter, both in watts."""
    # A small home has nearly as much idle electronics as a large one.
    standing = STANDING_SHARE * (load + load.mean()) / 2
    ratio = np.full(len(load), REACTIVE_RATIO)
    remoteness = Reach.of(feeder, inverter).remoteness
    if history.reactive is None:
        return Reactive(standing, ratio, inverter, remoteness)

    consumed = np.maximum(history.power + (solar.sun[..., None] * solar.generation).astype(np.float32), 0)
    is_measured = np.isfinite(consumed) & np.isfinite(history.reactive)
    is_running = (solar.sun > 0)[..., None] & (solar.roof > 0)
    standing, ratio = _without_inverters(consumed, history.reactive, is_measured & ~is_running, standing)

    # What those two leave by day is the inverter's. It shows who follows the street's law, and how hard.
    by_day = is_measured & is_running
    absorbed = _mean(history.reactive - (standing + ratio * consumed).astype(np.float32), by_day)
    trust = _trust(by_day)
    street = float(trust @ absorbed) / max(float(trust @ inverter), 1)
    if abs(street) < LEAST_ABSORBED:
        return Reactive(standing, ratio, inverter, remoteness)
    shown = np.clip(absorbed / street, 0, MOST_ABSORBED * inverter)
    return Reactive(standing, ratio, inverter + trust * (shown - inverter), (1 - trust) * remoteness)


def _without_inverters(consumed: Reals, reactive: Reals, used: Mask, assumed: Reals) -> tuple[Reals, Reals]:
    """Q = standing + ratio · P, by least squares. A customer with little data is taken to be like the others."""
    mean_p = _mean(consumed, used)
    mean_q = _mean(reactive, used)
    variance = _mean(consumed * consumed, used) - mean_p**2
    covariance = _mean(consumed * reactive, used) - mean_p * mean_q
    # A load that hardly changes cannot tell the two parts apart. Its Q is then taken to follow its P.
    steady = (0.1 * mean_p) ** 2 + 1
    ratio = np.clip((covariance + steady * mean_q / np.maximum(mean_p, 1)) / (variance + steady), -1, 2)
    standing = mean_q - ratio * mean_p

    trust = _trust(used)
    usual_ratio = (trust @ ratio + REACTIVE_RATIO) / (trust.sum() + 1)
    return assumed + trust * (standing - assumed), usual_ratio + trust * (ratio - usual_ratio)


def _mean(values: Reals, used: Mask) -> Reals:
    """From (days, slots, customers) to (customers,); zero for one with no value."""
    return np.asarray(values.sum(axis=(0, 1), where=used, dtype=float) / np.maximum(used.sum(axis=(0, 1)), 1))


def _trust(used: Mask) -> Reals:
    """From 0 to 1: how much each customer's data counts against what is assumed."""
    days = used.sum(axis=(0, 1)) / used.shape[1]
    return np.asarray(days / (days + ASSUMPTION_DAYS))
