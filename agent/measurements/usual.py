"""What history expects of the measurements in one slot. `estimation/usual.py` works it out."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals


class UsualLoad(NamedTuple):
    """What one meter's CTs should show. Arrays are by phase, and in amperes."""

    slot: int  # counted from 1970
    load: Reals  # what is consumed, before generation
    daily_load: Reals  # its mean over the day
    most_generation: Reals  # under the clearest sky
    customers: Reals  # how many equal ones would vary as little as these
    ohms: complex  # the impedance of the transformer behind the meter; zero for a meter on a line
    dark: bool  # nothing can be generating
    from_history: bool  # otherwise the size of all this is a guess
    #: Otherwise capacitors, or loads between two phases, give a phase so much Q that it says nothing about its CT.
    q_follows_load: bool = True
    sunlit: bool = False  # known roofs may be generating, so their inverters may be absorbing Q

    def misfit(self, active: Reals, *, level: float = 1.0) -> Reals:
        """How far active currents are from the usual load, under any sky."""
        load = level * self.load
        return np.maximum(np.maximum(active - load, load - self.most_generation - active), 0)


class Usual(NamedTuple):
    """All that the checks of a reading hold it against."""

    currents: Sequence[complex]  # the transformer's
    signals: Sequence[float]
    meters: Mapping[str, UsualLoad]  # by the meter's name
