"""What the estimator returns. It works on a stretch of steps at a time, so most arrays have a row for each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.estimation.boundary import Boundary
from agent.measurements.quality import Quality
from agent.measurements.reading import Reading
from agent.network.supply import Supply

BAND = 1.96  # standard deviations, which hold 95%
RESTARTED = "filter-restarted"


class Banded(NamedTuple):
    """Phasors in the frame of their own phase, and the standard deviations of their magnitudes."""

    phasors: Phasors
    sd: Reals


class Layers(Protocol):
    """Takes the top area's boundary down to the voltages and currents of every area, for a stretch of steps."""

    def voltages(self, top: Boundary) -> Banded: ...

    def currents(self, top: Boundary) -> Banded: ...

    def boundaries(self, top: Boundary) -> Mapping[str, Boundary]:
        """Those of the areas below the top one, by name."""


class Solution(NamedTuple):
    """What a method, or one layer, makes of a stretch."""

    top: Boundary
    layers: Layers
    rejected: Sequence[Mapping[str, str]]  # for each step
    flags: Sequence[tuple[str, ...]]  # for each step


class Offset(NamedTuple):
    """A voltage sensor's offset against the transformer's meter."""

    volts: float
    sd: float


@dataclass(frozen=True)
class Stretch:
    """The estimates of some steps in a row, area after area. The currents are worked out when asked for."""

    times: Reals
    top: Boundary  # the busbar's voltages and the transformer's currents
    layers: Layers
    voltages: Banded
    qualities: Sequence[Quality]
    fault: Exception | None = None  # why the estimator failed, if it did

    def currents(self) -> Banded:
        return self.layers.currents(self.top)


@dataclass(frozen=True)
class Estimate:
    """A stretch of one step, without the axis of steps."""

    _top: Boundary
    _layers: Layers
    _voltages: Banded
    quality: Quality
    accepted: Mapping[str, Reading] = field(default_factory=dict)  # by place
    fault: Exception | None = None

    @cached_property
    def boundary(self) -> Boundary:
        return self._top.only_step()

    @cached_property
    def voltages(self) -> Banded:
        (phasors,), (sd,) = self._voltages
        return Banded(phasors, sd)

    @cached_property
    def currents(self) -> Banded:
        (phasors,), (sd,) = self._layers.currents(self._top)
        return Banded(phasors, sd)

    @cached_property
    def boundaries(self) -> Mapping[str, Boundary]:
        """Those of the areas below."""
        return {name: boundary.only_step() for name, boundary in self._layers.boundaries(self._top).items()}


class Outputs:
    """Points or branches, each with the live conductors that it needs."""

    def __init__(self, supply: Supply, phases: Sequence[int]) -> None:
        self._dead_below = supply.dead_below
        self._needs: Mask = supply.signs(phases).T != 0
        self._mean: Reals = self._needs / self._needs.sum(axis=0)
        self._weights: Reals = supply.per_volt(phases).real.T

    def by_phase(self, values: Reals) -> Reals:
        """From a value for each phase, one for each output."""
        return values @ self._mean

    def at_busbar(self, volts: Reals) -> Reals:
        """From the voltage of each of its conductors, that of each output's phase."""
        return volts @ self._weights

    def from_meter(self, variance: Reals) -> Reals:
        """The same for their variances."""
        return variance @ self._weights**2

    def banded(self, phasors: Phasors, variance: Reals, boundary: Boundary) -> Banded:
        """With zero where a conductor is dead at the boundary."""
        dead = boundary.voltage.real <= self._dead_below
        return Banded(phasors * ~(dead @ self._needs) if dead.any() else phasors, np.sqrt(np.abs(variance)))
