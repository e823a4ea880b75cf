"""The estimator's checks of its own outputs, and of the network that they rest on."""

from collections.abc import Sequence

import numpy as np

from agent.arrays import Reals
from agent.estimation.result import BAND, RESTARTED, Banded, Outputs
from agent.network.supply import Supply

#: Of nominal voltage. No network runs with more: it would have collapsed, or its inverters would have tripped.
LARGEST_DROP, LARGEST_RISE = 0.4, 0.25
WIDEST_BAND = 0.1  # of nominal voltage, either way: the whole of the usual limits
RESTART_SHOWN_FOR = 600.0  # seconds


class SelfCheck:
    def __init__(self, supply: Supply, phases: Sequence[int]) -> None:
        """`phases` has that of each point."""
        self._outputs, self._nominal = Outputs(supply, phases), np.abs(supply.nominal(phases))
        self._since_restart = np.inf

    def flags(
        self, seconds: Sequence[float], busbar: Reals, voltages: Banded, own: Sequence[tuple[str, ...]]
    ) -> list[tuple[str, ...]]:
        """For each step. They include the method's `own`."""
        volts = voltages.phasors.real
        live = volts != 0
        rise = (volts - self._outputs.at_busbar(busbar)) / self._nominal * live
        possible = ((rise > -LARGEST_DROP) & (rise < LARGEST_RISE)).all(axis=1).tolist()
        useful = (BAND * voltages.sd * live < WIDEST_BAND * self._nominal).all(axis=1).tolist()
        found = []
        for k, passed in enumerate(seconds):
            self._since_restart = 0 if RESTARTED in own[k] else self._since_restart + passed
            found.append(
                own[k]
                + ("estimate-impossible",) * (not possible[k])
                + ("band-too-wide",) * (not useful[k])
                + (RESTARTED,) * (0 < self._since_restart < RESTART_SHOWN_FOR)
            )
        return found
