"""The voltage sensors' offsets."""

import math

import numpy as np

from agent.estimation.ackf import Ackf
from agent.estimation.learned.states import States
from agent.estimation.result import Offset

UNLIKELY = -10.0  # log-odds


def read_offsets(ackf: Ackf, states: States) -> list[Offset]:
    volts, variance = ackf.x[states.offset].real, ackf.P.diagonal()[states.offset].real
    return [Offset(*pair) for pair in zip(volts.tolist(), np.sqrt(np.abs(variance)).tolist(), strict=True)]


def weigh_no_offsets(ackf: Ackf, states: States) -> Ackf:
    """Calibrated sensors have no offsets. Give that case the weight that the readings so far support."""
    block = states.offset
    offsets, precision = ackf.x[block].real, np.linalg.inv(ackf.P[block, block].real)
    # The odds are the offsets' density at zero now, over that before any reading.
    narrowed = np.linalg.slogdet(precision)[1] + 2 * np.log(states.fixed_sd[block]).sum()
    log_odds = 0.5 * (narrowed - offsets @ precision @ offsets)
    if log_odds < UNLIKELY:
        return ackf
    # Given offsets of zero, x = x - G · offsets and P = P - G P[offsets]. Mix that with the estimate as it is.
    weight, G = 1 / (1 + math.exp(-log_odds)), ackf.P[:, block] @ precision
    shift = G @ offsets
    return Ackf(
        ackf.layout,
        ackf.x - weight * shift,
        ackf.P - weight * (G @ ackf.P[block] - (1 - weight) * np.outer(shift, shift.conj())),
    )
