import numpy as np
import pytest

from agent.estimation.ackf import Ackf, Augmented, Decay, Rows
from tests.support import LONG


def to_augmented(phasors, reals=0):
    """T, which takes [a; b; r] to [a + jb; r; a - jb]."""
    one, rest = np.eye(phasors), np.zeros((phasors, reals))
    return np.block([[one, 1j * one, rest], [rest.T, rest.T, np.eye(reals)], [one, -1j * one, rest]])


def to_complex(real_covariance, reals=0):
    T = to_augmented((len(real_covariance) - reals) // 2, reals)
    return T @ real_covariance @ T.conj().T


def covariance(random, size):
    root = random.normal(size=(size, size)) * random.lognormal(size=size)
    return root @ root.T + 0.01 * np.eye(size)


def phasors(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def real_update(x, P, y, H, R):
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + K @ (y - H @ x), P - K @ H @ P


@pytest.mark.parametrize("seed", range(25))
def test_it_equals_a_real_kalman_filter_of_twice_the_size_under_improper_noise(seed):
    random = np.random.default_rng(seed)
    (n, m), r = random.integers(1, 7, 2), seed % 3  # phasors among the states and the measurements; real states
    layout, T, size = Augmented(n, r), to_augmented(n, r), 2 * n + r
    x, P = random.normal(size=size), covariance(random, size)
    ackf = Ackf(layout, T @ x, to_complex(P, r))
    for step in range(20):
        Q, R, decay = covariance(random, size), covariance(random, 2 * m), random.uniform(0, 1, n + r) ** (step % 2)
        assert np.abs(to_complex(Q, r)[:n, n + r :]).max() > 1e-3
        np.testing.assert_allclose(layout.covariance(T[: n + r], Q), to_complex(Q, r), atol=1e-9)
        ackf.predict(to_complex(Q, r), Decay(layout.of(decay)) if step % 2 else None)
        F = np.diag(np.concatenate([decay[:n], decay]))
        x, P = F @ x, F @ P @ F.T + Q

        h, y = phasors(random, m, n + r), phasors(random, m)
        H = h @ T[: n + r]
        ackf.update(Augmented(m).of(y), Rows(layout.rows(h)), to_complex(R))
        x, P = real_update(x, P, np.concatenate([y.real, y.imag]), np.vstack([H.real, H.imag]), R)

        h, real_variance, imaginary_variance = phasors(random, m, n + r), *random.uniform(1, 9, (2, m))
        H, rows = (h @ T[: n + r]).real, Rows(layout.real_rows(h))
        predicted, S = ackf.project(rows)
        np.testing.assert_allclose(predicted, H @ x, atol=1e-7)
        np.testing.assert_allclose(S, H @ P @ H.T, atol=1e-6)
        ackf.update(y.real, rows, R[:m, :m])
        x, P = real_update(x, P, y.real, H, R[:m, :m])

        np.testing.assert_allclose(ackf.x, T @ x, atol=1e-7)
        np.testing.assert_allclose(ackf.P, to_complex(P, r), atol=1e-7)
        uncorrelated = to_complex(np.diag([*real_variance, *imaginary_variance]))
        np.testing.assert_allclose(Augmented(m).independent(real_variance, imaginary_variance), uncorrelated)


@pytest.mark.long
def test_it_stays_hermitian_and_positive_over_a_million_steps():
    random, layout = np.random.default_rng(0), Augmented(3)
    Q, R = to_complex(covariance(random, 6) * 1e-3), to_complex(covariance(random, 2) * 1e-6)
    H, rows = Rows(layout.rows(phasors(random, 1, 3))), Rows(layout.real_rows(phasors(random, 1, 3)))
    ackf = Ackf(layout, np.zeros(6), to_complex(np.eye(6)))  # some states are never observed, and grow without bound
    y = Augmented(1).of(phasors(random, 1))
    for step in range(1_000_020 if LONG else 100_020):
        ackf.predict(Q)
        if step % 10 == 0:
            ackf.update(y, H, R)
        else:
            ackf.update(np.zeros(1), rows, np.full((1, 1), 1e-6))
    np.testing.assert_array_equal(ackf.P, ackf.P.conj().T)
    np.testing.assert_array_equal(ackf.P, ackf.P[np.ix_(layout.mirror, layout.mirror)].conj())
    assert np.linalg.eigvalsh(ackf.P).min() > 0
    assert np.isfinite(ackf.x).all()
