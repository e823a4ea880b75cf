"""Separate rooftop PV from net consumption.

    net = consumption - generation · sun

All roofs share one sun. What a roof makes of it depends on the time of day: it may face east or west, its inverter may
clip at noon, and a battery may swallow its morning.
"""

from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.history import DAY, MINUTE, TYPICAL_WATTS, History, Watts

EXPORT_WATTS = 50
SMALLEST_ROOF_WATTS = 300
LEAST_EXPORTING = 0.005  # of a customer's intervals, for it to count as having a roof
NIGHT_LOAD_QUANTILE = 0.3  # of a customer's load at night: what it is taken to consume by day
FULL_SUN_QUANTILE = 0.98  # of what a roof shows
SUN_QUANTILE = 0.65  # among the roofs. It is above the median, since consumption only ever hides generation.
SHAPE_MINUTES = 45  # over which a roof's generation is smoothed
WEAK_SUN = 0.03  # under this, history says little about a roof
CONSUMPTION_DOUBT = 3.0  # a roof has to make this many times its home's load before its shape is believed


class Solar(NamedTuple):
    sun: Reals  # (days, slots): near 1 at its strongest
    roof: Reals  # (customers,): the most watts that each has shown
    generation: Reals  # (slots, customers): the watts that a sun of 1 takes off the connection


def smoother(slots: int, minutes: float) -> Reals:
    """Gaussian weights around the clock. The floor lets any data fill any gap."""
    apart = np.abs(np.arange(slots)[:, None] - np.arange(slots))
    minutes_apart = np.minimum(apart, slots - apart) * (DAY // MINUTE) / slots
    kernel = np.exp(-0.5 * (minutes_apart / minutes) ** 2) + 1e-7
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))


def quantile(values: Watts, share: float) -> Reals:
    """A quantile of each column's known values; zero for a column with none."""
    known = np.isfinite(values).sum(axis=0)
    rank = np.round(share * np.maximum(known - 1, 0)).astype(np.intp)
    ordered = np.sort(values, axis=0)  # gaps come last
    return np.asarray(np.nan_to_num(ordered[rank, np.arange(len(rank))]), float)


def separate_sun(history: History) -> Solar:
    """The sun is found with all roofs taken alike, and then each roof's shape under that sun."""
    sun, roof = _sun_and_roofs(history)
    generation = np.zeros((history.slots, len(roof)))
    has_roof = roof > 0
    if has_roof.any():
        consumption = _likely_consumption(history, sun, has_roof)
        generation[:, has_roof] = _shapes(history.power[..., has_roof], consumption, sun, roof[has_roof])
    return Solar(sun, roof, generation)


def _mean_day(power: Watts) -> Reals:
    """(slots, customers); zero where no day has a value. The sums here go a day at a time, to save memory."""
    total = np.zeros(power.shape[1:])
    for watts in power:
        total += np.nan_to_num(watts)
    return np.asarray(total / np.maximum(np.isfinite(power).sum(axis=0), 1))


def _likely_consumption(history: History, sun: Reals, has_roof: Mask) -> Reals:
    """(slots, roofs): each one's load at night, on the daily shape of the homes that have no roof."""
    mean_day = np.maximum(_mean_day(history.power), 0)
    is_dark = ~sun.any(axis=0)
    shape = smoother(history.slots, minutes=60) @ mean_day[:, ~has_roof].sum(axis=1) + TYPICAL_WATTS
    return np.outer(shape / shape[is_dark].mean(), mean_day[is_dark][:, has_roof].mean(axis=0))


def _shapes(power: Watts, consumption: Reals, sun: Reals, roof: Reals) -> Reals:
    """consumption - net = generation · sun, by least squares over the slots nearby, drawn towards the roof's size."""
    moment = np.zeros(consumption.shape)
    sun_squares = np.zeros(consumption.shape)
    for watts, its_sun in zip(power, sun, strict=True):
        moment += its_sun[:, None] * np.nan_to_num(consumption - watts)
        sun_squares += its_sun[:, None] ** 2 * np.isfinite(watts)
    near = smoother(len(consumption), SHAPE_MINUTES)
    pull = len(power) * (WEAK_SUN**2 + (CONSUMPTION_DOUBT * consumption / roof) ** 2)
    return np.asarray(np.maximum((near @ moment + pull * roof) / (near @ sun_squares + pull), 0))


def _sun_and_roofs(history: History) -> tuple[Reals, Reals]:
    power = history.power
    days, slots, count = power.shape
    exporting = power < -EXPORT_WATTS
    roofs = np.flatnonzero(exporting.sum(axis=(0, 1)) > LEAST_EXPORTING * np.isfinite(power).sum(axis=(0, 1)))

    # Daylight is the slots in which roofs have exported, and those near them.
    exports_by_slot = exporting[..., roofs].sum(axis=(0, 2))
    has_exports = exports_by_slot > 0.01 * exports_by_slot.max(initial=0)
    daylight = smoother(slots, minutes=45) @ has_exports > 0.03
    if not len(roofs) or daylight.all():
        return np.zeros((days, slots)), np.zeros(count)

    # What a roof draws below its usual night-time load is generation that its own consumption did not hide.
    at_night = power[..., roofs][:, ~daylight].reshape(-1, len(roofs))
    night_load = quantile(at_night, NIGHT_LOAD_QUANTILE).astype(np.float32)
    visible: Watts = np.maximum(night_load - power[..., roofs].reshape(-1, len(roofs)), 0)
    peak = np.maximum(quantile(visible, FULL_SUN_QUANTILE), EXPORT_WATTS)
    share_of_peak = np.divide(visible, peak, dtype=np.float32)
    sun = quantile(share_of_peak.T, SUN_QUANTILE).reshape(days, slots)
    sun[:, ~daylight] = 0

    size = _roofs_from_sunny_days(power, sun)
    size[roofs] = np.maximum(size[roofs], peak)
    return sun, size


def _roofs_from_sunny_days(power: Watts, sun: Reals) -> Reals:
    """A roof that never exports still shows: its consumption falls on the sunnier days."""
    count = power.shape[2]
    extra_sun = sun - sun.mean(axis=0)
    usual = _mean_day(power)

    # watts - usual = -slope · extra sun, by least squares
    moment = np.zeros(count)
    sun_squares = np.full(count, 1e-9)
    for watts, extra in zip(power, extra_sun, strict=True):
        moment -= extra @ np.nan_to_num(watts - usual)
        sun_squares += extra**2 @ np.isfinite(watts)
    slope = moment / sun_squares

    noise = np.zeros(count)
    for watts, extra in zip(power, extra_sun, strict=True):
        noise += extra**2 @ np.nan_to_num(watts - usual + np.outer(extra, slope)) ** 2
    slope_variance = noise / sun_squares**2
    # A slope within two standard deviations of zero counts for nothing, and a larger one is drawn towards zero.
    size = slope * np.clip(1 - 2**2 * slope_variance / np.maximum(slope, 1) ** 2, 0, 1)
    return np.where(size > SMALLEST_ROOF_WATTS, size, 0)
