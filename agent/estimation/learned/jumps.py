"""Notice when sensors' offsets have jumped or drifted, as when a sensor is replaced or fails.

The filter holds an offset for years, so it would take a new one for load. This is Willsky and Jones's likelihood-ratio
test. For several moments at which a jump j may have come, it follows the error μ j that the jump would have left in the
states, and gathers how well H μ j explains the filter's innovations e:

    d = Σ (H μ)ᴴ S⁻¹ e        C = Σ (H μ)ᴴ S⁻¹ H μ        j = (C + Λ⁻¹)⁻¹ d, for a prior covariance Λ
"""

from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Ackf, Augmented, Decay, Innovation, Rows

JUMP_SD = 0.005  # of nominal voltage, unless the data shows a larger jump
MOST_ONSETS, OLDEST_ONSET = 14, 4 * 86_400.0  # seconds
DEGREES = 4  # of freedom, of Student's t


class Jump(NamedTuple):
    evidence: float  # the log of its odds against no jump
    volts: Reals  # by sensor
    sd: Reals
    change: Phasors  # of x, if it is believed
    added: Phasors  # to P


class WatchedAckf(Ackf):
    """An ACKF that also follows what a jump of some of its states would have done. Arrays have an axis of onsets."""

    def __init__(self, layout: Augmented, x: Phasors, P: Phasors, offsets: slice, nominal_voltage: float) -> None:
        super().__init__(layout, x, P)
        self._unit, self._least_variance = np.eye(layout.size)[:, offsets], (JUMP_SD * nominal_voltage) ** 2
        self.step_weight = 1.0
        self.forget_onsets()

    def forget_onsets(self) -> None:
        size, sensors = self._unit.shape
        self._times = np.zeros(0)
        self._error = np.zeros((0, size, sensors), complex)  # μ
        self._d, self._C = np.zeros((0, sensors)), np.zeros((0, sensors, sensors))

    def add_onset(self, clock: float) -> None:
        """Allow for a jump just now."""
        kept = np.arange(len(self._times))
        if len(kept) == MOST_ONSETS:
            kept = np.delete(kept, self._least_needed(clock))
        self._times, self._error = (
            np.append(self._times[kept], clock),
            np.concatenate([self._error[kept], [self._unit]]),
        )
        self._d, self._C = (np.concatenate([sums[kept], np.zeros((1, *sums.shape[1:]))]) for sums in (self._d, self._C))

    def _least_needed(self, clock: float) -> int:
        """The two likeliest onsets stay. The others are thinned to ages that grow by even ratios, as a small jump
        shows only after hours."""
        ages = np.concatenate([[OLDEST_ONSET], clock - self._times, [0]]) + 60
        gap_left = ages[:-2] / ages[2:]
        evidence, _ = self._weigh()
        gap_left[evidence.max(axis=1).argsort()[-2:]] = np.inf
        return 0 if clock - self._times[0] > OLDEST_ONSET else int(gap_left.argmin())

    def predict(self, Q: Phasors, F: Decay | None = None) -> None:
        super().predict(Q, F)
        if F is not None:
            self._error *= F.on_x[:, None]

    def transform(self, F: Phasors) -> None:
        super().transform(F)
        self._error = F @ self._error

    def update(self, y: Phasors, rows: Rows, R: Phasors) -> Innovation:
        innovation = error, precision, G = super().update(y, rows, R)
        seen = rows.H @ self._error
        # Loads have heavy tails, so one step counts as under Student's t: however large, it proves little.
        surprise = float((error.conj() @ precision @ error).real)
        weight = min((DEGREES + len(error)) / (DEGREES + surprise), 1) * self.step_weight
        weighted = weight * seen.conj().mT @ precision
        self._d += (weighted @ error).real
        self._C += (weighted @ seen).real
        self._error -= G @ seen
        return innovation

    def _weigh(self) -> tuple[Reals, Reals]:
        """The evidence (onsets, cases) and the prior variances (onsets, cases, sensors) of a jump.

        There is a case for each sensor alone, and a last one for all together.
        """
        d, C, each = self._d, self._C, np.eye(self._d.shape[1])
        own = np.abs(C.diagonal(axis1=1, axis2=2))
        variance = np.maximum((d / (own + 1e-9)) ** 2 - 1 / (own + 1e-9), self._least_variance)
        # evidence = ½ dᵀ (C + Λ⁻¹)⁻¹ d - ½ log |I + Λ C|
        alone = 0.5 * (d**2 / (own + 1 / variance) - np.log1p(own * variance))
        widened = each + self._least_variance * C
        explained = self._least_variance * np.vecdot(d, np.linalg.solve(widened, d[..., None])[..., 0])
        together = 0.5 * (explained - np.linalg.slogdet(widened)[1])
        priors = np.concatenate(
            [variance[..., None] * each, np.full((len(d), 1, len(each)), self._least_variance)], axis=1
        )
        return np.column_stack([alone, together]), priors

    def likeliest(self, least_evidence: float) -> Jump | None:
        if not len(self._d):
            return None
        evidence, priors = self._weigh()
        onset, case = np.unravel_index(evidence.argmax(), evidence.shape)
        if float(evidence[onset, case]) < least_evidence:
            return None
        prior, error = np.diag(priors[onset, case]), self._error[onset]
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ self._C[onset], prior)
        volts, sd = covariance @ self._d[onset], np.sqrt(np.abs(covariance.diagonal()))
        return Jump(float(evidence[onset, case]), volts, sd, error @ volts, error @ covariance @ error.conj().T)
