"""What a smart meter's own data says about its phase and its clock, and whether it belongs here at all.

Power: a change in a customer's power shows on its phase of the transformer's meter,

    ΔP of a phase = Σ ΔP of its metered customers + noise

The noise is the unmetered customers. It comes in bursts, so it is taken as Student's t.

Voltage: for each phase that a meter could be on, its drop from the busbar is regressed on the modelled drop, its own
power and a constant. So wrong impedances and the meter's gain do no harm. The best fit is the likeliest phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Mask, Reals
from agent.calibration.data import changes, shifted

DEGREES_OF_FREEDOM = 3  # of Student's t
TRUST = 0.4  # of the log-likelihood: changes in a row are not independent, and neighbours' habits are alike
CONVINCING_POWER = 15.0  # log-odds for a wrong clock, or for a meter from elsewhere
POWER_SWEEPS = 4

INTERVALS_PER_VOLTAGE_SAMPLE = 6  # residuals last a few intervals
CONVINCING_VOLTAGE = 10.0  # log-odds for a wrong clock
LEAST_EXPLAINED = 0.25  # of the variance of a meter's changes; one on this transformer has more
LARGEST_RESOLUTION = 2  # volts between the values that a coarse meter can give


@dataclass(frozen=True)
class PowerEvidence:
    """By customer."""

    log_likelihood: Reals  # (customers, EVERY_PHASE)
    lag: list[int]  # intervals by which the meter's clock is ahead
    foreign: Mask
    metered: Reals  # (intervals, phases): the meters' changes, on the phases that fit best
    total: Reals  # the transformer's


def weigh_power(
    active: Reals, total: Reals, expected: Reals, shown: Reals, movable: Mask, lags: Sequence[int]
) -> PowerEvidence:
    """`expected` has each customer's share on every phase, by the records. `shown` takes that to the transformer."""
    known = np.isfinite(np.diff(total, axis=0)).all(axis=1)
    X = changes(active)[known]
    Y = changes(total)[known]
    metered = np.flatnonzero(X.any(axis=0))
    shares = _regression(X, Y, expected @ shown, movable)
    own = X.copy()  # each meter's changes, on the transformer's clock
    rest = Y - own @ shares
    lag = [0] * len(shares)
    log_likelihood = np.zeros_like(expected)
    foreign = np.zeros(len(shares), bool)
    for sweep in range(POWER_SWEEPS):
        scale = np.maximum(np.quantile(np.abs(rest), 0.6, axis=0), 0.02 * Y.std(axis=0) + 1)
        for k in metered:
            rest += np.outer(own[:, k], shares[k])
            choices = shown[expected[k] > 0] if movable[k] else expected[[k]] @ shown
            tried = lags if sweep in (1, 2) else [lag[k]]
            series = {each: changes(shifted(active[:, k], each))[known] for each in tried}
            fits = {each: _gain(rest, x, choices, scale) for each, x in series.items()}
            lag[k] = _likeliest_lag(fits, CONVINCING_POWER)
            own[:, k] = series[lag[k]]
            fit = fits[lag[k]]
            foreign[k] = sweep > 0 and fit.max() < -CONVINCING_POWER
            if foreign[k]:
                shares[k] = 0
                log_likelihood[k] = 0
                continue
            weights = np.exp(fit - fit.max())
            shares[k] = weights @ choices / weights.sum()
            if movable[k]:
                log_likelihood[k, expected[k] > 0] = fit - fit.max()
            rest -= np.outer(own[:, k], shares[k])
    return PowerEvidence(log_likelihood, lag, foreign, Y - rest, Y)


def _likeliest_lag(log_likelihoods: dict[int, Reals], convincing: float) -> int:
    """A clock is taken to be right, unless another lag fits better by `convincing`."""

    def score(lag: int) -> float:
        best = float(log_likelihoods[lag].max())
        return best if lag == 0 else best - convincing

    return max(log_likelihoods, key=score)


def _gain(rest: Reals, x: Reals, choices: Reals, scale: Reals) -> Reals:
    """For each choice of shares on the phases, how much better the rest is explained with a meter's changes in it."""
    choice, phase = np.nonzero(choices)
    spread = DEGREES_OF_FREEDOM * scale[phase] ** 2
    rest = rest[:, phase]
    ratio = (spread + rest**2) / (spread + (rest - np.outer(x, choices[choice, phase])) ** 2)
    return np.asarray(
        TRUST * (DEGREES_OF_FREEDOM + 1) / 2 * np.bincount(choice, np.log(ratio).sum(axis=0), len(choices))
    )


def _regression(X: Reals, Y: Reals, expected: Reals, movable: Mask) -> Reals:
    """A start: least squares, drawn towards the records."""
    free = X[:, movable]
    rest = Y - X @ expected
    pull = 4 * np.mean(rest**2) * np.eye(movable.sum()) + 1e-9 * np.eye(movable.sum())
    shares = expected.copy()
    shares[movable] += np.linalg.solve(free.T @ free + pull, free.T @ rest)
    return np.asarray(shares.clip(0, 1))


@dataclass(frozen=True)
class VoltageEvidence:
    log_likelihood: Reals  # for each phase that it could be on
    lag: int
    fits: bool


def weigh_voltage(measured: Reals, busbar: Reals, modelled: Reals, own: Reals, lags: Sequence[int]) -> VoltageEvidence:
    """`busbar` and `modelled` are (intervals, phases). All are NaN where there is no data."""
    fits = {lag: _residuals(shifted(measured, lag), busbar, modelled, own) for lag in lags}
    samples = np.isfinite(measured + own).sum() / INTERVALS_PER_VOLTAGE_SAMPLE
    likely = {lag: -samples / 2 * np.log(np.nanmean(rest**2, axis=0) + 1e-6) for lag, rest in fits.items()}
    lag = _likeliest_lag(likely, CONVINCING_VOLTAGE)
    left = np.nanvar(np.diff(fits[lag][:, likely[lag].argmax()]))
    before = np.nanvar(np.diff(measured))
    # A coarse meter's own steps can never be explained.
    steps = np.diff(np.unique(measured[np.isfinite(measured)]))
    rounding = min(float(np.median(steps)), LARGEST_RESOLUTION) ** 2 / 6 if len(steps) else np.inf
    explained = left < (1 - LEAST_EXPLAINED) * before + rounding + 0.05 and len(steps) > 0
    return VoltageEvidence(likely[lag] - likely[lag].max(), lag, bool(explained))


def _residuals(measured: Reals, busbar: Reals, modelled: Reals, own: Reals) -> Reals:
    known = np.isfinite(measured + own)
    rest = np.full(busbar.shape, np.nan)
    for phase in range(busbar.shape[1]):
        drop = (modelled - busbar)[known, phase]
        X = np.column_stack([drop, own[known] / 1000, np.ones(len(drop))])
        y = (measured - modelled[:, phase])[known]
        # The modelled drop is right to a half or so.
        pull = np.diag([INTERVALS_PER_VOLTAGE_SAMPLE * 4 * y.var(), 1e-6, 1e-6])
        rest[known, phase] = y - X @ np.linalg.solve(X.T @ X + pull + 1e-9 * np.eye(len(pull)), X.T @ y)
    return rest
