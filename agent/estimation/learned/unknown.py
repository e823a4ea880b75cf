"""How much of each phase's load is unknown at this moment, as a multiple of the variances that history gives.

Loads are appliances that are on or off, and the meter does not show where they are. So the multiple has three parts:

    appliances   The more of them are on, the less is known. This goes with the phase's load over its usual load.
    devices      Load that history does not expect comes from n large devices of I amperes, which adds n I².
    inverters    Some follow the street's law and some do not. This goes with the square of the Q that they absorb.

Sensors on the phase then say whether that is too much or too little, by how far their signals have strayed.
The weights were chosen for the band to hold on the published cases and streets. docs/method.md has the method.
"""

import math

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.learned.spreads import LEAST_AMPERES, Spreads

IDLE = 0.03  # with no load at all
IN_USE = 0.47  # more, at the usual load
DEVICES = 0.42
MISSING = 0.15  # a device that is unexpectedly off leaves this share of the doubt of one that is on
LARGEST_DEVICE = 32.0  # amperes: a car's charger. Where customers vary more, it is three of their spreads.
INVERTERS = 0.012
AS_MANY_SENSORS = 3.0  # the currents' word weighs as much as that of so many signals
STRAYING = 0.65  # of a signal's squared departure, since part of that is its offset and the prior's lasting error


def from_currents(usual: float, *, level: float, own: float, absorbed: float, variance: float, scale: float) -> float:
    """For one phase, in amperes: its `usual` load, what the `level` and the customers' `own` departures add to that,
    the Q that inverters have `absorbed`, and the `variance` that history gives those departures.

    `scale` is how much more single readings vary than the history's means.
    """
    in_use = max(usual + level + own, 0) / (abs(usual) + LEAST_AMPERES)
    unexpected = abs(level) + max(own, -MISSING * own)
    # n I² = unexpected · I
    device = min(unexpected, max(LARGEST_DEVICE, 3 * math.sqrt(variance)))
    added = DEVICES * unexpected * device + INVERTERS * absorbed * absorbed
    return scale * (IDLE + IN_USE * in_use) + added / (variance + LEAST_AMPERES**2)


class UnknownLoad:
    """For one slot. Customers who report their power are left out, as nothing of theirs is unknown."""

    def __init__(self, spreads: Spreads, usual: Reals, *, level: Phasors, absorbed: Phasors, scale: float) -> None:
        """`level` and `absorbed` are the rows that give those two from x, for each phase."""
        self.usual: list[float] = usual.tolist()
        self._spreads = spreads
        self._scale = scale
        self._rows = np.stack([level, spreads.own_active, absorbed], axis=1)
        self._signals = spreads.sensed_on_phase.sum(axis=1)

    def by_phase(self, x: Phasors) -> list[float]:
        spreads = self._spreads
        found = []
        for usual, variance, amperes in zip(self.usual, spreads.variance, (self._rows @ x).real.tolist(), strict=True):
            level, own, absorbed = amperes
            found.append(
                from_currents(usual, level=level, own=own, absorbed=absorbed, variance=variance, scale=self._scale)
            )
        if not len(spreads.sensed):
            return found
        # As for Student's t: (weight · multiple + Σ departure²) / (weight + signals)
        strayed = STRAYING * spreads.sensed_on_phase.dot(spreads.sensed.dot(x).real ** 2)
        return list(((AS_MANY_SENSORS * np.array(found) + strayed) / (AS_MANY_SENSORS + self._signals)).tolist())
