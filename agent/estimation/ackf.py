"""The augmented complex Kalman filter of Shafiei et al., equations 2 to 6.

An augmented vector is [x; x*], and its covariance is [[Γ, C], [C*, Γ*]], with the ordinary covariance Γ and the
pseudo-covariance C. A real variable is its own conjugate, so it is not repeated. Every x, y, F, H, P, Q and R of the
filter is augmented.

No function here changes its arguments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals


class Augmented:
    """The layout of an augmented vector: some phasors, some real variables, and the phasors' conjugates."""

    def __init__(self, phasors: int, *, reals: int = 0) -> None:
        self.variables = phasors + reals
        self.size = 2 * phasors + reals
        self._phasors = slice(phasors)
        self._reals = slice(phasors, self.variables)
        places = np.arange(self.size)
        #: Where each element's conjugate lies.
        self.mirror = np.concatenate([places[self.variables :], places[self._reals], places[self._phasors]])

    def of(self, x: Phasors) -> Phasors:
        """Equation 2, for a vector or for each column of a matrix."""
        return np.concatenate((x, x[self._phasors].conj()), dtype=complex)

    def covariance(self, directions: Phasors, covariance: Reals) -> Phasors:
        """Equation 3 for the variables directions · u, where u is real and has that covariance."""
        both = self.of(directions)
        return both @ covariance @ both.conj().T

    def independent(self, real_variance: Reals, *, imaginary_variance: Reals | float = 0.0) -> Phasors:
        """Equation 3 where all real and imaginary parts are uncorrelated. There may be leading axes."""
        whole = np.zeros((*real_variance.shape[:-1], self.size, self.size), complex)
        own = np.arange(self.variables)
        other = self.mirror[own]
        whole[..., own, other] = whole[..., other, own] = real_variance - imaginary_variance
        whole[..., own, own] = whole[..., other, other] = real_variance + imaginary_variance
        return whole

    def rows(self, h: Phasors) -> Phasors:
        """H of complex quantities h·x, and of their conjugates."""
        upper = self._padded(h)
        return np.concatenate((upper, upper[:, self.mirror].conj()))

    def real_rows(self, h: Phasors) -> Phasors:
        """H of real quantities Re(h·x), such as magnitudes. Each is widely linear: half of h·x and half of h*·x*."""
        upper = self._padded(h)
        return (upper + upper[:, self.mirror].conj()) / 2

    def _padded(self, h: Phasors) -> Phasors:
        return np.concatenate((h, np.zeros((len(h), self.size - self.variables))), axis=1, dtype=complex)


class Rows:
    """H, with Hᴴ worked out once."""

    def __init__(self, H: Phasors) -> None:
        self.H = H
        self.adjoint = H.conj().T


class Decay:
    """A real, diagonal F, with what it does to P worked out once."""

    def __init__(self, diagonal: Phasors) -> None:
        self.on_x = diagonal
        self.on_P = diagonal[:, None] * diagonal
        self.renewed = 1 - self.on_P  # the share of a steady covariance that is new after the step


class Mixture:
    """Covariances that are summed with weights which change."""

    def __init__(self, parts: Phasors) -> None:
        self._shape = parts.shape[1:]
        self._parts = parts.reshape(len(parts), -1).view(float)

    def at(self, weights: list[float]) -> Phasors:
        total: Phasors = np.array(weights).dot(self._parts).view(complex)
        return total.reshape(self._shape)


class Belief(NamedTuple):
    """The states, and the covariance of their errors."""

    x: Phasors
    P: Phasors


class Gain(NamedTuple):
    """The part of equation 6 that does not depend on what is measured."""

    G: Phasors
    precision: Phasors  # the inverse of the innovation's covariance
    P: Phasors  # after the update


class Bounds(NamedTuple):
    """Of a real quantity h x."""

    row: Phasors
    lowest: float
    highest: float


class Renewal(NamedTuple):
    """Some real states become `rows` times some others, plus independent noise."""

    renewed: slice
    sources: slice
    rows: Phasors
    variances: Sequence[float]


def predict(belief: Belief, Q: Phasors, F: Decay) -> Belief:
    """Equation 5."""
    # x = F x,  P = F P Fᴴ + Q
    return Belief(F.on_x * belief.x, F.on_P * belief.P + Q)


def transform(belief: Belief, F: Phasors) -> Belief:
    """Equation 5 for any F, without noise."""
    return Belief(F @ belief.x, F @ belief.P @ F.conj().T)


def renew(belief: Belief, renewal: Renewal) -> Belief:
    """Equation 5 for an F that is the identity but for those rows."""
    renewed, sources, rows, variances = renewal
    x = belief.x.copy()
    P = belief.P.copy()
    x[renewed] = rows.dot(x[sources])
    P[renewed] = rows.dot(P[sources])
    P[:, renewed] = P[:, sources].dot(rows.T)
    for k, variance in enumerate(variances, renewed.start):
        P[k, k] += variance
    return Belief(x, P)


def kalman_gain(P: Phasors, rows: Rows, R: Phasors) -> Gain:
    # G = P Hᴴ (H P Hᴴ + R)⁻¹
    PH = P.dot(rows.adjoint)
    precision = np.linalg.inv(rows.H.dot(PH) + R)
    G = PH.dot(precision)
    # P = (I - G H) P. Taking (P Hᴴ)ᴴ for H P would save a product, but would double P's rounding error at each update.
    return Gain(G, precision, P - G.dot(rows.H.dot(P)))


def update(x: Phasors, y: Phasors, rows: Rows, gain: Gain) -> tuple[Belief, Phasors]:
    """Equation 6. It also returns the innovation."""
    # x = x + G (y - H x), whose first rows are the paper's x + G₁₁ e + G₁₂ e*
    innovation = y - rows.H.dot(x)
    return Belief(x + gain.G.dot(innovation), gain.P), innovation


def within(belief: Belief, bounds: Bounds) -> Belief:
    """Bring a real quantity h x back inside its bounds. The states move as if the bound had been measured."""
    x, P = belief
    row, lowest, highest = bounds
    value = row.dot(x).real
    if lowest <= value <= highest:
        return belief
    # x = x + P hᴴ (h P hᴴ)⁻¹ (bound - h x)
    Ph = P.dot(row.conj())
    return Belief(x + Ph * ((min(max(value, lowest), highest) - value) / row.dot(Ph).real), P)


def expect(belief: Belief, real: Rows) -> tuple[Reals, Reals]:
    """The mean H x and the covariance H P Hᴴ of real quantities. The belief may have a leading axis of steps."""
    mean = belief.x.dot(real.H.T).real
    covariance = (real.H @ belief.P @ real.adjoint).real
    return mean, covariance.copy()  # a real part lies scattered in memory, which slows every product with it


def tidy(belief: Belief, layout: Augmented) -> Belief:
    """Rounding would otherwise build up: make P Hermitian again, and each conjugate exact."""
    mirror = layout.mirror
    x = (belief.x + belief.x[mirror].conj()) / 2
    P = (belief.P + belief.P.conj().T) / 2
    return Belief(x, (P + P[mirror[:, None], mirror].conj()) / 2)
