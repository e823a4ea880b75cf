"""Today's street: homes with PV, batteries and cars, whose power depends on the voltage that they get."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals
from agent.errors import InputError
from agent.loads.history import DAY
from agent.simulation.devices import (
    BATTERY_HOURS,
    BATTERY_KW,
    CHARGER_KW,
    FACINGS,
    PANELS_OVER_INVERTER,
    PV_KW,
    Devices,
)
from agent.simulation.households import (
    KETTLE,
    LIGHTS,
    MINUTES_A_DAY,
    OVEN,
    Appliance,
    Households,
    appliance_watts,
    passing_clouds,
)
from agent.simulation.inverters import LAWS

#: Each with its usual Q / P. Heaters draw no Q, electronics lead, and motors lag.
_APPLIANCES = {
    KETTLE: 0.0,
    OVEN: 0.03,
    LIGHTS: -0.1,
    Appliance(0.002, 800, 40): 0.6,  # a washing machine, a pump or an air conditioner
}
_FRIDGE = Appliance(0.025, 90, 20)  # it runs whatever the household's habit
FRIDGE_RATIO = 0.8
STANDBY_RATIO = 0.1
RATIO_SPREAD = 0.35  # between homes: the standard deviation of the logarithm of Q / P
STANDING_VAR = (-120.0, 5.0)  # of the capacitors in a home's power supplies
IDLE_VAR = -100.0  # of an inverter without sun, if it shows any
IDLE_SHARE = 0.3  # of the inverters, which do
CHARGER_RATIO = 0.03
# P and Q of appliances go with these powers of the voltage.
ACTIVE_EXPONENT = 0.7
REACTIVE_EXPONENT = 2.0

SETTLED_WITHIN = 1e-5  # per unit, between the voltage that the homes respond to and the one that results
MOST_ROUNDS = 500
STEP_GROWTH = 1.25
SMALLEST_STEP = 0.02
_DEVICES, _USES, _CARS = range(2, 5)  # streams of random numbers


@dataclass(frozen=True, kw_only=True)
class Street:
    law: str = "volt-var"  # a name in LAWS
    pv_share: float = 0.55  # of the homes
    battery_share: float = 0.4  # of the homes with PV
    charger_share: float = 0.3  # of the homes
    following_share: float = 0.7  # of the inverters, which follow the law
    new_charger_share: float = 0.0  # of the chargers, which are first used on `new_chargers_from`
    new_chargers_from: int = 0  # a local day since 1970

    def __post_init__(self) -> None:
        if self.law not in LAWS:
            raise InputError(f"there is no inverter law {self.law!r}. Choose one of {', '.join(LAWS)}.")

    def devices(self, homes: int, random: np.random.Generator) -> Devices:
        def some(among: Mask, share: float) -> Mask:
            """As near to that share as their number allows."""
            chosen = np.zeros(homes, bool)
            order = random.permutation(homes)
            chosen[order[among[order]][: round(share * among.sum())]] = True
            return chosen

        everybody = np.ones(homes, bool)
        has_pv = some(everybody, self.pv_share)
        has_battery = some(has_pv, self.battery_share)
        has_charger = some(everybody, self.charger_share)
        pv_kw = np.where(has_pv, random.uniform(*PV_KW, homes).round(1), 0)
        battery_kw = np.where(has_battery, random.uniform(*BATTERY_KW, homes).round(1), 0)
        return Devices(
            pv_kw=pv_kw,
            panels_kw=pv_kw * random.uniform(*PANELS_OVER_INVERTER, homes),
            facing=random.choice(list(FACINGS), homes, p=list(FACINGS.values())),
            follows_law=some(has_pv, self.following_share) & (self.law != "none"),
            battery_kw=battery_kw,
            battery_kwh=battery_kw * random.uniform(*BATTERY_HOURS, homes),
            charger_kw=np.where(has_charger, random.choice(CHARGER_KW, homes), 0),
            charger_is_new=some(has_charger, self.new_charger_share),
        )


class Activity(NamedTuple):
    """(minutes, homes): what each home does before the voltage has a say."""

    appliances: Phasors  # VA at nominal voltage
    charger: Reals  # watts
    solar: Reals  # watts that the inverter could give
    battery: Reals  # watts, positive when charging

    def during(self, minutes: Indices) -> "Activity":
        return Activity(self.appliances[minutes], self.charger[minutes], self.solar[minutes], self.battery[minutes])


class StreetHomes(Households):
    """Households whose power is solved together with the network.

    `voltages` takes their power (cases, homes) and the cases' times, and gives their voltages, per unit.
    """

    history_step = 5

    def __init__(
        self,
        names: Sequence[str],
        seed: int,
        street: Street,
        voltages: Callable[[Phasors, Reals], Reals],
        *,
        offset: int = 0,
    ) -> None:
        super().__init__(names, seed, offset=offset)
        random = np.random.default_rng([seed, 0, _DEVICES])
        count = len(names)
        self.street = street
        self.devices = street.devices(count, random)
        self.roof = 1000 * self.devices.pv_kw
        self._voltages = voltages
        self._standing_var = random.uniform(*STANDING_VAR, count)
        self._idle_var = np.where((self.roof > 0) & (random.random(count) < IDLE_SHARE), IDLE_VAR, 0)
        self._ratio_factors = random.lognormal(0, RATIO_SPREAD, (len(_APPLIANCES) + 1, count))
        self._before_batteries = lru_cache(3)(self._draw_day)
        self._local_activity = lru_cache(2)(self._with_batteries)

    def _cars(self, day: int) -> Mask:
        sessions = self.devices.charging_sessions(np.random.default_rng([self._seed, day, _CARS]))
        if day < self.street.new_chargers_from:
            sessions[:, self.devices.charger_is_new] = False
        return sessions

    def _draw_day(self, day: int) -> Activity:
        """A local day, with the batteries at rest."""
        random = np.random.default_rng([self._seed, day, _USES])
        fridge = appliance_watts(random, np.ones_like(self._habit), [_FRIDGE])
        active = self._standby + fridge
        # Q = standing var + Σ (Q / P of the appliance in this home) P
        reactive = self._standing_var + self._ratio_factors[0] * (STANDBY_RATIO * self._standby + FRIDGE_RATIO * fridge)
        for (appliance, ratio), factor in zip(_APPLIANCES.items(), self._ratio_factors[1:], strict=True):
            watts = appliance_watts(random, self._habit, [appliance])
            active += watts
            reactive += ratio * factor * watts
        is_charging = self._cars(day)[:MINUTES_A_DAY] | self._cars(day - 1)[MINUTES_A_DAY:]
        charger = np.where(is_charging, 1000 * self.devices.charger_kw, 0)
        solar = self.devices.solar_watts(passing_clouds(random))
        return Activity(active + 1j * reactive, charger, solar, np.zeros_like(solar))

    def _with_batteries(self, day: int) -> Activity:
        """They run through the day before as well, which gives their charge at midnight."""
        days = [self._before_batteries(day - 1), self._before_batteries(day)]
        surplus = np.vstack([each.solar - each.appliances.real - each.charger for each in days])
        return days[1]._replace(battery=self.devices.battery_watts(surplus)[MINUTES_A_DAY:])

    def activity(self, day: int, minutes: Indices) -> Activity:
        """In some minutes, in rising order, of a UTC day."""
        days, local = np.divmod(MINUTES_A_DAY * day + 60 * self._offset + minutes, MINUTES_A_DAY)
        parts = [self._local_activity(each).during(local[days == each]) for each in sorted(set(days.tolist()))]
        return Activity(*(np.vstack(arrays) for arrays in zip(*parts, strict=True)))

    def power(self, activity: Activity, voltage: Reals) -> Phasors:
        """The VA (minutes, homes) that are drawn at these voltages, per unit."""
        # S = P₀ V^a + j Q₀ V^b
        appliances = activity.appliances.real * voltage**ACTIVE_EXPONENT
        drawn = appliances + 1j * activity.appliances.imag * voltage**REACTIVE_EXPONENT
        drawn += activity.charger * (1 + 1j * CHARGER_RATIO) + activity.battery
        # What a battery takes from the panels does not pass through the inverter, so the law does not cut it.
        stored = activity.battery.clip(0)
        supplied = activity.solar + 0j
        follows = self.devices.follows_law
        rating = self.roof[follows]
        output = LAWS[self.street.law].output((activity.solar - stored)[:, follows] / rating, voltage[:, follows])
        supplied[:, follows] = stored[:, follows] + rating * output
        return np.asarray(drawn + np.where(activity.solar > 0, -supplied, 1j * self._idle_var))

    def _settled(self, day: int, minutes: Indices) -> Phasors:
        """The power at which the homes and the network agree on the voltage.

        Inverters on a steep curve overshoot together. So each minute moves only a step towards the load flow's
        voltage, and halves its step when it has overshot.
        """
        activity = self.activity(day, minutes)
        times = day * DAY + 60.0 * minutes
        power = self.power(activity, np.ones(activity.solar.shape))
        voltage = self._voltages(power, times)
        step = np.ones((len(minutes), 1))
        last_miss = np.zeros(voltage.shape)
        todo = np.arange(len(minutes))
        for _ in range(MOST_ROUNDS):
            power[todo] = self.power(activity.during(todo), voltage[todo])
            miss = self._voltages(power[todo], times[todo]) - voltage[todo]
            before = last_miss[todo]
            has_overshot = (miss * before).sum(axis=1) < 0
            has_grown = (miss**2).sum(axis=1) > (before**2).sum(axis=1)
            step[todo, 0] = np.where(has_overshot | has_grown, step[todo, 0] / 2, STEP_GROWTH * step[todo, 0])
            step = step.clip(SMALLEST_STEP, 1)
            # V ← V + step (load flow's V - V)
            voltage[todo] += step[todo] * miss
            last_miss[todo] = miss
            todo = todo[np.abs(miss).max(axis=1) > SETTLED_WITHIN]
            if not len(todo):
                return power
        raise InputError("the simulated inverters do not settle. Choose a stronger network, or less PV.")

    def samples(self, day: int, step: int) -> Phasors:
        return self._settled(day, np.arange(0, MINUTES_A_DAY, step))

    def day(self, day: int) -> Phasors:
        if self._cached is None or self._cached[0] != day:
            self._cached = day, self.samples(day, 1)
        return self._cached[1]

    def at(self, time: float) -> Phasors:
        return np.asarray(self._settled(int(time // DAY), np.array([int(time % DAY // 60)]))[0])
