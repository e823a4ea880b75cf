"""How much of each phase's load is unknown at this moment, as a multiple of the variances that history gives.

Loads are appliances that are on or off, and the meter does not show where they are. So the multiple has three parts:

    appliances   The more of them are on, the less is known. This goes with the phase's load over its usual load.
    devices      Load that history does not expect comes from n large devices of I amperes, which adds n I².
    inverters    Some follow the street's law and some do not. This goes with the square of the Q that they absorb.

Voltage sensors on the phase then say whether that is too much or too little, by how far their signals have strayed.
The weights were chosen for the band to hold on the published cases and streets. docs/method.md has the method.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.learned.spreads import LEAST_AMPERES, Spreads

IDLE = 0.03  # with no load at all
IN_USE = 0.47  # more, at the usual load
DEVICES = 0.42  # of n I², while history's own large devices could explain it
MISSING = 0.15  # a device that is unexpectedly off counts as this share of one that is on
LARGEST_DEVICE = 32.0  # amperes: a car's charger. Where customers vary more, it is three of their spreads.
#: History has seen departures of so many spreads, and a level that is off by this share.
SEEN_SPREADS = 2.0
SEEN_LEVEL = 0.4
GUESSED_LEVEL = 0.5  # without history, only this share of a wrong level is put down to devices
INVERTERS = 0.012
AS_MANY_SENSORS = 3.0  # the currents' word weighs as much as that of so many sensors
STRAYING = 0.65  # of a sensor's squared departure; the rest is the prior's lasting error


class PhaseLoad(NamedTuple):
    """What one phase carries, in amperes."""

    usual: float  # consumption
    variance: float  # that history gives the customers' own departures from it
    level: float  # what the level adds to it
    own: float  # what those departures add
    absorbed: float  # the Q of the inverters

    def unknown(self, *, scale: float, has_history: bool) -> float:
        """`scale` is how much more single readings vary than the history's means."""
        usual, variance, level, own, absorbed = self
        in_use = max(usual + level + own, 0) / (abs(usual) + LEAST_AMPERES)
        if not has_history:
            level *= GUESSED_LEVEL
        unexpected = abs(level) + max(own, -MISSING * own)
        # Far beyond what history has seen, either way, it can only be new devices.
        new = max(abs(level + own) - SEEN_SPREADS * math.sqrt(scale * variance) - SEEN_LEVEL * abs(usual), 0)
        # n I² = (n I) · I
        device = max(LARGEST_DEVICE, 3 * math.sqrt(variance))
        added = DEVICES * unexpected * min(unexpected, device) + new * min(new, device)
        added += INVERTERS * absorbed * absorbed
        return scale * (IDLE + IN_USE * in_use) + added / (variance + LEAST_AMPERES**2)


class UnknownLoad:
    """For one slot. Customers who report their power are left out, as nothing of theirs is unknown."""

    def __init__(
        self, spreads: Spreads, usual: Reals, *, level: Phasors, absorbed: Phasors, scale: float, has_history: bool
    ) -> None:
        """`level` and `absorbed` are the rows that give those two from x, for each phase."""
        self.usual: list[float] = usual.tolist()
        self._spreads = spreads
        self._scale = scale
        self._has_history = has_history
        self._rows = np.stack([level, spreads.own_active, absorbed], axis=1)
        self._signals = spreads.voltages_on_phase.sum(axis=1)

    def by_phase(self, x: Phasors) -> list[float]:
        phases = zip(self.usual, self._spreads.variance, self._rows.dot(x).real.tolist(), strict=True)
        loads = [PhaseLoad(usual, variance, *amperes) for usual, variance, amperes in phases]
        return [load.unknown(scale=self._scale, has_history=self._has_history) for load in loads]

    def with_sensors(self, found: Sequence[float], x: Phasors) -> Sequence[float]:
        """For the band alone. In the filter, it would let a sensor that has jumped excuse itself."""
        spreads = self._spreads
        if not len(spreads.voltages):
            return found
        # As for Student's t: (weight · multiple + Σ departure²) / (weight + signals)
        strayed = STRAYING * spreads.voltages_on_phase.dot(spreads.voltages.dot(x).real ** 2)
        return list(((AS_MANY_SENSORS * np.array(found) + strayed) / (AS_MANY_SENSORS + self._signals)).tolist())
