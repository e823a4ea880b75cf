"""The one test. Every fault is a hypothesis that predicts the measurements, and so is a healthy network.

Each hypothesis has log-odds against the leader, which is the likeliest one so far. At each look:

    1. start    odds = max(odds, -cost)         any of them may have begun just now, which is rare
    2. weigh    odds += weight · log p(e)       e is its innovation: what is measured, less what it predicts

That is Viterbi's recursion for a hidden Markov model, and for two hypotheses it is Page's CUSUM. A cost is the negative
log of a chance. A repair has one too, so a fault is never taken back without evidence.

p is Student's t. Loads have heavy tails, so one look proves only so much, however far off it is.
"""

import math

import numpy as np

from agent.arrays import Mask, Reals

DEGREES = 5.0  # of freedom. Ten gave the same results on the published streets.
SURE = math.log(100)  # the log-odds from which a fault is named
POSSIBLE = -math.log(2)  # and from which it is in doubt: one chance in three
NEGLIGIBLE = 0.01  # a chance under this is left out of a mixture
LOOK_EVERY = 600.0  # seconds: about as long as an appliance runs
INDEPENDENT_AFTER = 900.0  # seconds; looks that are closer together count for less


def weight_after(seconds: float) -> float:
    """Of a look that comes so long after the one before."""
    return min(seconds / INDEPENDENT_AFTER, 1.0)


def log_likelihood(squares: Reals, log_determinant: Reals, measurements: int) -> Reals:
    """Of innovations e with the covariance S, less a constant. It takes eᵀ S⁻¹ e and log |S|."""
    return np.asarray(-0.5 * log_determinant - 0.5 * (DEGREES + measurements) * np.log1p(squares / DEGREES))


def robust_weight(squares: Reals, measurements: int) -> Reals:
    """How much a Kalman update counts under Student's t."""
    return np.asarray(np.minimum((DEGREES + measurements) / (DEGREES + squares), 1))


def weighed(odds: Reals, evidence: Reals) -> Reals:
    """The leader has zero again."""
    total = odds + evidence
    return np.asarray(total - total.max())


def odds_for(odds: Reals, chosen: Mask) -> float:
    """The log-odds that one of the chosen hypotheses holds, against all the others."""
    return float(np.logaddexp.reduce(odds[chosen]) - np.logaddexp.reduce(odds[~chosen]))


def chances(odds: Reals) -> Reals:
    """They add up to one."""
    weights = np.exp(odds - odds.max())
    return np.asarray(weights / weights.sum())
