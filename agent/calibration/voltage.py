"""What a smart meter's voltage says about its own phase and clock.

For each phase that it could be on, its drop from the busbar is regressed on the modelled drop, its own power and a
constant. So wrong impedances and the meter's gain do no harm. The best fit is the likeliest phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Reals
from agent.calibration.data import shifted

INTERVALS_PER_SAMPLE = 6  # residuals last a few intervals
CONVINCING = 10.0  # log-odds for a wrong clock
LEAST_EXPLAINED = 0.25  # of the variance of a meter's changes; one on this transformer has more


@dataclass(frozen=True)
class VoltageEvidence:
    log_likelihood: Reals  # for each phase that it could be on
    lag: int
    fits: bool


def weigh_voltage(measured: Reals, busbar: Reals, modelled: Reals, own: Reals, lags: Sequence[int]) -> VoltageEvidence:
    """`busbar` and `modelled` are (intervals, phases). All are NaN where there is no data."""
    fits = {lag: _residuals(shifted(measured, lag), busbar, modelled, own) for lag in lags}
    samples = np.isfinite(measured + own).sum() / INTERVALS_PER_SAMPLE
    likely = {lag: -samples / 2 * np.log(np.nanmean(rest**2, axis=0) + 1e-6) for lag, rest in fits.items()}
    lag = max(likely, key=lambda each: likely[each].max() - CONVINCING * (each != 0))
    left, before = (np.nanvar(np.diff(x)) for x in (fits[lag][:, likely[lag].argmax()], measured))
    # A coarse meter's own steps can never be explained.
    steps = np.diff(np.unique(measured[np.isfinite(measured)]))
    rounding = min(float(np.median(steps)), 2) ** 2 / 6 if len(steps) else np.inf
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
        pull = np.diag([INTERVALS_PER_SAMPLE * 4 * y.var(), 1e-6, 1e-6])
        rest[known, phase] = y - X @ np.linalg.solve(X.T @ X + pull + 1e-9 * np.eye(len(pull)), X.T @ y)
    return rest
