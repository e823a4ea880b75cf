"""What the estimator returns.

An array belongs to one step, and has a value for each point or branch, area after area. In a replay the steps of a
slot are projected together, and each array then has a leading axis of steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.diagnosis.findings import NetworkFault
from agent.estimation.boundary import Boundary
from agent.measurements.reading import Reading
from agent.network.supply import Supply
from agent.quality import Quality

BAND = 1.96  # standard deviations, which hold 95%


class Banded(NamedTuple):
    """Phasors in the frame of their own phase, and the standard deviations of their magnitudes."""

    phasors: Phasors
    sd: Reals


class Projection(Protocol):
    """An area's boundary, taken down to that area and to some below it. Each part is worked out when asked for."""

    @property
    def top(self) -> Boundary: ...

    def voltages(self) -> Banded: ...

    def currents(self) -> Banded: ...

    def boundaries(self) -> Mapping[str, Boundary]:
        """Those of the areas below the top one, by name."""


class SensorOffset(NamedTuple):
    """What a voltage sensor reads above the transformer's meter."""

    volts: float
    sd: float


@dataclass(frozen=True)
class Estimate:
    """Of one step."""

    projection: Projection
    voltages: Banded
    quality: Quality
    accepted: Mapping[str, Reading] = field(default_factory=dict)  # by place
    fault: Exception | None = None  # why the estimator failed, if it did
    findings: Sequence[NetworkFault] = ()  # the faults of the network
    may_be_dead: Mask | None = None  # by point, while a sensor has no supply

    @property
    def boundary(self) -> Boundary:
        """The busbar's voltages and the transformer's currents."""
        return self.projection.top

    @cached_property
    def currents(self) -> Banded:
        return self.projection.currents()

    @cached_property
    def boundaries(self) -> Mapping[str, Boundary]:
        """Those of the areas below."""
        return self.projection.boundaries()


@dataclass(frozen=True)
class Stretch:
    """The estimates of some steps in a row."""

    times: Reals
    projection: Projection
    voltages: Banded
    qualities: Sequence[Quality]
    fault: Exception | None = None
    findings: Sequence[Sequence[NetworkFault]] = ()  # by step

    def currents(self) -> Banded:
        return self.projection.currents()


class Outputs:
    """Points or branches, each with the live conductors that it needs."""

    def __init__(self, supply: Supply, phases: Sequence[int]) -> None:
        self._dead_below = supply.dead_below
        self._needs: Mask = supply.signs(phases).T != 0
        self._mean: Reals = self._needs / self._needs.sum(axis=0)
        self._weights: Reals = supply.per_volt(phases).real.T
        self._squared_weights = self._weights**2

    def by_phase(self, values: Reals) -> Reals:
        """From a value for each phase, one for each output."""
        return np.asarray(values.dot(self._mean))

    def at_busbar(self, volts: Reals) -> Reals:
        """From the voltage of each of its conductors, that of each output's phase."""
        return np.asarray(volts.dot(self._weights))

    def from_meter(self, variance: Reals) -> Reals:
        """The same for their variances."""
        return np.asarray(variance.dot(self._squared_weights))

    def banded(self, phasors: Phasors, variance: Reals, boundary: Boundary) -> Banded:
        """With zero where a conductor is dead at the boundary."""
        is_dead = boundary.voltage.real <= self._dead_below
        if is_dead.any():
            phasors = np.where(is_dead @ self._needs, 0, phasors)
        return Banded(phasors, np.sqrt(np.abs(variance)))
