"""Make the band hold for each customer, and not only on average.

The covariance takes loads as Gaussian, with the spreads of their history. Two things are added to it:

- When a phase's current is z spreads from the usual, somebody is doing something unusual, and it is not known who.
  That phase's variances are multiplied by CALM + STRAYING · z².
- A quiet customer can start to draw like any other, and then its own service cable matters most. That much is added.
"""

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.estimation.ackf import Rows

CALM, STRAYING = 0.6, 1.25
FURTHEST = 2.3  # spreads; beyond this the filter's own scales take over
#: Of what the phases' straying has in common, the factors take about this much. CALM allows for that on three phases.
TAKEN_BY_FACTORS = 0.7


def widening_factor(phase_straying: Rows, x: Phasors, scale: Reals, measured: Mask) -> Reals:
    """(steps, phases), from the filter's states and its scale at each step."""
    # A current that is not measured is, on average, one spread from the usual.
    z_squared = (x @ phase_straying.H.T).real ** 2 / scale[:, None] + ~measured
    z_squared += TAKEN_BY_FACTORS * (1 / measured.shape[1] - 1 / 3)
    return np.asarray(CALM + STRAYING * np.minimum(z_squared, FURTHEST**2))


def widened(variance: Reals, from_meter: Reals, factor: Reals, service: Reals) -> Reals:
    """The variances of voltages. Where a sensor leaves little unknown, the service cable adds as little."""
    from_loads = np.maximum(variance - from_meter, 0)
    return np.asarray(variance - from_loads + factor * (from_loads + np.minimum(service, from_loads)))
