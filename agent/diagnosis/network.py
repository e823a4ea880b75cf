"""Test the network and its voltage sensors: hold each hypothesis of `troubles.py` against the sensors' residuals.

There is a look every ten minutes, and another at once when a residual has moved far. Each hypothesis has a small Kalman
filter, which runs from the moment at which it last began. Its states are what lasts from one look to the next:

    slow      by sensor: the part of the hidden load that lasts for hours, in units of its spread
    steady    the hypothesis's own unknowns, such as an offset
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.diagnosis import odds
from agent.diagnosis.troubles import KnownLoads, Predictions, Trouble, Troubles
from agent.loads.history import DAY, HOUR, MINUTE
from agent.loads.prior import Prior
from agent.network.sweep import N

MOVED_FAR = 3.0  # standard deviations of a healthy residual
FAR_OFF = 5.0  # likewise, as in the filter's gate
LEAST_FAR_OFF = 0.06  # of nominal voltage, likewise
SURPRISING = 7.0  # standard deviations, for a residual under that
LEAST_SURPRISING = 0.02  # of nominal voltage
SOONEST_LOOK = 50.0  # seconds after the one before
#: One look adds at most this to any odds. It may be a glitch, so it never puts the network in doubt on its own.
MOST_EVIDENCE = 8.0
DEPARTURE_LASTS = 10 * MINUTE  # as the filter's fast states
SLOW_LASTS = 4 * HOUR  # a car's charge, or an evening at home
SLOW_SHARE = 0.6  # of the hidden variance
DRIFT = 1.0  # of a steady unknown's first spread, in a day
REPAIR_COST = 13.0  # see `odds.py`. A fault must end before another takes its place.
WANDERING_COST = 8.0  # of another resistance or place on the same conductor, since a failing joint is erratic
HARMFUL_JUMP = 0.01  # of nominal voltage. History's own errors pass for a smaller one, so that raises no doubt.


class Residual(NamedTuple):
    """What a sensor has read, less what was predicted for that moment."""

    volts: float
    sd: float  # the sensor's own noise
    clock: float


class Jump(NamedTuple):
    """By sensor."""

    volts: Reals
    covariance: Reals


class NetworkTest:
    """Sensors are given by their place in `Stretches.sensors`."""

    def __init__(self, troubles: Troubles) -> None:
        self.troubles = troubles
        self._harmful_jump = HARMFUL_JUMP * troubles.stretches.feeder.supply.voltage
        self._least_far_off = LEAST_FAR_OFF * troubles.stretches.feeder.supply.voltage
        self._least_surprising = LEAST_SURPRISING * troubles.stretches.feeder.supply.voltage
        sensors = len(troubles.stretches.sensors)
        self._slow = slice(sensors)
        self._steady = slice(sensors, None)
        self._fresh: dict[int, Residual] = {}  # those that no look has seen
        self._looked_at = np.zeros(sensors)  # each residual at its last look
        self._sd = np.full(sensors, math.inf)  # and its spread on a healthy network
        self._last_look = -math.inf
        self.predictions: Predictions | None = None  # of that look
        self.start(0)

    def start(self, leader: int) -> None:
        """Afresh, from one hypothesis."""
        hypotheses, sensors = self.troubles.moves.shape
        self._x = np.zeros((hypotheses, 2 * sensors + 1))
        self._P = np.tile(np.diag(np.repeat([SLOW_SHARE, 1], [sensors, sensors + 1])), (hypotheses, 1, 1))
        self.is_fault: Mask = ~self.troubles.of(Trouble.HEALTHY, Trouble.BUSY, Trouble.DEVICE)
        self.odds: Reals = -self._costs(leader)
        self.odds[leader] = 0

    def _costs(self, leader: int) -> Reals:
        """Of each hypothesis that follows this one."""
        troubles = self.troubles
        if not self.is_fault[leader]:
            return troubles.costs
        is_other = (troubles.kinds != troubles.kinds[leader]) | troubles.is_ohmic
        return np.asarray(troubles.costs + REPAIR_COST * is_other)

    @property
    def is_far_off(self) -> Mask:
        """By sensor: whether no load explains its last residual. That is doubt enough until it reads again."""
        return np.asarray(np.abs(self._looked_at) > np.maximum(FAR_OFF * self._sd, self._least_far_off))

    @property
    def is_surprised(self) -> bool:
        """Whether a sensor is too far off for the estimate to be good, even while a rival is likelier than a fault."""
        return bool((np.abs(self._looked_at) > np.maximum(SURPRISING * self._sd, self._least_surprising)).any())

    def judge(
        self, clock: float, residuals: Mapping[int, Residual], prior: Prior, loads: Callable[[], KnownLoads]
    ) -> bool:
        """Take in the residuals that have just come. True if there was a look."""
        self._fresh.update(residuals)
        seconds = clock - self._last_look
        if not residuals or seconds < SOONEST_LOOK:
            return False
        has_moved = any(
            abs(each.volts - self._looked_at[k]) > MOVED_FAR * self._sd[k] for k, each in self._fresh.items()
        )
        if seconds < odds.LOOK_EVERY and not has_moved:
            return False
        self.predictions = self.troubles.predictions(prior, loads())
        self._begin()
        self._predict(seconds, self.predictions.hidden)
        self._look(clock, self.predictions, 1.0 if has_moved else odds.weight_after(seconds))
        self._fresh = {}
        self._last_look = clock
        return True

    def _begin(self) -> None:
        """Any hypothesis may have begun since the last look, with the leader's slow states."""
        leader = int(self.odds.argmax())
        entry = -self._costs(leader)
        for wire in range(N + 1):
            on_wire = np.where(self.troubles.is_ohmic & (self.troubles.wires == wire), self.odds, -np.inf)
            is_near = self.troubles.near(int(on_wire.argmax()))
            entry[is_near] = np.maximum(entry[is_near], on_wire.max() - WANDERING_COST)
        is_new = entry > self.odds
        self.odds = np.maximum(self.odds, entry)
        x = np.zeros(self._x.shape[1])
        P = np.eye(len(x))
        x[self._slow] = self._x[leader, self._slow]
        P[self._slow, self._slow] = self._P[leader, self._slow, self._slow]
        self._x[is_new] = x
        self._P[is_new] = P

    def _predict(self, seconds: float, hidden: Reals) -> None:
        # x = F x,  P = F P Fᵀ + Q
        kept = math.exp(-seconds / SLOW_LASTS)
        sd = np.sqrt(hidden.diagonal() + 1e-9)
        F = np.ones(self._x.shape[1])
        F[self._slow] = kept
        Q = DRIFT**2 * min(seconds / DAY, 1) * np.eye(len(F))
        Q[self._slow, self._slow] = (1 - kept**2) * SLOW_SHARE * hidden / np.outer(sd, sd)
        self._x *= F
        self._P = F[:, None] * self._P * F + Q

    def _look(self, clock: float, predictions: Predictions, weight: float) -> None:
        at = np.array(sorted(self._fresh))
        volts, sd, then = np.array([self._fresh[k] for k in at]).T
        whole = predictions.covariances[:, at[:, None], at]
        self._looked_at[at] = volts
        self._sd[at] = np.sqrt(whole[0].diagonal() + sd**2)

        # The loads have moved on since a sample was taken: 2 σ² (1 - exp(-age / τ)) counts as more noise.
        aged = -2 * np.expm1((then - clock) / DEPARTURE_LASTS) * whole.diagonal(axis1=1, axis2=2)
        R = whole - SLOW_SHARE * predictions.hidden[at[:, None], at] + (sd**2 + aged)[..., None] * np.eye(len(at))
        per_slow = np.broadcast_to(np.diag(np.sqrt(predictions.hidden.diagonal())), predictions.covariances.shape)
        H = np.concatenate([per_slow, predictions.steady], axis=2)[:, at]

        # e = y - mean - H x,  S = H P Hᵀ + R
        e = volts - predictions.means[:, at] - (H @ self._x[..., None])[..., 0]
        PH = self._P @ H.mT
        S = H @ PH + R
        precisions = np.linalg.inv(S)
        whitened = (precisions @ e[..., None])[..., 0]
        squares = np.abs(np.vecdot(whitened, e))
        likelihood = odds.log_likelihood(squares, np.linalg.slogdet(S).logabsdet, len(at))
        self.odds = odds.weighed(self.odds, np.maximum(weight * (likelihood - likelihood.max()), -MOST_EVIDENCE))

        # x = x + w P Hᵀ S⁻¹ e,  P = P - w P Hᵀ S⁻¹ H P
        w = weight * odds.robust_weight(squares, len(at))
        self._x += w[:, None] * (PH @ whitened[..., None])[..., 0]
        P = self._P - w[:, None, None] * PH @ precisions @ PH.mT
        self._P = (P + P.mT) / 2
        is_jump = self.troubles.of(Trouble.JUMP)
        self.is_fault[is_jump] = np.abs(self._jumps(predictions)).max(axis=1) > self._harmful_jump

    def _jumps(self, predictions: Predictions) -> Reals:
        """The offsets by each hypothesis of a jump."""
        is_jump = self.troubles.of(Trouble.JUMP)
        return np.asarray(predictions.steady[is_jump] @ self._x[is_jump, self._steady, None])[..., 0]

    def sure_jump(self) -> Jump | None:
        """Once it is returned, the offsets are taken to have been mended, and the test starts afresh."""
        is_jump = self.troubles.of(Trouble.JUMP)
        if self.predictions is None or odds.odds_for(self.odds, is_jump) < odds.SURE:
            return None
        chances = odds.chances(self.odds[is_jump])
        each = self._jumps(self.predictions)
        volts = chances @ each
        per_unknown = self.predictions.steady[is_jump]
        within = per_unknown @ self._P[is_jump, self._steady, self._steady] @ per_unknown.mT
        between = (chances * (each - volts).T) @ (each - volts)
        self._looked_at -= volts
        self.start(0)
        return Jump(volts, np.tensordot(chances, within, 1) + between)
