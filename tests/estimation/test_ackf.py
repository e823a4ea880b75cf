import numpy as np
import pytest

from agent.estimation.ackf import Ackf, RealRows, Transition, augment


def to_complex(real_covariance):
    """[Γ, C] of x = a + jb, from the covariance of [a; b]."""
    size = len(real_covariance) // 2
    T = np.hstack([np.eye(size), 1j * np.eye(size)])
    return np.hstack([T @ real_covariance @ T.conj().T, T @ real_covariance @ T.T])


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
    ackf = Ackf(x[:n] + 1j * x[n:], to_complex(P))
    for step in range(12):
        Q, R, decay = covariance(random, 2 * n), covariance(random, 2 * m), random.uniform(0, 1, n) ** (step % 2)
        assert np.abs(to_complex(Q)[:, n:]).max() > 1e-3
        ackf.predict(to_complex(Q), Transition(decay) if step % 2 else None)
        F = np.diag(np.tile(decay, 2))
        x, P = F @ x, F @ P @ F.T + Q

        A, B, y = phasors(random, m, n), phasors(random, m, n), phasors(random, m)
        ackf.update(y, np.hstack([A, B]), to_complex(R))
        H = np.block([[(A + B).real, (B - A).imag], [(A + B).imag, (A - B).real]])
        x, P = real_update(x, P, np.concatenate([y.real, y.imag]), H, R)

        predicted, S, cross = ackf.project(RealRows(A))
        ackf.update_real(y.real - predicted, S + R[:m, :m], cross)
        x, P = real_update(x, P, y.real, np.hstack([A.real, -A.imag]), R[:m, :m])

        np.testing.assert_allclose(ackf.x, x[:n] + 1j * x[n:], atol=1e-7)
        np.testing.assert_allclose(ackf.P, to_complex(P), atol=1e-7)


def test_it_stays_hermitian_and_positive_over_a_million_steps():
    random = np.random.default_rng(0)
    Q, R = to_complex(covariance(random, 6) * 1e-3), to_complex(covariance(random, 2) * 1e-6)
    H, rows = np.hstack([phasors(random, 1, 3), np.zeros((1, 3))]), RealRows(phasors(random, 1, 3))
    ackf = Ackf(np.zeros(3, complex), to_complex(np.eye(6)))  # some states are never observed, and grow without bound
    y = phasors(random, 1)
    for step in range(1_000_000):
        ackf.predict(Q)
        if step % 10 == 0:
            ackf.update(y, H, R)
        else:
            predicted, S, cross = ackf.project(rows)
            ackf.update_real(-predicted, S + 1e-6, cross)
    whole = augment(ackf.P)
    np.testing.assert_array_equal(whole, whole.conj().T)
    assert np.linalg.eigvalsh(whole).min() > 0
    assert np.isfinite(ackf.x).all()
