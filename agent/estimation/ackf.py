"""The augmented complex Kalman filter of Shafiei et al., equations 2 to 6.

An augmented vector is [x; x*], and an augmented matrix is [[A, B], [B*, A*]]. For a covariance, A is the ordinary
covariance Γ and B the pseudo-covariance C. Every x, y, F, H, P, Q and R here is augmented.
"""

from collections.abc import Sequence

import numpy as np

from agent.arrays import Phasors, Reals

TIDY_EVERY = 30  # updates


def augment(A: Phasors, B: Phasors | None = None) -> Phasors:
    """Equations 2 and 3: [[A, B], [B*, A*]]. Without B it is strictly linear, or proper."""
    *steps, rows, columns = A.shape
    whole = np.zeros((*steps, 2 * rows, 2 * columns), complex)
    whole[..., :rows, :columns], whole[..., rows:, columns:] = A, A.conj()
    if B is not None:
        whole[..., :rows, columns:], whole[..., rows:, :columns] = B, B.conj()
    return whole


def with_conjugate(x: Phasors) -> Phasors:
    """[x; x*], of a vector or of each column of a matrix."""
    return np.concatenate((x, x.conj()), dtype=complex)


def improper(directions: Phasors, covariance: Reals) -> Phasors:
    """The covariance of the phasors directions · u, where u is real and has that covariance."""
    both = with_conjugate(directions)
    return both @ covariance @ both.conj().T


def independent(real_variance: Reals, imaginary_variance: Reals) -> Phasors:
    """The covariance of variables whose real and imaginary parts are all uncorrelated."""
    each = np.eye(real_variance.shape[-1])
    return augment(
        each * (real_variance + imaginary_variance)[..., None], each * (real_variance - imaginary_variance)[..., None]
    )


def real_rows(h: Phasors) -> Phasors:
    """H of real quantities Re(h·x), such as magnitudes. Each is widely linear: half of h·x and half of h*·x*.

    Such a quantity is its own conjugate, so it needs one row of the augmented model and not two.
    """
    return np.concatenate((h, h.conj()), axis=1, dtype=complex) / 2


class Rows:
    """H, with Hᴴ worked out once."""

    def __init__(self, H: Phasors) -> None:
        self.H, self.adjoint = H, H.conj().T


class RealRows(Rows):
    """The `real_rows` of h."""

    def __init__(self, h: Phasors) -> None:
        super().__init__(real_rows(h))
        self.h = h.astype(complex)


class Decay:
    """A real, diagonal F, with what it does to P worked out once."""

    def __init__(self, diagonal: Reals) -> None:
        self.on_x = with_conjugate(diagonal)
        self.on_P = np.outer(self.on_x, self.on_x)


class Mixture:
    """Covariances that are mixed anew at each step."""

    def __init__(self, parts: Sequence[Phasors]) -> None:
        self._shape = parts[0].shape
        self._parts = np.array(parts, complex).reshape(len(parts), -1).view(float)

    def at(self, weights: Sequence[float]) -> Phasors:
        mixed: Phasors = np.array(weights).dot(self._parts).view(complex).reshape(self._shape)
        return mixed


class Ackf:
    def __init__(self, x: Phasors, P: Phasors) -> None:
        """Equation 4."""
        self.x, self.P = x.astype(complex), P.astype(complex)
        self._updates = 0

    @property
    def states(self) -> Phasors:
        """x without its conjugate half."""
        return self.x[: len(self.x) // 2]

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

    def update(self, y: Phasors, rows: Rows, R: Phasors) -> None:
        """Equation 6."""
        # G = P Hᴴ (H P Hᴴ + R)⁻¹
        PH = self.P.dot(rows.adjoint)
        G = PH.dot(np.linalg.inv(rows.H.dot(PH) + R))
        # x = x + G (y - H x), whose upper half is the paper's x + G₁₁ e + G₁₂ e*
        self.x += G.dot(y - rows.H.dot(self.x))
        # P = (I - G H) P
        self.P -= G.dot(PH.conj().T)
        self._updates += 1
        if self._updates % TIDY_EVERY == 0:
            self.tidy()

    def project(self, real: RealRows) -> tuple[Reals, Reals]:
        """The mean H x and covariance H P Hᴴ of real quantities."""
        upper = self.P[: len(self.x) // 2]  # the lower half would only add the conjugate
        return real.H.dot(self.x).real, real.h.dot(upper.dot(real.adjoint)).real

    def tidy(self) -> None:
        """Rounding would otherwise build up: make P Hermitian again, and each lower half the conjugate of its upper."""
        upper, lower = slice(len(self.x) // 2), slice(len(self.x) // 2, None)
        P = (self.P + self.P.conj().T) / 2
        self.x = with_conjugate((self.x[upper] + self.x[lower].conj()) / 2)
        self.P = augment(P[upper, upper] + P[lower, lower].conj(), P[upper, lower] + P[lower, upper].conj()) / 2
