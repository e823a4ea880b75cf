"""The busbar's live conductors, and the nominal phasor of each voltage between two conductors.

A `phase` is 1, 2 or 3 for a live conductor against the neutral, and 12, 23 or 31 for one against another.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Phasors, Reals

DEAD_BELOW = 0.2  # of nominal voltage


@dataclass(frozen=True)
class Supply:
    voltage: float  # nominal, from a live conductor to the neutral
    phases: tuple[int, ...] = (1, 2, 3)
    angles: tuple[float, ...] = (0.0, -120.0, 120.0)  # degrees; meters give none, so the nominal ones are taken

    @cached_property
    def phasors(self) -> Phasors:
        """The nominal voltage of each live conductor."""
        return self.voltage * np.exp(1j * np.radians(self.angles))

    @property
    def dead_below(self) -> float:
        """The volts under which a conductor counts as dead."""
        return DEAD_BELOW * self.voltage

    @cached_property
    def phase_frames(self) -> Phasors:
        return self.phasors / self.voltage

    def signs(self, phases: Iterable[int]) -> Reals:
        """(phases, live conductors): 1 where a voltage is taken from, and -1 where it is taken to."""
        pairs = np.array([divmod(phase, 10) if phase > 10 else (phase, 0) for phase in phases]).reshape(-1, 2)
        start, end = pairs.T[..., None] == np.array(self.phases)
        return np.asarray(start.astype(float) - end)

    def nominal(self, phases: Iterable[int]) -> Phasors:
        return self.signs(phases) @ self.phasors

    def frames(self, phases: Iterable[int]) -> Phasors:
        """Unit phasors. Divided by its frame, a healthy voltage is nearly real, and so is a heater's current."""
        nominal = self.nominal(phases)
        return np.asarray(nominal / np.abs(nominal))


def degrees(phasors: Phasors, frames: Phasors) -> Reals:
    """The angles of phasors that are held in `frames`, with the busbar's first phase at zero.

    A zero has its nominal angle.
    """
    return np.angle(np.where(phasors == 0, 1, phasors) * frames, deg=True)
