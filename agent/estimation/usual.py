"""What is usual on a feeder, by its prior.

Each slot model takes its `Usual` from here, and all checks of a reading take theirs from the slot model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Phasors, Reals
from agent.diagnosis.expected import MeterLoad, MeterModel
from agent.loads.prior import Prior
from agent.measurements.reading import TRANSFORMER
from agent.measurements.signals import Place
from agent.measurements.usual import Usual
from agent.network.feeder import Feeder

ALIKE = 1.5  # the largest ratio between the loads of two priors that are alike
NEGLIGIBLE_WATTS = 200.0


class UsualValues:
    def __init__(
        self, feeder: Feeder, prior: Prior, places: Sequence[Place], *, scale: float, has_history: bool
    ) -> None:
        """`scale` is how much more single readings vary than the history's means."""
        self.prior = prior
        self.has_history = has_history
        buses = {TRANSFORMER: 0} | {place.name: feeder.line_bus[place.line.lower()] for place in places if place.line}
        self._meters = {
            name: MeterLoad(feeder, prior, bus, scale=scale, from_history=has_history) for name, bus in buses.items()
        }

    def at(self, local_time: float, slot: int, currents: Phasors, signals: Reals) -> Usual:
        """A method gives its slot of the prior, and the currents and signals as its own pseudo data has them."""
        return Usual(currents.tolist(), signals.tolist(), self.meters_at(local_time, slot))

    def meters_at(self, local_time: float, slot: int) -> dict[str, MeterModel]:
        """By the meter's name."""
        time_of_day = self.prior.time_of_day(local_time)
        return {name: meter.at(slot, time_of_day) for name, meter in self._meters.items()}


@dataclass(frozen=True)
class Basis:
    """What was usual when a filter learned its state. Under another network or other loads, that would mislead."""

    network: str  # its digest
    load: tuple[float, ...]  # the mean consumption on each phase, in watts
    spread: float  # the mean standard deviation of their sum

    @classmethod
    def of(cls, network: str, feeder: Feeder, prior: Prior) -> "Basis":
        each = np.maximum(prior.active, 0).mean(axis=0, dtype=float)
        load = tuple(float(each @ feeder.share_through(0, phase)) for phase in feeder.supply.phases)
        spread = np.sqrt(prior.active_variance.sum(axis=1, dtype=float)).mean()
        return cls(network, load, float(spread))

    def is_like(self, other: "Basis") -> bool:
        if self.network != other.network or len(self.load) != len(other.load):
            return False
        ours = np.array([*self.load, self.spread]) + NEGLIGIBLE_WATTS
        theirs = np.array([*other.load, other.spread]) + NEGLIGIBLE_WATTS
        return bool((np.maximum(ours / theirs, theirs / ours) < ALIKE).all())
