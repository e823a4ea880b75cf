"""The augmented complex Kalman filter of Shafiei et al., equations 3 to 6.

The augmented covariance is [[Γ, C], [C*, Γ*]], with covariance Γ and pseudo-covariance C. Its lower half and the
conjugate half of the state follow from the upper halves, so only x and P = [Γ, C] are kept and updated.
"""

import numpy as np

from agent.arrays import Phasors, Reals


def upper_half(covariance: Phasors, pseudo_covariance: Phasors) -> Phasors:
    """Equation 3: [Γ, C]."""
    return np.concatenate([covariance, pseudo_covariance], axis=1, dtype=complex)


def independent(real_variance: Reals, imaginary_variance: Reals) -> Phasors:
    """[Γ, C] of variables whose real and imaginary parts are all uncorrelated."""
    return np.hstack([np.diag(real_variance + imaginary_variance), np.diag(real_variance - imaginary_variance)]) + 0j


def augment(half: Phasors) -> Phasors:
    """[A, B] to [[A, B], [B*, A*]]."""
    return np.vstack([half, np.roll(half, half.shape[1] // 2, axis=1).conj()])


class RealRows:
    """Real quantities Re(h·x). Each is widely linear: half of h·x and half of h*·x*."""

    def __init__(self, h: Phasors) -> None:
        self.h = h
        self.augmented = np.concatenate((h.conj(), h), axis=1).T / 2


class Transition:
    """A real, diagonal F, with what it does to P worked out once."""

    def __init__(self, diagonal: Reals) -> None:
        self.on_x = diagonal.astype(complex)
        self.on_P = np.outer(self.on_x, np.tile(diagonal, 2))


class Ackf:
    def __init__(self, x: Phasors, P: Phasors) -> None:
        """Equation 4."""
        self.x, self.P = x.astype(complex), P.astype(complex)
        size = len(x)
        row, column = np.indices((size, 2 * size))
        self._mirror = column % size * 2 * size + row + column // size * size

    def predict(self, Q: Phasors, F: Transition | None = None) -> None:
        """Equation 5, with F = I unless one is given."""
        if F is not None:
            self.x *= F.on_x
            self.P *= F.on_P
        self.P += Q

    def update(self, y: Phasors, H: Phasors, R: Phasors) -> None:
        """Equation 6 for complex measurements y = H₁x + H₂x* + n, with H = [H₁, H₂] and R = [Γ, C] of n."""
        Ha = augment(H)
        PH = self.P @ Ha.conj().T
        HP = augment(PH).conj().T
        G = np.linalg.solve((HP @ Ha.conj().T + augment(R)).T, PH.T).T  # [G₁₁, G₁₂]
        error = y - H @ np.concatenate((self.x, self.x.conj()))  # equation 14
        self.x += G @ np.concatenate((error, error.conj()))
        self.P -= G @ HP
        self._keep_hermitian()

    def project(self, rows: RealRows) -> tuple[Reals, Reals, Phasors]:
        """The mean and covariance of real quantities, and the covariance of x with them."""
        cross = self.P.dot(rows.augmented)
        return rows.h.dot(self.x).real, rows.h.dot(cross).real, cross

    def update_real(self, error: Reals, S: Reals, cross: Phasors) -> None:
        """Equation 6 for real measurements, such as magnitudes, given their `project`ion.

        Such a measurement is its own conjugate, so it needs one row of the augmented model and not two.
        S is the covariance of the error, with the measurement noise added.
        """
        G = cross.dot(np.linalg.inv(S))
        self.x += G.dot(error)
        self.P -= G.dot(np.concatenate((cross.conj(), cross)).T)
        self._keep_hermitian()

    def _keep_hermitian(self) -> None:
        """Rounding would otherwise build up: average Γ with Γᴴ and C with Cᵀ."""
        mirrored = self.P.take(self._mirror)
        covariance = mirrored[:, : len(self.x)]
        np.conjugate(covariance, out=covariance)
        self.P += mirrored
        self.P *= 0.5
