"""How much of each phase's load is unknown at this moment, as a multiple of the variances that history gives.

Loads are appliances that are on or off, and the meter does not show where they are. So the multiple has three parts:

    appliances   The more of them are on, the less is known. This goes with the phase's load over its usual load.
    devices      Load that history does not expect comes from n large devices of I amperes, which adds n I².
    inverters    Some follow the street's law and some do not. This goes with the square of the Q that they absorb.

Voltage sensors on the phase then say whether that is too much or too little, by how far their signals deviate.
The weights were chosen for the band to hold on the published cases and streets. docs/method.md has the method.
"""

import math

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
GUESSED_LEVEL = 0.6  # without history, only this share of the unexpected load is put down to devices
INVERTERS = 0.012
AS_MANY_SENSORS = 1.3  # what the currents show counts as much as so many sensors
SENSOR_WEIGHT = 1.15  # of a sensor's squared departure. It is over one, as the filter's own estimate shrinks that.


class Phase:
    """What history says of one phase. All currents are in amperes."""

    def __init__(self, usual: float, variance: float, *, scale: float, has_history: bool) -> None:
        """`usual` is its consumption, and `variance` that of the customers' own departures from it.

        `scale` is how much more single readings vary than the history's means.
        """
        self._usual = usual
        self._per_variance = 1 / (variance + LEAST_AMPERES**2)
        self._idle = scale * IDLE
        self._per_ampere = scale * IN_USE / (abs(usual) + LEAST_AMPERES)
        self._has_history = has_history
        self._device = max(LARGEST_DEVICE, 3 * math.sqrt(variance))
        self._seen = SEEN_SPREADS * math.sqrt(scale * variance) + SEEN_LEVEL * abs(usual)

    def unknown(self, level: float, own: float, absorbed: float) -> float:
        """From what the level and the customers' own departures add to its load, and the Q that inverters absorb."""
        of_appliances = self._idle + self._per_ampere * max(self._usual + level + own, 0)
        if not self._has_history:  # the usual load is a guess, so only the sum of the two means anything
            level = GUESSED_LEVEL * (level + own)
            own = 0.0
        unexpected = abs(level) + (own if own > 0 else -MISSING * own)
        # n I² = (n I) · I
        added = DEVICES * unexpected * min(unexpected, self._device) + INVERTERS * absorbed * absorbed
        # Far beyond what history has seen, either way, it can only be new devices.
        new = abs(level + own) - self._seen
        if new > 0:
            added += new * min(new, self._device)
        return of_appliances + added * self._per_variance


class UnknownLoad:
    """For one slot. Customers who report their power are left out, as nothing of theirs is unknown."""

    def __init__(
        self, spreads: Spreads, usual: Reals, *, level: Phasors, absorbed: Phasors, scale: float, has_history: bool
    ) -> None:
        """`level` and `absorbed` are the rows that give those two from x, for each phase."""
        self.usual: list[float] = usual.tolist()
        self._spreads = spreads
        self._rows = np.stack([level, spreads.own_active, absorbed], axis=1).reshape(-1, level.shape[1])
        self._signals = spreads.voltages_on_phase.sum(axis=1)
        self._phases = [
            Phase(*each, scale=scale, has_history=has_history)
            for each in zip(self.usual, spreads.variance, strict=True)
        ]

    def by_phase(self, x: Phasors) -> list[float]:
        """As the currents show it."""
        amperes = self._rows.dot(x).real.reshape(-1, 3).tolist()
        return [phase.unknown(*each) for phase, each in zip(self._phases, amperes, strict=True)]

    def for_band(self, x: Phasors) -> list[float]:
        """With what the voltage sensors show. In the filter, that would let a sensor excuse its own jump."""
        spreads = self._spreads
        found = self.by_phase(x)
        if not len(spreads.voltages):
            return found
        # As for Student's t: (weight · multiple + Σ departure²) / (weight + sensors)
        squares = SENSOR_WEIGHT * spreads.voltages_on_phase.dot(spreads.voltages.dot(x).real ** 2)
        return list(((AS_MANY_SENSORS * np.array(found) + squares) / (AS_MANY_SENSORS + self._signals)).tolist())
