import numpy as np
import pytest

from agent.estimation.ackf import Ackf, Decay, RealRows, Rows, augment, with_conjugate


def to_complex(real_covariance):
    """[[Γ, C], [C*, Γ*]] of x = a + jb, from the covariance of [a; b]."""
    size = len(real_covariance) // 2
    T = np.hstack([np.eye(size), 1j * np.eye(size)])
    return augment(T @ real_covariance @ T.conj().T, T @ real_covariance @ T.T)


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
    n, m = random.integers(1, 7, 2)
    x, P = random.normal(size=2 * n), covariance(random, 2 * n)
    ackf = Ackf(with_conjugate(x[:n] + 1j * x[n:]), to_complex(P))
    for step in range(12):
        Q, R, decay = covariance(random, 2 * n), covariance(random, 2 * m), random.uniform(0, 1, n) ** (step % 2)
        assert np.abs(to_complex(Q)[:n, n:]).max() > 1e-3
        ackf.predict(to_complex(Q), Decay(decay) if step % 2 else None)
        F = np.diag(np.tile(decay, 2))
        x, P = F @ x, F @ P @ F.T + Q

        A, B, y = phasors(random, m, n), phasors(random, m, n), phasors(random, m)
        ackf.update(with_conjugate(y), Rows(augment(A, B)), to_complex(R))
        H = np.block([[(A + B).real, (B - A).imag], [(A + B).imag, (A - B).real]])
        x, P = real_update(x, P, np.concatenate([y.real, y.imag]), H, R)

        predicted, S = ackf.project(RealRows(A))
        H = np.hstack([A.real, -A.imag])
        np.testing.assert_allclose(predicted, H @ x, atol=1e-7)
        np.testing.assert_allclose(S, H @ P @ H.T, atol=1e-6)
        ackf.update(y.real, RealRows(A), R[:m, :m])
        x, P = real_update(x, P, y.real, H, R[:m, :m])

        np.testing.assert_allclose(ackf.states, x[:n] + 1j * x[n:], atol=1e-7)
        np.testing.assert_allclose(ackf.P, to_complex(P), atol=1e-7)


def test_it_stays_hermitian_and_positive_over_a_million_steps():
    random = np.random.default_rng(0)
    Q, R = to_complex(covariance(random, 6) * 1e-3), to_complex(covariance(random, 2) * 1e-6)
    H, rows = Rows(augment(phasors(random, 1, 3))), RealRows(phasors(random, 1, 3))
    ackf = Ackf(np.zeros(6), to_complex(np.eye(6)))  # some states are never observed, and grow without bound
    y = with_conjugate(phasors(random, 1))
    for step in range(1_000_000):
        ackf.predict(Q)
        if step % 10 == 0:
            ackf.update(y, H, R)
        else:
            ackf.update(np.zeros(1), rows, np.full((1, 1), 1e-6))
    np.testing.assert_allclose(ackf.P, ackf.P.conj().T, atol=1e-12 * np.abs(ackf.P).max())
    np.testing.assert_allclose(ackf.P, augment(ackf.P[:3, :3], ackf.P[:3, 3:]), atol=1e-12 * np.abs(ackf.P).max())
    assert np.linalg.eigvalsh(ackf.P).min() > 0
    assert np.isfinite(ackf.x).all()
