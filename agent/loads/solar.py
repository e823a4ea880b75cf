"""Separate rooftop PV from net consumption: each roof has a size, and all share one sun."""

import numpy as np

from agent.arrays import Reals
from agent.loads.history import DAY, MINUTE, History, Watts

EXPORT_WATTS = 50
SMALLEST_ROOF_WATTS = 300
LEAST_EXPORTING = 0.005  # of a customer's intervals, for it to count as having a roof
NIGHT_LOAD_QUANTILE = 0.3  # of a customer's load at night: what it is taken to consume by day
FULL_SUN_QUANTILE = 0.98  # of what a roof shows
SUN_QUANTILE = 0.65  # among the roofs. It is above the median, since consumption only ever hides generation.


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


def separate_sun(history: History) -> tuple[Reals, Reals]:
    """The sun (days, slots), near 1 at its strongest, and each customer's watts in that sun."""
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
    """A roof that never exports still shows: its consumption falls on the sunnier days.

    The sums go a day at a time, to save memory.
    """
    _, slots, count = power.shape
    extra_sun = sun - sun.mean(axis=0)
    usual = np.zeros((slots, count))
    for watts in power:
        usual += np.nan_to_num(watts)
    usual /= np.maximum(np.isfinite(power).sum(axis=0), 1)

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
