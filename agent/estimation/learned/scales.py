"""Scale the learned variances by how far the measured currents really stray from the prior."""

import math
from typing import NamedTuple

ADAPTATION_TIME = 3600.0  # seconds
ADAPT_EVERY = 180.0  # seconds; a departure lasts ten minutes, so more looks would add little
FASTEST_RATE = 0.15  # of the difference, in one look
LARGEST_LEAP = 30.0  # one look counts as at most this many times the present scale
UPSET = 10.0  # times the usual scale
LARGEST_SCALE = 1000.0


class Scales(NamedTuple):
    active: float  # of the departures of P, with the Q that follows it
    reactive: float  # of the rest of Q

    def towards(self, seen: "Scales", seconds: float, usual: float) -> "Scales":
        """A running mean of the scales that each look shows."""
        rate = min(1 - math.exp(-seconds / ADAPTATION_TIME), FASTEST_RATE)
        if (
            self.active > UPSET * usual and seen.active < self.active
        ):  # a band that wide is of no use, so it is left soon
            rate = FASTEST_RATE
        active = self.active + rate * (min(seen.active, LARGEST_LEAP * self.active) - self.active)
        reactive = self.reactive + rate * (min(seen.reactive, LARGEST_LEAP * self.reactive) - self.reactive)
        active = min(max(active, 0.3 * usual), LARGEST_SCALE)
        return Scales(active, min(max(reactive, 0.5 * active), LARGEST_SCALE))
