import numpy as np
import pytest

from agent.estimation import ackf
from agent.estimation.ackf import Augmented, Belief, Decay, Rows
from agent.estimation.learned.filter import TIDY_EVERY
from tests.support import LONG


def to_augmented(phasors, reals=0):
    """T, which takes [a; b; r] to [a + jb; r; a - jb]."""
    one = np.eye(phasors)
    rest = np.zeros((phasors, reals))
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


def updated(belief, y, rows, R):
    belief, _ = ackf.update(belief.x, y, rows, ackf.kalman_gain(belief.P, rows, R))
    return belief


@pytest.mark.parametrize("seed", range(25))
def test_it_equals_a_real_kalman_filter_of_twice_the_size_under_improper_noise(seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 7, 2)  # phasors among the states, and among the measurements
    r = seed % 3  # real states
    layout = Augmented(n, reals=r)
    T = to_augmented(n, r)
    size = 2 * n + r
    x = random.normal(size=size)
    P = covariance(random, size)
    belief = Belief(T @ x, to_complex(P, r))
    for step in range(20):
        Q = covariance(random, size)
        R = covariance(random, 2 * m)
        decay = random.uniform(0, 1, n + r) ** (step % 2)
        assert np.abs(to_complex(Q, r)[:n, n + r :]).max() > 1e-3
        np.testing.assert_allclose(layout.covariance(T[: n + r], Q), to_complex(Q, r), atol=1e-9)
        belief = ackf.predict(belief, to_complex(Q, r), Decay(layout.of(decay)))
        F = np.diag(np.concatenate([decay[:n], decay]))
        x = F @ x
        P = F @ P @ F.T + Q

        h = phasors(random, m, n + r)
        y = phasors(random, m)
        H = h @ T[: n + r]
        belief = updated(belief, Augmented(m).of(y), Rows(layout.rows(h)), to_complex(R))
        x, P = real_update(x, P, np.concatenate([y.real, y.imag]), np.vstack([H.real, H.imag]), R)

        h = phasors(random, m, n + r)
        H = (h @ T[: n + r]).real
        rows = Rows(layout.real_rows(h))
        expected, S = ackf.expect(belief, rows)
        np.testing.assert_allclose(expected, H @ x, atol=1e-7)
        np.testing.assert_allclose(S, H @ P @ H.T, atol=1e-6)
        belief = updated(belief, y.real, rows, R[:m, :m])
        x, P = real_update(x, P, y.real, H, R[:m, :m])

        np.testing.assert_allclose(belief.x, T @ x, atol=1e-7)
        np.testing.assert_allclose(belief.P, to_complex(P, r), atol=1e-7)
        real_variance, imaginary_variance = random.uniform(1, 9, (2, m))
        independent = Augmented(m).independent(real_variance, imaginary_variance=imaginary_variance)
        np.testing.assert_allclose(independent, to_complex(np.diag([*real_variance, *imaginary_variance])))


def test_an_update_lets_no_rounding_error_grow():
    """Every state is measured well, and P starts a trace off Hermitian. Nothing tidies it."""
    random = np.random.default_rng(0)
    layout = Augmented(2)
    rows = Rows(layout.rows(np.eye(2)))
    Q = to_complex(covariance(random, 4))
    belief = Belief(np.zeros(4, complex), Q + 1e-12 * phasors(random, 4, 4))
    for _ in range(100):
        belief = ackf.predict(belief, Q, Decay(np.ones(4)))
        belief = updated(belief, np.zeros(4), rows, 1e-4 * np.eye(4))
    np.testing.assert_allclose(belief.P, belief.P.conj().T, atol=1e-12)


@pytest.mark.long
def test_it_stays_hermitian_and_positive_over_a_million_steps():
    random = np.random.default_rng(0)
    layout = Augmented(3)
    Q = to_complex(covariance(random, 6) * 1e-3)
    R = to_complex(covariance(random, 2) * 1e-6)
    F = Decay(np.ones(6))
    H = Rows(layout.rows(phasors(random, 1, 3)))
    rows = Rows(layout.real_rows(phasors(random, 1, 3)))
    belief = Belief(np.zeros(6), to_complex(np.eye(6)))  # some states are never observed, and grow without bound
    y = Augmented(1).of(phasors(random, 1))
    for step in range(1, 1 + (1_000_200 if LONG else 100_200)):
        belief = ackf.predict(belief, Q, F)
        if step % 10 == 0:
            belief = updated(belief, y, H, R)
        else:
            belief = updated(belief, np.zeros(1), rows, np.full((1, 1), 1e-6))
        if step % TIDY_EVERY == 0:
            belief = ackf.tidy(belief, layout)
    np.testing.assert_array_equal(belief.P, belief.P.conj().T)
    np.testing.assert_array_equal(belief.P, belief.P[np.ix_(layout.mirror, layout.mirror)].conj())
    assert np.linalg.eigvalsh(belief.P).min() > 0
    assert np.isfinite(belief.x).all()
