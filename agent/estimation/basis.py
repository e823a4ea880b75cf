"""What a filter's state was learned under. Under another network or quite other profiles, it would mislead."""

from dataclasses import dataclass

import numpy as np

from agent.loads.prior import Prior
from agent.network.feeder import Feeder

ALIKE = 1.5  # the largest ratio between the loads of two priors that are alike
NEGLIGIBLE = 200.0  # watts


@dataclass(frozen=True)
class Basis:
    network: str  # its digest
    load: tuple[float, ...]  # the mean consumption on each phase, in watts
    spread: float  # the mean standard deviation of their sum

    @classmethod
    def of(cls, network: str, feeder: Feeder, prior: Prior) -> "Basis":
        each = np.maximum(prior.active, 0).mean(axis=0, dtype=float)
        load = tuple(float(each @ feeder.share_through(0, phase)) for phase in feeder.supply.phases)
        return cls(network, load, float(np.sqrt(prior.active_variance.sum(axis=1, dtype=float)).mean()))

    def is_like(self, other: "Basis") -> bool:
        if (self.network, len(self.load)) != (other.network, len(other.load)):
            return False
        ours, theirs = (np.array([*basis.load, basis.spread]) + NEGLIGIBLE for basis in (self, other))
        return bool((np.maximum(ours / theirs, theirs / ours) < ALIKE).all())
