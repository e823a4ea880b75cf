"""The voltage sensors' offsets: how sure they are, and what happens when one jumps or drifts.

The filter holds an offset for years, so it would take a new one for load. Willsky and Jones's likelihood-ratio test
finds it. For several onsets, which are moments at which a jump j may have come, it follows the error μ j that the jump
would have left in the states, and gathers how well H μ j explains the filter's innovations e:

    d = Σ (H μ)ᴴ S⁻¹ e        C = Σ (H μ)ᴴ S⁻¹ H μ        j = (C + Λ⁻¹)⁻¹ d, for a prior covariance Λ
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Belief, Decay, Gain, Renewal, Rows
from agent.estimation.area import Area
from agent.estimation.learned.states import States
from agent.estimation.result import SensorOffset
from agent.quality import Flag, Reason

UNLIKELY = -10.0  # log-odds that there are no offsets at all
#: The prior's own errors last for days, so they pass for an offset. This is their share of a signal's usual spread.
CONFOUNDED = 0.2

JUMP_SD = 0.005  # of nominal voltage, unless the data shows a larger jump
INNOVATION_DEGREES = 4  # of freedom, of Student's t
MOST_ONSETS = 14
OLDEST_ONSET = 4 * 86_400.0  # seconds
ONSET_EVERY = 1800.0  # seconds, and whenever a sensor surprises
INDEPENDENT_AFTER = 900.0  # seconds; samples that are closer together say less than the filter takes them to

# Evidence for a jump is its log-odds against none.
LEAST_EVIDENCE = 1.0
EVEN_EVIDENCE = 6.0
LIKELY_EVIDENCE = 7.5
CONVINCING_EVIDENCE = 11.0
EVIDENCE_OF_SIZE = 3.0  # for each percent of nominal voltage beyond the first

SMALLEST_JUMP = 0.002  # of nominal voltage; a smaller one is learned without a word
LARGE_OFFSET = 0.01  # of nominal voltage
LARGEST_OFFSET = 0.025  # of nominal voltage; no working sensor has more
OUTVOTE = 3  # sensors that agree with each other, against the transformer's meter
RELEARNING = 3 * 3600.0  # seconds for which a sensor is named after a jump


class Jump(NamedTuple):
    evidence: float
    volts: Reals  # by sensor
    sd: Reals
    change: Phasors  # of x, if it is believed
    added: Phasors  # to P


class OffsetWatch(NamedTuple):
    """What has been gathered so far. Each array has a leading axis of onsets."""

    times: Reals
    error: Phasors  # μ: (onsets, states, sensors)
    d: Reals
    C: Reals
    last_onset: float = -math.inf
    last_sample: float = -math.inf
    step_weight: float = 1.0  # how much one update counts
    jumped: Mapping[str, float] = {}  # by sensor: when
    suspected: Jump | None = None

    def decayed(self, F: Decay) -> "OffsetWatch":
        return self._replace(error=F.on_x[:, None] * self.error)

    def transformed(self, F: Phasors) -> "OffsetWatch":
        return self._replace(error=F @ self.error)

    def renewed(self, renewal: Renewal) -> "OffsetWatch":
        error = self.error.copy()
        error[:, renewal.renewed] = renewal.rows @ error[:, renewal.sources]
        return self._replace(error=error)

    def updated(self, rows: Rows, innovation: Phasors, gain: Gain) -> "OffsetWatch":
        precision = gain.precision
        # Loads have heavy tails, so one step counts as under Student's t: however large, it proves little.
        surprise = float((innovation.conj() @ precision @ innovation).real)
        weight = min((INNOVATION_DEGREES + len(innovation)) / (INNOVATION_DEGREES + surprise), 1) * self.step_weight
        seen = rows.H @ self.error
        weighted = weight * seen.conj().mT @ precision
        return self._replace(
            d=self.d + (weighted @ innovation).real,
            C=self.C + (weighted @ seen).real,
            error=self.error - gain.G @ seen,
        )


class OffsetTest:
    def __init__(self, area: Area, states: States, signal_sd: Reals) -> None:
        """`signal_sd` is how far each signal usually is from what the currents explain."""
        self._block = states.offset
        self._nominal = area.model.supply.voltage
        self._names = [area.signals[k] for k in states.voltage_signals]
        self._unit_jumps = np.eye(states.augmented.size)[:, states.offset]
        self._jump_variance = (JUMP_SD * self._nominal) ** 2
        self._confounded = np.diag((CONFOUNDED * signal_sd[states.voltage_signals]) ** 2)
        self._log_first_variance = 2 * np.log(states.fixed_sd[states.offset]).sum()

    def start(self) -> OffsetWatch:
        size, sensors = self._unit_jumps.shape
        return OffsetWatch(
            times=np.zeros(0),
            error=np.zeros((0, size, sensors), complex),
            d=np.zeros((0, sensors)),
            C=np.zeros((0, sensors, sensors)),
        )

    def read(self, belief: Belief) -> dict[str, SensorOffset]:
        volts = belief.x[self._block].real
        sd = np.sqrt(np.abs(belief.P.diagonal()[self._block]))
        return dict(zip(self._names, map(SensorOffset, volts.tolist(), sd.tolist()), strict=True))

    def before_samples(self, watch: OffsetWatch, clock: float, *, surprised: bool) -> OffsetWatch:
        if surprised or clock - watch.last_onset >= ONSET_EVERY:
            watch = self._with_onset(watch, clock)
        if clock > watch.last_sample:
            weight = math.sqrt(min((clock - watch.last_sample) / INDEPENDENT_AFTER, 1))
            watch = watch._replace(step_weight=weight, last_sample=clock)
        return watch

    def _with_onset(self, watch: OffsetWatch, clock: float) -> OffsetWatch:
        """Allow for a jump just now."""
        kept = np.arange(len(watch.times))
        if len(kept) == MOST_ONSETS:
            kept = np.delete(kept, self._least_needed(watch, clock))
        sensors = len(self._names)
        return watch._replace(
            times=np.append(watch.times[kept], clock),
            error=np.concatenate([watch.error[kept], [self._unit_jumps]]),
            d=np.concatenate([watch.d[kept], np.zeros((1, sensors))]),
            C=np.concatenate([watch.C[kept], np.zeros((1, sensors, sensors))]),
            last_onset=clock,
        )

    def _least_needed(self, watch: OffsetWatch, clock: float) -> int:
        """The two likeliest onsets stay.

        The others are thinned to ages that grow by even ratios, as a small jump shows only after hours.
        """
        if clock - watch.times[0] > OLDEST_ONSET:
            return 0
        ages = np.concatenate([[OLDEST_ONSET], clock - watch.times, [0]]) + 60
        gap_left = ages[:-2] / ages[2:]
        evidence, _ = self._weigh(watch)
        likeliest = evidence.max(axis=1).argsort()[-2:]
        gap_left[likeliest] = np.inf
        return int(gap_left.argmin())

    def _weigh(self, watch: OffsetWatch) -> tuple[Reals, Reals]:
        """The evidence (onsets, cases) and the prior variances (onsets, cases, sensors) of a jump.

        There is a case for each sensor alone, and a last one for all together.
        """
        d = watch.d
        identity = np.eye(len(self._names))
        own = np.abs(watch.C.diagonal(axis1=1, axis2=2))
        variance = np.maximum((d / (own + 1e-9)) ** 2 - 1 / (own + 1e-9), self._jump_variance)
        # evidence = ½ dᵀ (C + Λ⁻¹)⁻¹ d - ½ log |I + Λ C|
        alone = 0.5 * (d**2 / (own + 1 / variance) - np.log1p(own * variance))
        widened = identity + self._jump_variance * watch.C
        explained = self._jump_variance * np.vecdot(d, np.linalg.solve(widened, d[..., None])[..., 0])
        together = 0.5 * (explained - np.linalg.slogdet(widened).logabsdet)
        prior_alone = variance[..., None] * identity
        prior_together = np.full((len(d), 1, len(identity)), self._jump_variance)
        return np.column_stack([alone, together]), np.concatenate([prior_alone, prior_together], axis=1)

    def _likeliest(self, watch: OffsetWatch) -> Jump | None:
        if not len(watch.times):
            return None
        evidence, priors = self._weigh(watch)
        onset, case = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[onset, case] < LEAST_EVIDENCE:
            return None
        # j = (C + Λ⁻¹)⁻¹ d
        prior = np.diag(priors[onset, case])
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ watch.C[onset], prior)
        volts = covariance @ watch.d[onset]
        # Student's t never lets one step prove much. But few loads could give a jump of several percent.
        percent = 100 * float(np.abs(volts).max()) / self._nominal
        by_size = EVIDENCE_OF_SIZE * min(max(percent - 1, 0), 1.5)
        error = watch.error[onset]
        return Jump(
            evidence=float(evidence[onset, case]) + by_size,
            volts=volts,
            sd=np.sqrt(np.abs(covariance.diagonal())),
            change=error @ volts,
            added=error @ covariance @ error.conj().T,
        )

    def after_step(
        self, belief: Belief, watch: OffsetWatch, clock: float
    ) -> tuple[Belief, OffsetWatch, dict[str, Reason]]:
        """Take up a jump once it is convincing. Also returns the sensors that cannot be trusted, with the reason."""
        x, P = belief
        jumped = {name: then for name, then in watch.jumped.items() if clock - then < RELEARNING}
        jump = self._likeliest(watch)
        if jump and jump.evidence >= CONVINCING_EVIDENCE:
            x = x + jump.change
            P = P + jump.added
            has_moved = np.abs(jump.volts) > np.maximum(SMALLEST_JUMP * self._nominal, jump.sd)
            jumped |= {self._names[k]: clock for k in np.flatnonzero(has_moved)}
            watch = self.start()._replace(last_sample=watch.last_sample, step_weight=watch.step_weight)
            jump = None

        faults = dict.fromkeys(jumped, Reason.OFFSET_CHANGED)
        largest = LARGEST_OFFSET * self._nominal
        for k in np.flatnonzero(np.abs(x[self._block]) > largest).tolist():
            # Its offset is made unknown again at each step, so whatever it reads moves nothing else.
            P = P.copy()
            P[self._block, self._block][k, k] += largest**2
            faults[self._names[k]] = Reason.OFFSET_TOO_LARGE
            jumped[self._names[k]] = clock
        return Belief(x, P), watch._replace(jumped=jumped, suspected=jump), faults

    def flags(self, belief: Belief, watch: OffsetWatch) -> list[Flag]:
        flags = []
        large = LARGE_OFFSET * self._nominal
        jump = watch.suspected
        if jump and jump.evidence > LIKELY_EVIDENCE and np.abs(jump.volts).max() > large:
            flags.append(Flag.SENSOR_DOUBTFUL)
        # Where all sensors are far off alike, it is rather the transformer's meter.
        offsets = belief.x[self._block].real.tolist()
        if len(offsets) >= OUTVOTE and (min(offsets) > large or max(offsets) < -large):
            flags.append(Flag.VOLTAGE_DOUBTFUL)
        return flags

    def best_estimate(self, belief: Belief, watch: OffsetWatch) -> Belief:
        """With what the filter itself leaves out: a suspected jump, and that there may be no offsets at all."""
        if jump := watch.suspected:
            belief = _mixed(belief, jump.change, jump.added, jump.evidence - EVEN_EVIDENCE)
        x, P = belief
        block = self._block
        offsets = x[block].real
        precision = np.linalg.inv(P[block, block].real)
        G = P[:, block] @ precision  # how the states move with the offsets
        confounded = G @ self._confounded @ G.conj().T
        with_offsets = Belief(x, P + confounded)

        # Calibrated sensors have no offsets. The odds for that are their density at zero now, over that at the start.
        narrowed = np.linalg.slogdet(precision).logabsdet + self._log_first_variance
        log_odds = 0.5 * (narrowed - offsets @ precision @ offsets)
        if log_odds < UNLIKELY:
            return with_offsets
        return _mixed(with_offsets, -G @ offsets, -G @ P[block] - confounded, log_odds)


def _mixed(belief: Belief, change: Phasors, added: Phasors, log_odds: float) -> Belief:
    """The mean and covariance where, with those odds, x + change and P + added hold instead."""
    weight = 0.5 + 0.5 * math.tanh(log_odds / 2)
    between = (1 - weight) * np.outer(change, change.conj())
    return Belief(belief.x + weight * change, belief.P + weight * (added + between))
