"""The prior: what each customer usually draws at each time of day, and how far a real moment deviates from that.

    power = loadings · factors + the customer's own departure

The factors are common to all customers. `factors.py` has their table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.loads.history import DAY, Watts, is_weekend

RATIO_SPREAD = 0.1  # of Q over P, between customers
INVERTER_SPREAD = 0.1  # of an inverter's Q, as a share of its size: one follows the law, and the next does not
IMBALANCE = 0.25  # how much one connection of several deviates alone, as a share of its customer's spread
READING_VARIANCE = 1.25  # of single readings, over that of the means from which the variance was learned
WAKING_SUN = 0.005  # from this usual sun on, inverters may be running


class Reactive(NamedTuple):
    """Each customer's part in the three kinds of Q. The factors say how large each kind is on the whole street.

    Q = standing + ratio · consumption + inverter · (what the street's laws give at its remoteness)
    """

    standing: Reals  # var; negative where it leads
    ratio: Reals  # var per watt consumed
    inverter: Reals  # watts of inverter that may follow a law
    remoteness: Reals  # how much more the sun lifts its voltage than the mean inverter's, in standard deviations

    @classmethod
    def lagging(cls, ratio: Reals) -> "Reactive":
        """Where all Q follows consumption."""
        none = np.zeros(len(ratio))
        return cls(none, ratio, none, none)


@dataclass(frozen=True)
class Prior:
    """A slot is a time of day. Where weekends differ, their slots follow those of the weekdays."""

    customers: tuple[str, ...]
    active: Watts  # (slots, customers): the mean consumption, before the roof's generation
    active_variance: Watts
    reactive: Reactive
    generation: Watts  # (slots of one day, customers): what full sun takes off the connection
    sun: Reals  # (slots of one day,)
    sun_sd: Reals

    @property
    def slots(self) -> int:
        return len(self.active)

    @property
    def slots_a_day(self) -> int:
        return len(self.sun)

    def time_of_day(self, local_time: float) -> int:
        """The slot of a weekday."""
        return int(local_time % DAY * self.slots_a_day // DAY)

    def slot(self, local_time: float) -> int:
        has_weekends = self.slots > self.slots_a_day
        if has_weekends and is_weekend(int(local_time // DAY)):
            return self.slots_a_day + self.time_of_day(local_time)
        return self.time_of_day(local_time)

    def times_of_day(self, slots: slice) -> list[int]:
        return [slot % self.slots_a_day for slot in range(self.slots)[slots]]

    @property
    def roof(self) -> Reals:
        """Each customer's watts in full sun, at its roof's best time of day."""
        return np.asarray(self.generation.max(axis=0), float)

    @cached_property
    def awake(self) -> Mask:
        """By time of day: whether inverters may be running."""
        return self.sun > WAKING_SUN

    def consumption(self, slots: slice) -> Phasors:
        """The mean P (slots, customers) before generation, with the Q that follows it."""
        active = self.active[slots].astype(float)
        return np.asarray(active + 1j * self.reactive.ratio * np.maximum(active, 0))

    @property
    def mean_power(self) -> Phasors:
        """Each customer's P + jQ over all slots, with its generation."""
        active = self.active.mean(axis=0, dtype=float)
        generated = self.sun @ self.generation / self.slots_a_day
        reactive = self.reactive.standing + self.reactive.ratio * np.maximum(active, 0)
        return np.asarray(active - generated + 1j * reactive)

    def reactive_variance(self, slots: slice) -> Reals:
        """Of the part of Q that does not follow P. It goes with the mean square of consumption, and with inverters."""
        active = self.active[slots].astype(float)
        variance = self.active_variance[slots].astype(float)
        of_appliances = RATIO_SPREAD**2 * (active**2 + READING_VARIANCE * variance)
        running = np.outer(self.awake[self.times_of_day(slots)], self.reactive.inverter)
        return np.asarray(of_appliances + (INVERTER_SPREAD * running) ** 2)

    def of(self, customers: Sequence[str]) -> "Prior":
        """The prior of some customers alone."""
        place = {name: k for k, name in enumerate(self.customers)}
        chosen = [place[name] for name in customers]
        return replace(
            self,
            customers=tuple(customers),
            active=self.active[:, chosen],
            active_variance=self.active_variance[:, chosen],
            reactive=Reactive(*(each[chosen] for each in self.reactive)),
            generation=self.generation[:, chosen],
        )
