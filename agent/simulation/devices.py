"""What today's homes own: PV, batteries and car chargers, and what each does over a day."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Mask, Reals
from agent.simulation.households import HOURS, MINUTES_A_DAY

PV_KW = (2.5, 8.0)  # the smallest and the largest inverter
PANELS_OVER_INVERTER = (1.1, 1.45)
FACINGS = {-1.0: 0.25, 0.0: 0.5, 1.0: 0.25}  # east, the equator and west, with the share of roofs that face so
ROOF_TILT = 0.5  # radians
DIFFUSE_LIGHT = 0.15  # of full sun, on a roof that faces away
NOON = 12.5  # hours
DAYLIGHT = 13  # hours

BATTERY_KW = (2.5, 5.0)
BATTERY_HOURS = (2.0, 2.7)  # its capacity over its power
BATTERY_EFFICIENCY = 0.95  # each way

# As in the 5,442 sessions of krzemmm/EV-charging-analysis
CHARGER_KW = (3.7, 7.3)
SESSIONS_A_WEEK = 4.1
SESSION_KWH = 8.2  # the median
EVENING_SHARE = 0.79  # of the sessions, which start between EVENING and midnight
EVENING = 15  # hours
SESSION_SPREAD = 0.7  # the standard deviation of the energy's logarithm
LARGEST_SESSION_KWH = 50


@dataclass(frozen=True)
class Devices:
    """Each array has an entry for each home. A rating is zero where the home has no such device."""

    pv_kw: Reals  # of the inverter
    panels_kw: Reals
    facing: Reals
    follows_law: Mask
    battery_kw: Reals
    battery_kwh: Reals
    charger_kw: Reals
    charger_is_new: Mask

    def solar_watts(self, clouds: Reals) -> Reals:
        """(minutes, homes), which the inverters clip. `clouds` is the share of light that they pass in each minute."""
        from_noon = np.pi * (HOURS[:, None] - NOON) / DAYLIGHT
        height = np.cos(from_noon).clip(0)
        # light = √(sun's height) cos(angle between sun and roof)
        light = np.sqrt(height) * np.maximum(np.cos(from_noon - ROOF_TILT * self.facing), DIFFUSE_LIGHT)
        return np.asarray(1000 * np.minimum(self.panels_kw * light * clouds[:, None], self.pv_kw))

    def battery_watts(self, surplus: Reals) -> Reals:
        """(minutes, homes), positive when charging. Each starts empty, and evens out its home's surplus."""
        wanted = surplus.clip(-1000 * self.battery_kw, 1000 * self.battery_kw)
        # ΔE = η P when charging, and P / η when discharging, in watt-minutes
        efficiency = np.where(wanted > 0, BATTERY_EFFICIENCY, 1 / BATTERY_EFFICIENCY)
        capacity = 60_000 * self.battery_kwh
        stored = np.zeros((len(surplus) + 1, len(capacity)))
        for minute, change in enumerate(wanted * efficiency):
            stored[minute + 1] = np.minimum(np.maximum(stored[minute] + change, 0), capacity)
        return np.asarray(np.diff(stored, axis=0) / efficiency)

    def charging_sessions(self, random: np.random.Generator) -> Mask:
        """(minutes of two days, homes): when the cars charge that are plugged in on the first day."""
        count = len(self.charger_kw)
        is_plugged_in = (random.random(count) < SESSIONS_A_WEEK / 7) & (self.charger_kw > 0)
        in_the_evening = random.triangular(EVENING, 18, 24, count)
        earlier = random.triangular(0, 12, EVENING, count)
        start = np.where(random.random(count) < EVENING_SHARE, in_the_evening, earlier)
        kwh = np.minimum(SESSION_KWH * random.lognormal(0, SESSION_SPREAD, count), LARGEST_SESSION_KWH)
        hours_since = np.arange(2 * MINUTES_A_DAY)[:, None] / 60 - start
        return np.asarray(is_plugged_in & (hours_since >= 0) & (hours_since * self.charger_kw < kwh))
