"""What the inverters absorb at one step, by the laws that the filter has found them to follow.

The filter has a state for each law: the share of the street's inverters that follow it. Two inverters stand for all,
a near one and a far one, which lie one standard deviation to either side of the mean. Then

    inverters         = Σ share · (law at the far one + law at the near one) / 2
    remote inverters  = Σ share · (law at the far one - law at the near one) / 2

are two factors, linear in the shares. So the Q that the meter reads corrects the shares like any other state.
"""

import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors
from agent.estimation import ackf
from agent.estimation.ackf import Belief, Bounds, Renewal
from agent.estimation.learned.states import States
from agent.loads.inverters import Law, Reach, declared_voltage
from agent.network.supply import Supply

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
        # volts for each watt that the street exports
        self._near_rise = supply.voltage * (reach.mean_rise - reach.rise_sd)
        self._far_rise = supply.voltage * (reach.mean_rise + reach.rise_sd)
        self._shares = states.laws
        self._factors = slice(states.names.index("inverters"), states.names.index("remote inverters") + 1)
        self._bounds = [Bounds(row, 0.0, math.inf) for row in np.eye(states.augmented.size, dtype=complex)[states.laws]]

    def first_shares(self) -> list[float]:
        return [law.share for law in self._laws]

    def renewal(self, x: Phasors, daylight: Daylight, *, volts: float, watts: float) -> Renewal:
        """The two factors, from the shares in x, the busbar's voltage and the transformer's power."""
        sun = min(max((daylight.consumption - watts) / daylight.generation, 0), daylight.strongest_sun)
        near_volts = self._per_volt * (volts - self._near_rise * watts)
        far_volts = self._per_volt * (volts - self._far_rise * watts)
        means = []
        slopes = []
        for law in self._laws:
            near = law.at_one(near_volts, sun)
            far = law.at_one(far_volts, sun) if law.follows == "voltage" else near
            means.append((far + near) / 2)
            slopes.append((far - near) / 2)
        per_share = np.array([means, slopes], complex)

        # In twilight, some of them are asleep. That says nothing about their law.
        asleep = max(1 - daylight.sun / TWILIGHT, 0) / 2
        misfit = MISFIT * abs(sum(map(mul, means, x[self._shares].tolist())))
        variances = (misfit + asleep * max(map(abs, means))) ** 2, misfit**2
        if asleep:
            per_share *= 1 - asleep
        return Renewal(self._factors, self._shares, per_share, variances)

    def without_negative_shares(self, belief: Belief) -> Belief:
        for share, bounds in zip(belief.x[self._shares].tolist(), self._bounds, strict=True):
            if share.real < 0:
                belief = ackf.within(belief, bounds)
        return belief
