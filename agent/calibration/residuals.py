"""What the load flow leaves of the smart meters' voltages, and how those errors go together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Reals
from agent.calibration.flow import FlowSolver, HistoryFlow, Loads
from agent.loads.history import REACTIVE_RATIO
from agent.loads.prior import IMBALANCE, RATIO_SPREAD

TEMPER = 2.0  # divides the information: the model has errors of its own, which do not average out
COMMON_PATTERNS = 3
OUTLIER = 8.0  # standard deviations
LEAST_NOISE = 0.03  # volts
GAP_SPREAD = 0.1  # of a customer's spread, for the gaps in its power
MOST_AUTOCORRELATION = 0.9  # of the residuals, from one interval to the next
MODEL_WORTH = 3  # intervals for each meter: the weight of the modelled covariance against the sample's


class Weights(NamedTuple):
    """Inverse covariances of the meters' residuals."""

    W: Reals
    patterns: Reals  # (intervals, patterns), orthonormal
    of_patterns: list[Reals]


@dataclass(frozen=True)
class Residuals:
    terminals: Indices  # where each meter's input is taken to be
    values: Reals  # (intervals, inputs), without their means; zero in gaps
    mean: Reals
    per_watt: Reals  # (inputs, terminals)
    on_phase: Reals  # (terminals, phases): the same for the transformer's watts
    noise: Reals  # the covariance that is there even where every customer is metered

    @classmethod
    def of(
        cls, flow: FlowSolver, loads: Loads, solved: HistoryFlow, terminals: Indices, measured: Reals
    ) -> "Residuals":
        feeder = flow.feeder
        used = solved.used
        rest = measured - solved.voltage[:, terminals]
        deviation = np.abs(rest - np.nanmedian(rest, axis=0))
        usual_deviation = np.nanquantile(deviation, 0.9, axis=0) + LEAST_NOISE
        rest[deviation > OUTLIER * usual_deviation] = np.nan
        mean = np.nanmean(rest, axis=0)
        values = np.nan_to_num(rest - mean)
        per_va = flow.per_ampere[terminals] / np.abs(feeder.terminal_nominal)
        per_watt = (per_va * (1 - 1j * REACTIVE_RATIO)).real.astype(float)
        per_var = per_va.imag.astype(float)

        # Each customer's own power factor, how one of several phases deviates, and the gaps in its power
        owner = feeder.terminal_customer
        spread = solved.active.std(axis=0)
        of_q = RATIO_SPREAD * spread * np.isnan(loads.reactive).mean(axis=0)[owner]
        of_p = spread * np.where((used > 0) & (used < 1), IMBALANCE, GAP_SPREAD)
        shared = (per_var * of_q**2) @ per_var.T + (per_watt * of_p**2) @ per_watt.T
        noise = shared + np.diag(own_noise(values) + LEAST_NOISE**2)
        return cls(terminals, values, mean, per_watt, flow.on_phase, noise)

    def weights(self, loads: Loads, solved: HistoryFlow, unmetered_sd: Reals) -> Weights:
        """`unmetered_sd` is by terminal. The phases' totals are known, so only the shares between them count."""
        apart = self.per_watt - self.per_watt @ solved.share.T @ self.on_phase.T
        modelled = self.noise + (apart * unmetered_sd**2) @ apart.T
        intervals, inputs = self.values.shape
        worth = MODEL_WORTH * inputs
        covariance = (self.values.T @ self.values + worth * modelled) / (intervals + worth)
        # Errors that last make the intervals say less than their number.
        W = np.linalg.inv(covariance)
        weighted = self.values @ W
        autocorrelation = np.vdot(weighted[1:], self.values[:-1]) / (np.vdot(weighted, self.values) + 1e-9)
        lasting = np.clip(autocorrelation, 0, MOST_AUTOCORRELATION)
        covariance *= TEMPER * (1 + lasting) / (1 - lasting)

        # Some of the error follows the sun, the time of day and the unexplained power, and never averages out.
        metered = loads.active[:, loads.active.any(axis=0)]
        metered = metered - metered.mean(axis=0)
        unexplained = solved.unexplained - solved.unexplained.mean(axis=0)
        _, components = np.linalg.eigh(metered.T @ metered)  # the strongest comes last
        count = min(COMMON_PATTERNS, metered.shape[1] // 4)
        common = metered @ components[:, ::-1][:, :count]
        patterns, _ = np.linalg.qr(np.hstack([common, unexplained]))
        of_typical = np.sqrt(((patterns.T @ metered) ** 2).sum(axis=1) / max(metered.shape[1], 1))
        sizes = np.hypot(np.outer(of_typical, solved.used), patterns.T @ unexplained @ solved.share)
        sizes = np.where(unmetered_sd > 0, sizes, 0)
        of_patterns = [np.linalg.inv(covariance + (apart * size**2) @ apart.T) for size in sizes]
        return Weights(np.linalg.inv(covariance), patterns, of_patterns)

    def with_transformer(self, solved: HistoryFlow) -> tuple[Reals, Reals, Reals]:
        """y as it is before the unexplained power is shared out, its covariance without the unmetered, and h."""
        on_phase = self.on_phase.T
        unexplained = solved.unexplained - solved.unexplained.mean(axis=0)
        y = np.hstack([self.values + unexplained @ solved.share @ self.per_watt.T, unexplained])
        h = np.vstack([self.per_watt, on_phase])
        inputs = len(self.noise)
        # The transformer's watts are given an error of a tenth of their spread, and of 10 W at least.
        watts_variance = 0.01 * unexplained.var(axis=0).mean() + 10**2
        noise = watts_variance * np.eye(len(h))
        noise[:inputs, :inputs] = self.noise
        return y, noise, h


def own_noise(values: Reals) -> Reals:
    """Each meter's variance that no other meter can predict."""
    covariance = values.T @ values / len(values)
    alone = 1 / np.linalg.inv(covariance + np.diag(0.02 * covariance.diagonal() + 1e-4)).diagonal()
    spare = max(1 - values.shape[1] / len(values), 0.3)
    return np.asarray(np.minimum(alone / spare, 2 * np.median(alone) / spare))
