"""Roofs, batteries and chargers that history does not show: from the utility's register, or else like the street's."""

from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.history import History
from agent.loads.solar import Solar, smoother
from agent.network.feeder import Feeder

SUN_SPREAD = 0.3  # of the mean sun, beyond what the history shows
#: Where no roof shows the sun: the local hours at which it may be highest, the day's length, and its mean at noon.
NOON_HOURS = (11.5, 12.5, 13.5, 14.5)
DAYLIGHT_HOURS = 15.0
NOON_SUN = 0.55
UNSEEN_SUN_SPREAD = 0.6  # of that mean
UNSEEN_ROOF_SPREAD = 0.3  # of its generation: nobody knows which way it faces
#: Of the variance between the street's roofs. In full, such homes would get too much of every sudden change.
UNLISTED_SHARE = 0.5
BATTERY_TAKES = 0.4  # of a roof's generation, over the day
#: From 5,442 sessions (krzemmm/EV-charging-analysis): 4.1 a week of 8.2 kWh, mostly begun after 15:00.
CHARGED_A_DAY = 4800.0  # watt-hours
CHARGING_HOUR = 21.0
CHARGING_MINUTES = 200  # the spread around that hour
SHOWS_CHARGER = 0.7  # of its power, in a history's highest interval


class DevicePrior(NamedTuple):
    """Arrays are (slots of one day, customers), or have one of those axes."""

    sun: Reals
    sun_sd: Reals
    generation: Reals  # watts in full sun, of every roof
    inverter: Reals  # watts
    charging: Reals  # mean watts that the history lacks
    variance: Reals  # likewise


def _registered(kilowatts: list[float | None]) -> Reals:
    """In watts; NaN where the register has no entry."""
    return 1000 * np.array(kilowatts, float)


def find_devices(feeder: Feeder, history: History, solar: Solar) -> DevicePrior:
    known = history.known()
    pv = _registered([customer.pv_kw for customer in feeder.customers])
    battery = _registered([customer.battery_kw for customer in feeder.customers])
    charger = _registered([customer.charger_kw for customer in feeder.customers])
    unseen = (pv > 0) & (solar.roof == 0)
    sun, sun_sd = _usual_sun(history, solar, unseen_watts=float(pv[unseen].sum()))
    generation = solar.generation.copy()
    inverter = np.where(pv > 0, pv, solar.roof)
    roof_variance = np.zeros(generation.shape)

    # A customer with neither history nor an entry may have any of the street's roofs, or none.
    unlisted = ~known & np.isnan(pv)
    if known.any():
        generation[:, unlisted] = solar.generation[:, known].mean(axis=1, keepdims=True)
        roof_variance[:, unlisted] = UNLISTED_SHARE * solar.generation[:, known].var(axis=1, keepdims=True)
        inverter[unlisted] = inverter[known].mean()

    # A registered roof that history does not show has come since. A battery beside it hides some of it.
    hidden = np.fmin(BATTERY_TAKES * pv, np.nan_to_num(battery))[unseen]
    generation[:, unseen] = pv[unseen] - hidden
    roof_variance[:, unseen] = (UNSEEN_ROOF_SPREAD * pv[unseen]) ** 2 + hidden**2

    highest = np.fmax.reduce(history.power, axis=(0, 1), initial=0)
    charging, charging_variance = _charging(history.slots, charger, highest < SHOWS_CHARGER * charger)
    variance = roof_variance * (sun**2 + sun_sd**2)[:, None] + charging_variance
    return DevicePrior(sun, sun_sd, generation, inverter, charging, variance)


def _usual_sun(history: History, solar: Solar, *, unseen_watts: float) -> tuple[Reals, Reals]:
    """Its mean and its standard deviation, by time of day.

    A few roofs in history may hide behind batteries, or be no roofs at all. So where most are known only from the
    register, a guessed sun takes over.
    """
    near = smoother(history.slots, minutes=40)
    weight = history.weight / history.weight.sum()
    mean = near @ (weight @ solar.sun)
    variance = near @ (weight @ (solar.sun - mean) ** 2) + (SUN_SPREAD * mean) ** 2
    if unseen_watts <= solar.roof.sum():
        return mean, np.sqrt(variance)

    hours = (np.arange(history.slots) + 0.5) * 24 / history.slots
    from_noon = np.abs(hours - np.array(NOON_HOURS)[:, None])
    guesses = NOON_SUN * np.cos(np.pi * np.minimum(from_noon / DAYLIGHT_HOURS, 0.5)) ** 2
    guess = guesses.mean(axis=0)
    guess_variance = guesses.var(axis=0) + (UNSEEN_SUN_SPREAD * guess) ** 2
    guessed = 1 - solar.roof.sum() / unseen_watts
    return mean + guessed * (guess - mean), np.sqrt(variance + guessed * (guess_variance - variance))


def _charging(slots: int, charger: Reals, unseen: Mask) -> tuple[Reals, Reals]:
    """The mean and the variance of chargers that are either on or off."""
    watts = np.where(unseen, charger, 0)
    share_of_day = smoother(slots, CHARGING_MINUTES)[int(CHARGING_HOUR * slots / 24)]
    mean = np.minimum(CHARGED_A_DAY * share_of_day[:, None] * slots / 24, watts)
    return mean, mean * (watts - mean)
