"""The estimator's checks of its own outputs, and what stands in for them when its calculation fails."""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.arrays import Reals
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.result import BAND, RESTARTED, Banded, Outputs, Stretch
from agent.measurements.currents import HIGHEST_CURRENT
from agent.measurements.quality import FAILED, Quality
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

    def note_restart(self) -> None:
        self._since_restart = 0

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


def require_finite(top: Boundary, voltages: Banded) -> None:
    """numpy raises no error when its numbers overflow, so this does."""
    if not all(np.isfinite(values).all() for values in (top.vector, top.covariance, *voltages)):
        raise FloatingPointError("the estimate is not a finite number")


def failed_stretch(areas: Sequence[Area], times: Reals, fault: Exception) -> Stretch:
    """Stale steps that know nothing: nominal voltage and no current, each with a band that is too wide to use."""
    layout = areas[0].layout
    supply = areas[0].model.supply
    busbar = np.abs(supply.phasors)
    busbar_variance = (WIDEST_BAND * busbar) ** 2
    no_signals = np.zeros(len(areas[0].signals))
    one_step = Boundary(
        layout=layout,
        slot=0,
        vector=layout.pack(np.append(busbar, 0j), np.zeros(len(busbar), complex), no_signals),
        covariance=layout.independent(busbar_variance, np.full(len(busbar), HIGHEST_CURRENT**2), no_signals),
        scale=np.ones(()),
        widening=Widening.none(busbar, busbar_variance),
    )
    top = Boundary.stretch([one_step] * len(times))
    layers = _UnknownLayers(areas)
    return Stretch(times, top, layers, layers.voltages(top), [Quality("stale", (FAILED,))] * len(times), fault)


class _UnknownLayers:
    """It hands no boundary down, so the agents' results turn stale too."""

    def __init__(self, areas: Sequence[Area]) -> None:
        phases = [point.phase for area in areas for point in area.model.points]
        self._nominal = np.abs(areas[0].model.supply.nominal(phases))
        self._branches = sum(len(area.model.branches) for area in areas)

    def voltages(self, top: Boundary) -> Banded:
        nominal = np.tile(self._nominal, (len(top.vector), 1))
        return Banded(nominal.astype(complex), WIDEST_BAND * nominal)

    def currents(self, top: Boundary) -> Banded:
        shape = len(top.vector), self._branches
        return Banded(np.zeros(shape, complex), np.full(shape, HIGHEST_CURRENT))

    def boundaries(self, top: Boundary) -> Mapping[str, Boundary]:
        return {}
