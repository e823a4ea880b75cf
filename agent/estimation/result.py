"""What the estimator returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals
from agent.estimation.area import Boundary
from agent.measurements.reading import Quality, Reading

_PHASE_DEGREES = np.array([0.0, -120.0, 120.0])


@dataclass(frozen=True)
class AreaResult:
    """One layer's step. Phasors are in the frame of their own phase."""

    voltage: Phasors
    voltage_sd: Reals
    current: Phasors
    current_sd: Reals
    children: list[Boundary]
    rejected: Mapping[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class Estimate:
    """One step of the whole feeder, area after area. Currents and boundaries are worked out only when asked for."""

    voltage: Phasors
    voltage_sd: Reals
    supply: Phasors  # the transformer's currents
    currents: Callable[[], tuple[Phasors, Reals]]
    boundaries: Callable[[], list[Boundary]]  # the first is the main area's
    quality: Quality = field(default_factory=Quality)
    accepted: Mapping[str, Reading] = field(default_factory=dict)


def degrees(phasors: Phasors, phases: Indices) -> Reals:
    """Angles with phase 1 of the busbar at zero."""
    return np.asarray((np.angle(phasors, deg=True) + _PHASE_DEGREES[phases] + 180) % 360 - 180)


def mask_dead(phasors: Phasors, variance: Reals, live: Mask | None, phases: Indices) -> tuple[Phasors, Reals]:
    """The phasors and standard deviations, with zero on a phase that is dead at the boundary."""
    return phasors if live is None else phasors * live[phases], np.sqrt(np.abs(variance))
