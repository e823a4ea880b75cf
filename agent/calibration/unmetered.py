"""What can be said of customers without a smart meter.

Their load is what the transformer measures and the smart meters do not. It also moves their neighbours' voltages, most
on their own phase. So the residuals y, of voltages and of the transformer's P, have the covariance

    Σ = noise + Σ over those customers of variance · h hᵀ

where h is what one watt there does to y. Each customer's phase and variance are chosen in turn to fit that best.
"""

from collections.abc import Sequence

import numpy as np

from agent.arrays import Reals

INTERVALS_PER_PATTERN_SAMPLE = 8
VARIANCES = np.geomspace(0.02, 50, 25)  # times what is usual for such a customer
VARIANCE_SD = 1.2  # of its log
ENERGY_SD = 0.45  # of a customer's mean load in these weeks, about its annual one
PATTERN_SWEEPS = 3
NEIGHBOURS = 3


def weigh_patterns(
    residuals: Reals, noise: Reals, patterns: Sequence[Reals], log_prior: Sequence[Reals]
) -> list[Reals]:
    """The log-likelihood of each customer's choices. A pattern is (y, choices): h times the usual spread.

    Changes are used, not the residuals themselves, since the sun and the time of day move all customers alike.
    """
    fit = _Fit(np.diff(residuals, axis=0) / np.sqrt(2), noise, patterns, log_prior)
    found = [np.zeros_like(prior) for prior in log_prior]
    for _ in range(PATTERN_SWEEPS):
        for k in range(len(patterns)):
            # Neighbours can pass for each other, so each choice is tried with the best answer of each neighbour.
            found[k] = np.max([fit.choose(k, other) for other in fit.neighbours(k)], axis=0)
    return found


class _Fit:
    def __init__(self, y: Reals, noise: Reals, patterns: Sequence[Reals], log_prior: Sequence[Reals]) -> None:
        self._S = y.T @ y / len(y)
        self._samples = len(y) / INTERVALS_PER_PATTERN_SAMPLE
        self._patterns = patterns
        self._log_prior = log_prior
        self._chosen = [pattern[:, prior.argmax()] for pattern, prior in zip(patterns, log_prior, strict=True)]
        self._precision = np.linalg.inv(noise + sum(np.outer(h, h) for h in self._chosen))
        places = np.array([(np.abs(pattern) / np.sqrt(noise.diagonal())[:, None]).sum(axis=1) for pattern in patterns])
        places /= np.linalg.norm(places, axis=1, keepdims=True)
        self._alike = places @ places.T - 2 * np.eye(len(places))

    def neighbours(self, k: int) -> Sequence[int | None]:
        return [other for other in np.argsort(-self._alike[k])[:NEIGHBOURS].tolist() if other != k] or [None]

    def choose(self, k: int, other: int | None) -> Reals:
        """Choose again for two customers. Returns the log-likelihood of the first one's choices."""
        precision = _updated(self._precision, self._chosen[k], -1)
        if other is not None:
            precision = _updated(precision, self._chosen[other], -1)
        gains, options = self._gains(precision, k)
        answers = []
        if other is not None:
            for choice, h in enumerate(options.T):
                their_gains, their_options = self._gains(_updated(precision, h, 1), other)
                log_odds = their_gains + self._log_prior[other]
                gains[choice] += log_odds.max()
                answers.append(their_options[:, log_odds.argmax()])
        best = int((gains + self._log_prior[k]).argmax())
        self._chosen[k] = options[:, best]
        self._precision = _updated(precision, self._chosen[k], 1)
        if other is not None:
            self._chosen[other] = answers[best]
            self._precision = _updated(self._precision, answers[best], 1)
        return np.asarray(gains - gains[best])

    def _gains(self, precision: Reals, k: int) -> tuple[Reals, Reals]:
        """For each choice of a customer that is not in Σ, what adding it gains at best, and its h times its spread."""
        pattern = self._patterns[k]
        weighted = precision @ pattern
        a = np.vecdot(pattern.T, weighted.T)[:, None]
        b = np.vecdot(weighted.T, (self._S @ weighted).T)[:, None]
        # Adding v h hᵀ to Σ gains ½ (v b / (1 + v a) - log(1 + v a)) for each sample.
        gain = self._samples / 2 * (VARIANCES * b / (1 + VARIANCES * a) - np.log1p(VARIANCES * a))
        gain -= 0.5 * (np.log(VARIANCES) / VARIANCE_SD) ** 2
        return gain.max(axis=1), pattern * np.sqrt(VARIANCES[gain.argmax(axis=1)])


def _updated(precision: Reals, h: Reals, sign: int) -> Reals:
    """The inverse of Σ ± h hᵀ."""
    weighted = precision @ h
    return precision - np.outer(weighted, sign * weighted / (1 + sign * h @ weighted))


def weigh_energy(unexplained: Reals, watts: Reals, probability: Reals, shown: Reals) -> Reals:
    """The log-likelihood of each customer's choices, from the mean watts that no meter explains on each phase.

    `shown` is (choices, phases). The others are taken as spread over their choices by their probabilities.
    """
    watts = watts * np.clip(unexplained.sum() / max(watts.sum(), 1), 0.3, 3)
    mean = watts[:, None] * probability @ shown
    variance = watts[:, None] ** 2 * probability @ shown**2 * (1 + ENERGY_SD**2) - mean**2
    gap = (unexplained - (mean.sum(axis=0) - mean))[:, None]
    spread = (variance.sum(axis=0) - variance + (0.1 * watts.mean()) ** 2 + (0.1 * unexplained) ** 2 + 1)[:, None]
    own = watts[:, None, None] * shown
    with_it = spread + (own * ENERGY_SD) ** 2
    return np.asarray(0.5 * (gap**2 / spread - (gap - own) ** 2 / with_it - np.log(with_it / spread)).sum(axis=2))
