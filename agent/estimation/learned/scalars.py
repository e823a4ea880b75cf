"""The filter's real measurements: sensors' samples, and parts of currents that are incomplete or unconfirmed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Augmented, Rows
from agent.estimation.area import Area
from agent.estimation.learned.equations import Equations
from agent.estimation.learned.states import FAST
from agent.measurements.currents import Current
from agent.measurements.sensor import Sample


class Scalar(NamedTuple):
    """A real measurement, less its usual value: Re(row · states) + noise."""

    channel: str
    row: Phasors
    value: float
    sd: float
    harmless: float  # an error under this always passes the gate; infinite for what needs no gate


def of_currents(area: Area, equations: Equations, currents: Sequence[Current]) -> list[Scalar]:
    """Those of the currents' real and imaginary parts that are known."""
    parts = []
    for phase, current, row, usual in zip(
        area.model.supply.phases, currents, equations.current, equations.usual.currents, strict=True
    ):
        parts += [
            Scalar(f"p{phase}", row, current.value.real - usual.real, current.real_sd, current.harmless),
            Scalar(f"q{phase}", -1j * row, current.value.imag - usual.imag, current.imaginary_sd, current.harmless),
        ]
    return [part for part in parts if not math.isnan(part.value)]


def of_sample(area: Area, equations: Equations, sample: Sample, scale: float) -> Scalar:
    k = sample.signal
    # The loads have moved on since the sample was taken: 2 σ² (1 - exp(-age / τ)) counts as more noise.
    forgotten = 2 * scale * equations.signal_variance[k] * (1 - math.exp(-sample.age / FAST))
    value, sd = sample.value - equations.usual.signals[k], math.sqrt(sample.sd**2 + forgotten)
    return Scalar(area.signals[k], equations.sensed[k], value, sd, sample.harmless)


def measurement(states: Augmented, scalars: Sequence[Scalar]) -> tuple[Reals, Rows, Reals]:
    """y, H and R."""
    rows = Rows(states.real_rows(np.array([scalar.row for scalar in scalars])))
    return np.array([scalar.value for scalar in scalars]), rows, np.diag([scalar.sd**2 for scalar in scalars])
