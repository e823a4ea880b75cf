"""The augmented complex Kalman filter of Shafiei et al., equations 2 to 6.

An augmented vector is [x; x*], and its covariance is [[Γ, C], [C*, Γ*]], with the ordinary covariance Γ and the
pseudo-covariance C. A real variable is its own conjugate, so it is not repeated. Every x, y, F, H, P, Q and R of the
filter is augmented.
"""

import numpy as np

from agent.arrays import Phasors, Reals

TIDY_EVERY = 30  # updates
Innovation = tuple[Phasors, Phasors, Phasors]  # e = y - H x, the inverse of its covariance S, and the gain G


class Augmented:
    """The layout of an augmented vector: some phasors, some real variables, and the phasors' conjugates."""

    def __init__(self, phasors: int, reals: int = 0) -> None:
        self.variables, self.size = phasors + reals, 2 * phasors + reals
        self._phasors, self._reals = slice(phasors), slice(phasors, self.variables)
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

    def independent(self, real_variance: Reals, imaginary_variance: Reals | float = 0.0) -> Phasors:
        """Equation 3 where all real and imaginary parts are uncorrelated. There may be a leading axis of steps."""
        own, whole = np.arange(self.variables), np.zeros((*real_variance.shape[:-1], self.size, self.size), complex)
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
        self.H, self.adjoint = H, H.conj().T


class Decay:
    """A real, diagonal F, with what it does to P worked out once."""

    def __init__(self, diagonal: Phasors) -> None:
        self.on_x, self.on_P = diagonal, diagonal[:, None] * diagonal


class Mixture:
    """A weighted sum of covariances, whose weights change now and then."""

    def __init__(self, parts: Phasors) -> None:
        _, *self._shape = parts.shape
        self._parts, self._weights = parts.reshape(len(parts), -1).view(float), tuple[float, ...]()

    def at(self, weights: tuple[float, ...]) -> Phasors:
        if weights != self._weights:
            self._weights = weights
            self._sum: Phasors = np.array(weights).dot(self._parts).view(complex).reshape(self._shape)
        return self._sum


class Ackf:
    def __init__(self, layout: Augmented, x: Phasors, P: Phasors) -> None:
        """Equation 4."""
        self.layout, self.x, self.P = layout, x.astype(complex), P.astype(complex)
        self._updates = 0

    @property
    def states(self) -> Phasors:
        """x without the conjugates."""
        return self.x[: self.layout.variables]

    def predict(self, Q: Phasors, F: Decay | None = None) -> None:
        """Equation 5, with F = I unless one is given."""
        # x = F x,  P = F P Fᴴ + Q
        if F is not None:
            self.x *= F.on_x
            self.P *= F.on_P
        self.P += Q

    def transform(self, F: Phasors) -> None:
        """Equation 5 for any F, without noise."""
        self.x, self.P = F @ self.x, F @ self.P @ F.conj().T

    def update(self, y: Phasors, rows: Rows, R: Phasors) -> Innovation:
        """Equation 6."""
        # G = P Hᴴ (H P Hᴴ + R)⁻¹
        PH = self.P.dot(rows.adjoint)
        precision = np.linalg.inv(rows.H.dot(PH) + R)
        G = PH.dot(precision)
        # x = x + G (y - H x), whose first rows are the paper's x + G₁₁ e + G₁₂ e*
        error = y - rows.H.dot(self.x)
        self.x += G.dot(error)
        # P = (I - G H) P
        self.P -= G.dot(PH.conj().T)
        self._updates += 1
        if self._updates % TIDY_EVERY == 0:
            self._tidy()
        return error, precision, G

    def project(self, real: Rows) -> tuple[Reals, Reals]:
        """The mean H x and covariance H P Hᴴ of real quantities."""
        return real.H.dot(self.x).real, real.H.dot(self.P).dot(real.adjoint).real

    def _tidy(self) -> None:
        """Rounding would otherwise build up: make P Hermitian again, and each conjugate exact."""
        mirror, P = self.layout.mirror, self.P + self.P.conj().T
        self.x, self.P = (self.x + self.x[mirror].conj()) / 2, (P + P[mirror[:, None], mirror].conj()) / 4
