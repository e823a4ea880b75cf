"""Separate rooftop PV from net consumption: each roof has a size, and all share one sun."""

import numpy as np

from agent.arrays import Reals
from agent.loads.history import History, Watts

EXPORT_WATTS = 50
SMALLEST_ROOF_WATTS = 300


def smoother(slots: int, minutes: float) -> Reals:
    """Gaussian weights around the clock. The floor lets any data fill any gap."""
    apart = np.abs(np.arange(slots)[:, None] - np.arange(slots))
    kernel = np.exp(-0.5 * (np.minimum(apart, slots - apart) * 1440 / slots / minutes) ** 2) + 1e-7
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))


def quantile(values: Watts, share: float) -> Reals:
    """A quantile of each column's known values; zero for a column with none."""
    known = np.isfinite(values).sum(axis=0)
    rank = np.round(share * np.maximum(known - 1, 0)).astype(np.intp)
    return np.asarray(np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), rank[None], axis=0)[0]), float)


def separate_sun(history: History) -> tuple[Reals, Reals]:
    """The sun (days, slots), near 1 at its strongest, and each customer's watts in that sun."""
    power = history.power
    days, slots, count = power.shape
    exporting = power < -EXPORT_WATTS
    roofs = np.flatnonzero(exporting.sum(axis=(0, 1)) > 0.005 * np.isfinite(power).sum(axis=(0, 1)))
    by_slot = exporting[..., roofs].sum(axis=(0, 2))
    daylight = smoother(slots, 45) @ (by_slot > 0.01 * by_slot.max(initial=0)) > 0.03
    if not len(roofs) or daylight.all():
        return np.zeros((days, slots)), np.zeros(count)

    # What a roof draws below its usual night-time load is generation that its own consumption did not hide.
    night = quantile(power[..., roofs][:, ~daylight].reshape(-1, len(roofs)), 0.3).astype(np.float32)
    visible: Watts = np.maximum(night - power[..., roofs].reshape(-1, len(roofs)), 0)
    peak = np.maximum(quantile(visible, 0.98), EXPORT_WATTS)
    sun = quantile(np.divide(visible, peak, dtype=np.float32).T, 0.65).reshape(days, slots) * daylight

    # A roof that never exports still shows: its consumption falls on the sunnier days.
    surprise = sun - sun.mean(axis=0)
    usual = np.zeros((slots, count))
    for day in power:
        usual += np.nan_to_num(day)
    usual /= np.maximum(np.isfinite(power).sum(axis=0), 1)
    moment = np.zeros(count)
    spread = np.full(count, 1e-9)
    noise = np.zeros(count)
    for day, today in zip(power, surprise, strict=True):
        moment -= today @ np.nan_to_num(day - usual)
        spread += today**2 @ np.isfinite(day)
    slope = moment / spread
    for day, today in zip(power, surprise, strict=True):
        noise += today**2 @ np.nan_to_num(day - usual + np.outer(today, slope)) ** 2
    size = slope * np.clip(1 - 4 * noise / spread**2 / np.maximum(slope, 1) ** 2, 0, 1)
    size = np.where(size > SMALLEST_ROOF_WATTS, size, 0)
    size[roofs] = np.maximum(size[roofs], peak)
    return sun, size
