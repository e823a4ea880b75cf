"""The prior: what each customer usually draws at each time of day, and how far a real moment deviates from that.

    power = loadings · factors + the customer's own departure

The factors are common to all customers. `factors.py` has their table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import DAY, Watts, is_weekend

RATIO_SPREAD = 0.1  # of Q over P, between customers
IMBALANCE = 0.25  # how much one connection of several deviates alone, as a share of its customer's spread
READING_VARIANCE = 1.25  # of single readings, over that of the means from which the variance was learned


@dataclass(frozen=True)
class Prior:
    """A slot is a time of day. Where weekends differ, their slots follow those of the weekdays."""

    customers: tuple[str, ...]
    active: Watts  # (slots, customers): the mean consumption, before the roof's generation
    active_variance: Watts
    typical_variance: Reals  # (slots,): that of a typical customer of the whole feeder
    reactive_ratio: Reals  # (customers,): var per watt consumed
    roof: Reals  # (customers,): watts in full sun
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

    def consumption(self, slots: slice) -> Phasors:
        """The mean P + jQ (slots, customers), before generation."""
        active = self.active[slots].astype(float)
        return np.asarray(active + 1j * self.reactive_ratio * np.maximum(active, 0))

    @property
    def mean_power(self) -> Phasors:
        """Each customer's P + jQ over all slots, with its generation."""
        active = self.active.mean(axis=0, dtype=float)
        return np.asarray(active - self.roof * self.sun.mean() + 1j * self.reactive_ratio * np.maximum(active, 0))

    def reactive_variance(self, slots: slice) -> Reals:
        """Of the part of Q that does not follow P: the ratio's spread times the mean square of the consumption."""
        active = self.active[slots].astype(float)
        variance = self.active_variance[slots].astype(float)
        return np.asarray(RATIO_SPREAD**2 * (active**2 + READING_VARIANCE * variance))

    def of(self, customers: Sequence[str]) -> "Prior":
        """The prior of some customers alone."""
        place = {name: k for k, name in enumerate(self.customers)}
        chosen = [place[name] for name in customers]
        return replace(
            self,
            customers=tuple(customers),
            active=self.active[:, chosen],
            active_variance=self.active_variance[:, chosen],
            reactive_ratio=self.reactive_ratio[chosen],
            roof=self.roof[chosen],
        )
