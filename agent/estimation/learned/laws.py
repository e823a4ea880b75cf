"""What the inverters absorb at one step, by the laws that the filter has found them to follow.

The filter has a state for each law: the share of the street's inverters that follow it. Two inverters stand for all,
a near one and a far one, which lie one standard deviation to either side of the mean. Then

    inverters         = Σ share · (law at the far one + law at the near one) / 2
    remote inverters  = Σ share · (law at the far one - law at the near one) / 2

are two factors, linear in the shares. So the Q that the meter reads corrects the shares like any other state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Belief, Bounds
from agent.estimation.learned.states import States
from agent.loads.inverters import Law, Reach, declared_voltage
from agent.network.supply import Supply

MEAN_AND_SLOPE = np.array([[0.5, 0.5], [-0.5, 0.5]])  # from the near and the far one
MISFIT = 0.15  # of what the laws give, in each of the two factors
TWILIGHT = 0.12  # under this usual sun, it is not known which inverters are running


class Daylight(NamedTuple):
    """What is usual in one slot, on the whole street."""

    consumption: float  # watts
    generation: float  # watts in full sun
    sun: float
    strongest_sun: float


class InverterLaws:
    def __init__(self, laws: Sequence[Law], reach: Reach, supply: Supply, states: States) -> None:
        self._laws = laws
        self._per_volt = supply.service_voltage / declared_voltage(supply.service_voltage) / supply.voltage
        self._rise = supply.voltage * reach.near_and_far  # volts for each watt that the street exports
        self._shares = states.laws
        self._factors = [states.names.index("inverters"), states.names.index("remote inverters")]
        self._identity = np.eye(states.augmented.size, dtype=complex)
        #: No share is under zero.
        self.bounds = [Bounds(row, 0.0, math.inf) for row in self._identity[states.laws]]

    def first_shares(self) -> Reals:
        return np.array([law.share for law in self._laws])

    def step(self, belief: Belief, daylight: Daylight, *, volts: float, watts: float) -> tuple[Phasors, Phasors]:
        """F and Q that set the two factors anew, from the busbar's voltage and the transformer's power."""
        sun = min(max((daylight.consumption - watts) / daylight.generation, 0), daylight.strongest_sun)
        at_inverters = self._per_volt * (volts - self._rise * watts)
        absorbed = np.array([law.at(at_inverters, np.array([sun, sun])) for law in self._laws])
        per_share = MEAN_AND_SLOPE @ absorbed.T

        # In twilight, some part of them is asleep. That says nothing about their law.
        asleep = max(1 - daylight.sun / TWILIGHT, 0) / 2
        F = self._identity.copy()
        F[self._factors] = 0
        F[self._factors, self._shares] = (1 - asleep) * per_share

        misfit = MISFIT * abs(per_share[0].dot(belief.x[self._shares].real))
        Q = np.zeros_like(F)
        Q[self._factors, self._factors] = (misfit + asleep * np.abs(per_share[0]).max()) ** 2, misfit**2
        return F, Q
