"""The estimator's checks of its own outputs, and what stands in for them when its calculation fails."""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.estimation.area import Area
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.result import BAND, Banded, Outputs
from agent.measurements.currents import HIGHEST_CURRENT
from agent.network.supply import Supply
from agent.quality import Flag

#: Of nominal voltage. No network runs with more: it would have collapsed, or its inverters would have tripped.
LARGEST_DROP = 0.4
LARGEST_RISE = 0.25
WIDEST_BAND = 0.1  # of nominal voltage, either way: the whole of the usual limits


class SelfCheck:
    def __init__(self, supply: Supply, phases: Sequence[int]) -> None:
        """`phases` has that of each point."""
        nominal = np.abs(supply.nominal(phases))
        self._outputs = Outputs(supply, phases)
        self._lowest_rise = -LARGEST_DROP * nominal
        self._highest_rise = LARGEST_RISE * nominal
        self._widest_sd = WIDEST_BAND * nominal / BAND

    def flags(self, top: Boundary, voltages: Banded) -> list[list[Flag]]:
        """For each step, of which there may be one or several. Raises an error unless all numbers are finite."""
        volts = voltages.phasors.real
        rise = volts - self._outputs.at_busbar(top.widening.busbar)
        is_possible = (rise > self._lowest_rise) & (rise < self._highest_rise)
        is_useful = voltages.sd < self._widest_sd
        found: list[list[Flag]] = [[] for _ in range(top.scale.size)]
        if (is_possible & is_useful).all():
            return found
        require_finite(top, voltages)
        is_live = volts != 0
        for flag, passes in ((Flag.ESTIMATE_IMPOSSIBLE, is_possible), (Flag.BAND_TOO_WIDE, is_useful)):
            for step in np.flatnonzero((is_live & ~passes).any(axis=-1)):
                found[step].append(flag)
        return found


def require_finite(top: Boundary, voltages: Banded) -> None:
    """numpy raises no error when its numbers overflow, so this does."""
    if not all(np.isfinite(values).all() for values in (top.vector, top.covariance, *voltages)):
        raise FloatingPointError("the estimate is not a finite number")


class NoProjection:
    """It knows nothing: nominal voltage and no current, each with a band that is too wide to use.

    It hands no boundary down, so the agents' results turn stale too.
    """

    def __init__(self, areas: Sequence[Area], steps: tuple[int, ...]) -> None:
        """`steps` is the shape of the leading axis, which is empty for one step."""
        main = areas[0]
        supply = main.model.supply
        phases = [point.phase for area in areas for point in area.model.points]
        self._nominal = np.abs(supply.nominal(phases)) * np.ones((*steps, 1))
        self._no_current = np.zeros((*steps, sum(len(area.model.branches) for area in areas)))

        by_phase = np.ones((*steps, len(supply.phases)))
        busbar = supply.voltage * by_phase
        busbar_variance = (WIDEST_BAND * busbar) ** 2
        no_signals = np.zeros(len(main.signals))
        self.top = Boundary(
            layout=main.layout,
            slot=0,
            vector=main.layout.pack(np.insert(busbar, len(supply.phases), 0, axis=-1), 0 * by_phase, no_signals),
            covariance=main.layout.independent(busbar_variance, HIGHEST_CURRENT**2 * by_phase, no_signals),
            scale=np.ones(steps),
            widening=Widening.none(busbar, busbar_variance),
        )

    def voltages(self) -> Banded:
        return Banded(self._nominal + 0j, WIDEST_BAND * self._nominal)

    def currents(self) -> Banded:
        return Banded(self._no_current + 0j, self._no_current + HIGHEST_CURRENT)

    def boundaries(self) -> Mapping[str, Boundary]:
        return {}
