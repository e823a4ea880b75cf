"""Hold a replay against the smart meters' voltages, which it has never seen.

A meter's gain is found from its error where the estimate is surest. The period is cut into blocks, and each block is
scored with the gain that the others give. Times that the network was calibrated on are never scored.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.calibration.agreement import common_lag
from agent.calibration.data import MeterData, shifted
from agent.calibration.residuals import own_noise
from agent.errors import InputError
from agent.estimation.replay import Replay
from agent.estimation.result import BAND, Stretch
from agent.loads.history import DAY
from agent.network.linear import Point
from agent.network.model import Customer

BLOCKS = 8
FEWEST_SCORED_INTERVALS = 12  # of one meter
FEWEST_FOR_NOISE = 6  # meters
MOST_NOISE = 0.35  # volts: that of a meter that gives whole volts
WARM_UP = 3 * DAY  # of history, before which the estimates say little about the site
SHORTEST_SCORED = DAY / 2
LEAST_NOISE_LEFT = 0.1  # of a mean square error, however noisy the meter is taken to be


class Score(NamedTuple):
    """Errors are mean absolute ones, in volts."""

    customer: str
    phase: int
    intervals: int
    gain: float  # as a share
    error: float
    coverage: float  # percent
    busbar_error: float  # if the busbar's voltage is taken for the customer's


@dataclass(frozen=True)
class Validation:
    start: float
    end: float
    step: float
    lag: float  # seconds by which the voltages' clock is ahead
    noise: float  # the meters' own, in volts; it is taken out of the errors and added to the band
    scores: list[Score]

    @property
    def overall(self) -> Score:
        intervals = [score.intervals for score in self.scores]
        figures = [(score.gain, score.error, score.coverage, score.busbar_error) for score in self.scores]
        gain, error, coverage, busbar_error = np.average(figures, axis=0, weights=intervals)
        return Score("all", 0, sum(intervals), gain, error, coverage, busbar_error)


def validate(
    replay: Replay, data: MeterData, history_start: float, calibrated_on: tuple[float, float] | None
) -> Validation:
    customers = replay.estimator.feeder.customers
    points = replay.estimator.points
    scored = _scored(data, history_start, calibrated_on)
    lag = common_lag(data.voltage, data.busbar, data.step) or 0
    measured = shifted(data.voltage, lag)
    estimate, sd = _interval_means(data, len(points), replay.stretches())
    matched = _match(customers, data, points, measured, estimate)
    errors = {k: measured[:, k] - estimate[:, at] for k, at in matched.items()}
    errors = {k: error for k, error in errors.items() if np.isfinite(error[scored]).sum() >= FEWEST_SCORED_INTERVALS}
    if not errors:
        raise InputError("no smart meter has enough voltages beside live estimates. Give a longer period.")
    noise = _noise(np.array([*errors.values()]).T)
    scores = []
    for k, with_gain in errors.items():
        at = matched[k]
        rows = scored & np.isfinite(with_gain)
        band = np.hypot(sd[:, at], noise)
        offset = _offsets(with_gain, band)[rows]
        phase = points[at].phase
        error = with_gain[rows] - offset
        scores.append(
            Score(
                customer=customers[data.inputs[k].customer].name,
                phase=phase,
                intervals=int(rows.sum()),
                gain=float(offset.mean() / estimate[rows, at].mean()),
                error=_without_noise(error, noise),
                coverage=float(100 * (np.abs(error) <= BAND * band[rows]).mean()),
                busbar_error=_without_noise(measured[rows, k] - offset - data.at_busbar([phase])[rows, 0], noise),
            )
        )
    first, last = data.times[scored][[0, -1]].tolist()
    return Validation(first, last + data.step, data.step, lag * data.step, noise, scores)


def _scored(data: MeterData, history_start: float, calibrated_on: tuple[float, float] | None) -> Mask:
    usable = data.usable & np.isfinite(data.voltage).any(axis=1)
    times = data.times
    start, end = calibrated_on or (0, 0)
    seen = usable & (times + data.step > start) & (times < end)
    scored = usable & ~seen
    warm = scored & (times >= history_start + WARM_UP)
    if warm.sum() * data.step >= SHORTEST_SCORED:
        return warm
    if scored.sum() * data.step >= SHORTEST_SCORED:
        return scored
    if seen.any():
        raise InputError(
            "the network was calibrated on this period, so a score would flatter it. "
            "Give later data, or calibrate again with --spare-days."
        )
    raise InputError(
        "there is too little data. Validation needs half a day of voltages beside the transformer's readings."
    )


def _offsets(error: Reals, sd: Reals) -> Reals:
    """For each interval, the meter's offset in volts as the other blocks give it."""
    known = np.isfinite(error)
    block = np.minimum(np.cumsum(known) * BLOCKS // (known.sum() + 1), BLOCKS - 1)
    variance = sd[known] ** 2
    sums = np.bincount(block[known], error[known] / variance, BLOCKS)
    weights = np.bincount(block[known], 1 / variance, BLOCKS)
    return np.asarray(((sums.sum() - sums) / (weights.sum() - weights))[block])


def _noise(errors: Reals) -> float:
    """What no other meter can predict of the quietest meters' errors is their noise."""
    if errors.shape[1] < FEWEST_FOR_NOISE:
        return 0.0
    rest = np.nan_to_num(errors - np.nanmedian(errors, axis=0))
    most = 3 * np.quantile(np.abs(rest), 0.9, axis=0)
    return min(float(np.sqrt(np.quantile(own_noise(rest.clip(-most, most)), 0.2))), MOST_NOISE)


def _without_noise(error: Reals, noise: float) -> float:
    """The mean absolute error. That of Gaussian noise is its standard deviation times √(2/π)."""
    square = np.abs(error).mean() ** 2
    return float(np.sqrt(max(square - 2 / np.pi * noise**2, LEAST_NOISE_LEFT * square)))


def _interval_means(data: MeterData, points: int, stretches: Iterable[Stretch]) -> Reals:
    """The estimates and their standard deviations (2, intervals, points). NaN where any is stale or dead."""
    sums = np.zeros((2, len(data.times), points))
    counts = np.zeros(len(data.times))
    for stretch in stretches:
        rows = np.floor((stretch.times - data.start) / data.step + 1e-6).astype(np.intp)
        volts = np.abs(stretch.voltages.phasors)
        live = np.array([q.state != "stale" for q in stretch.qualities])
        values = np.where((volts > 0) & live[:, None], [volts, stretch.voltages.sd], np.nan)
        for row in set(rows.tolist()).intersection(range(len(counts))):
            sums[:, row] += values[:, rows == row].sum(axis=1)
            counts[row] += (rows == row).sum()
    return np.asarray(sums / np.where(counts, counts, np.nan)[:, None])


def _match(
    customers: Sequence[Customer], data: MeterData, points: Sequence[Point], measured: Reals, estimate: Reals
) -> dict[int, int]:
    """The point of each input. A meter's inputs are taken in the order that fits best."""
    place = {point: k for k, point in enumerate(points)}
    found = dict[int, int]()
    for number in {each.customer for each in data.inputs}:
        inputs = [k for k, each in enumerate(data.inputs) if each.customer == number]
        own = [place[Point(customers[number].bus, phase)] for phase in sorted(customers[number].phases)]
        changes = np.nan_to_num(np.diff(measured[:, inputs, None] - estimate[:, None, own], axis=0))
        misfit = (changes**2).sum(axis=0)
        best = min(
            permutations(range(len(own))),
            key=lambda order: sum(row[at] for row, at in zip(misfit, order, strict=False)),
        )
        found |= {k: own[at] for k, at in zip(inputs, best, strict=False)}
    return dict(sorted(found.items()))
