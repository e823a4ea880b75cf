"""The voltage sensors' offsets: how sure they are, and what becomes of one that has jumped.

The filter holds an offset for years, so it would take a new one for load. `diagnosis/network.py` finds the jump.
"""

import math
from collections.abc import Mapping

import numpy as np

from agent.arrays import Phasors, Reals
from agent.diagnosis.network import Jump
from agent.estimation.ackf import Belief
from agent.estimation.area import Area
from agent.estimation.learned.states import States
from agent.estimation.result import SensorOffset
from agent.quality import Flag, Reason

UNLIKELY = -10.0  # log-odds that there are no offsets at all
#: The prior's own errors last for days, so they pass for an offset. This is their share of a signal's usual spread.
CONFOUNDED = 0.2
JUMP_SD = 0.3  # of its size: the filter has followed a part of it already

SMALLEST_JUMP = 0.004  # of nominal voltage; a smaller one is learned without a word
LARGE_OFFSET = 0.01  # of nominal voltage: twice what the class of a smart meter allows
LARGEST_OFFSET = 0.025  # of nominal voltage; no working sensor has more
OUTVOTE = 3  # sensors that agree with each other, against the transformer's meter
RELEARNING = 3600.0  # seconds for which a sensor is named after a jump


class Offsets:
    def __init__(self, area: Area, states: States, signal_sd: Reals) -> None:
        """`signal_sd` is how far each signal usually is from what the currents explain."""
        self._block = states.offset
        self._nominal = area.model.supply.voltage
        self._names = [area.signals[k] for k in states.voltage_signals]
        self._confounded = np.diag((CONFOUNDED * signal_sd[states.voltage_signals]) ** 2)
        self._log_first_variance = 2 * np.log(states.fixed_sd[states.offset]).sum()

    def read(self, belief: Belief) -> dict[str, SensorOffset]:
        volts = belief.x[self._block].real
        sd = np.sqrt(np.abs(belief.P.diagonal()[self._block]))
        return dict(zip(self._names, map(SensorOffset, volts.tolist(), sd.tolist()), strict=True))

    def jumped(self, belief: Belief, jump: Jump) -> tuple[Belief, list[str]]:
        """Also returns the sensors that have moved enough to be named."""
        x = belief.x.copy()
        P = belief.P.copy()
        x[self._block] += jump.volts
        P[self._block, self._block] += jump.covariance + np.diag((JUMP_SD * jump.volts) ** 2)
        has_moved = np.abs(jump.volts) > SMALLEST_JUMP * self._nominal
        return Belief(x, P), [self._names[k] for k in np.flatnonzero(has_moved)]

    def faults(
        self, belief: Belief, jumped: Mapping[str, float], clock: float
    ) -> tuple[Belief, dict[str, float], dict[str, Reason]]:
        """The sensors that cannot be trusted, with the reason. `jumped` says when each last did, and is renewed."""
        x, P = belief
        jumped = {name: then for name, then in jumped.items() if clock - then < RELEARNING}
        faults = dict.fromkeys(jumped, Reason.OFFSET_CHANGED)
        largest = LARGEST_OFFSET * self._nominal
        for k in np.flatnonzero(np.abs(x[self._block]) > largest).tolist():
            # Its offset is made unknown again at each step, so whatever it reads moves nothing else.
            P = P.copy()
            P[self._block, self._block][k, k] += largest**2
            faults[self._names[k]] = Reason.OFFSET_TOO_LARGE
            jumped[self._names[k]] = clock
        return Belief(x, P), jumped, faults

    def flags(self, belief: Belief) -> list[Flag]:
        """Where all sensors are far off alike, it is rather the transformer's meter."""
        large = LARGE_OFFSET * self._nominal
        offsets = belief.x[self._block].real.tolist()
        if len(offsets) >= OUTVOTE and (min(offsets) > large or max(offsets) < -large):
            return [Flag.VOLTAGE_DOUBTFUL]
        return []

    def best_estimate(self, belief: Belief) -> Belief:
        """With what the filter itself leaves out: that there may be no offsets at all."""
        x, P = belief
        block = self._block
        offsets = x[block].real
        precision = np.linalg.inv(P[block, block].real)
        G = P[:, block] @ precision  # how the states move with the offsets
        confounded = G @ self._confounded @ G.conj().T
        with_offsets = Belief(x, P + confounded)

        # Calibrated sensors have no offsets. The odds for that are their density at zero now, over that at the start.
        narrowed = np.linalg.slogdet(precision).logabsdet + self._log_first_variance
        log_odds = 0.5 * (narrowed - offsets @ precision @ offsets)
        if log_odds < UNLIKELY:
            return with_offsets
        return _mixed(with_offsets, -G @ offsets, -G @ P[block] - confounded, log_odds)


def _mixed(belief: Belief, change: Phasors, added: Phasors, log_odds: float) -> Belief:
    """The mean and covariance where, with those odds, x + change and P + added hold instead."""
    weight = 0.5 + 0.5 * math.tanh(log_odds / 2)
    between = (1 - weight) * np.outer(change, change.conj())
    return Belief(belief.x + weight * change, belief.P + weight * (added + between))
