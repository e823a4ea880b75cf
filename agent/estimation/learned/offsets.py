"""The voltage sensors' offsets: how sure they are, and what happens when one changes."""

import math
from collections.abc import Mapping

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Ackf
from agent.estimation.area import Area
from agent.estimation.learned.jumps import Jump, WatchedAckf
from agent.estimation.learned.states import States
from agent.estimation.result import Offset

UNLIKELY = -10.0  # log-odds that there are no offsets at all
#: The prior's own errors last for days, so they pass for an offset. This is their share of a signal's usual spread.
CONFOUNDED = 0.05

ONSET_EVERY = 1800.0  # seconds, and whenever a sensor surprises
INDEPENDENT_AFTER = 900.0  # seconds; samples that are closer together say less than the filter takes them to
EVEN_EVIDENCE, LIKELY, CONVINCING = 6.0, 7.5, 11.0  # for a jump: log-odds against none
EVIDENCE_OF_SIZE = 3.0  # for each percent of nominal voltage beyond the first
LARGE, OUTVOTE = 0.01, 3  # of nominal voltage; sensors
SMALLEST_JUMP = 0.002  # of nominal voltage; a smaller one is learned without a word
RELEARNING = 3 * 3600.0  # seconds for which a sensor is named after a jump
LARGEST_OFFSET = 0.025  # of nominal voltage; no working sensor has more


def read_offsets(area: Area, states: States, ackf: Ackf) -> dict[str, Offset]:
    volts, sd = ackf.x[states.offset].real, np.sqrt(np.abs(ackf.P.diagonal()[states.offset]))
    names = (area.signals[k] for k in states.voltage_signals)
    return {name: Offset(*pair) for name, *pair in zip(names, volts.tolist(), sd.tolist(), strict=True)}


class OffsetWatch:
    def __init__(self, area: Area, states: States, ackf: WatchedAckf, signal_sd: Reals) -> None:
        """`signal_sd` is how far each signal usually strays from what the currents explain."""
        self._states, self._ackf, self._nominal = states, ackf, area.model.supply.voltage
        self._names = [area.signals[k] for k in states.voltage_signals]
        self._least_variance = np.diag((CONFOUNDED * signal_sd[states.voltage_signals]) ** 2)
        self._onset = self._sampled = -math.inf
        self._jumped: dict[str, float] = {}  # when
        self._suspected: Jump | None = None

    def before_samples(self, clock: float, surprising: bool) -> None:
        if surprising or clock - self._onset >= ONSET_EVERY:
            self._onset = clock
            self._ackf.add_onset(clock)
        if clock > self._sampled:
            self._ackf.step_weight = math.sqrt(min((clock - self._sampled) / INDEPENDENT_AFTER, 1))
        self._sampled = clock

    def after_step(self, clock: float) -> Mapping[str, str]:
        """Take up a jump once it is convincing. Returns the sensors that cannot be trusted, with the reason."""
        ackf = self._ackf
        self._suspected = jump = self._likeliest()
        if jump and jump.evidence >= CONVINCING:
            ackf.x += jump.change
            ackf.P += jump.added
            ackf.forget_onsets()
            self._onset, self._suspected = -math.inf, None
            moved = np.abs(jump.volts) > np.maximum(SMALLEST_JUMP * self._nominal, jump.sd)
            self._jumped |= {name: clock for name, did in zip(self._names, moved, strict=True) if did}
        self._jumped = {name: then for name, then in self._jumped.items() if clock - then < RELEARNING}
        faults = dict.fromkeys(self._jumped, "offset-changed")
        for k in np.flatnonzero(np.abs(ackf.x[self._states.offset]) > LARGEST_OFFSET * self._nominal).tolist():
            # Its offset is made unknown again at each step, so whatever it reads moves nothing else.
            ackf.P[self._states.offset, self._states.offset][k, k] += (LARGEST_OFFSET * self._nominal) ** 2
            faults[self._names[k]], self._jumped[self._names[k]] = "offset-too-large", clock
        return faults

    @property
    def flags(self) -> tuple[str, ...]:
        jump, large = self._suspected, LARGE * self._nominal
        # A large jump is likely, though not yet convincing.
        sensor = bool(jump and jump.evidence > LIKELY and np.abs(jump.volts).max() > large)
        # Where all sensors are far off alike, it is rather the transformer's meter.
        offsets = self._ackf.x[self._states.offset].real.tolist()
        meter = len(offsets) >= OUTVOTE and (min(offsets) > large or max(offsets) < -large)
        return ("sensor-doubtful",) * sensor + ("voltage-doubtful",) * meter

    def _likeliest(self) -> Jump | None:
        """Student's t never lets one step prove much. But few loads could give a jump of several percent."""
        jump = self._ackf.likeliest(least_evidence=1.0)
        if jump is None:
            return None
        percent = 100 * float(np.abs(jump.volts).max()) / self._nominal
        return jump._replace(evidence=jump.evidence + EVIDENCE_OF_SIZE * min(max(percent - 1, 0), 1.5))

    def best_estimate(self) -> tuple[Phasors, Phasors]:
        """x and P, with what the filter itself leaves out: a suspected jump, and that there may be no offsets."""
        x, P, block = self._ackf.x, self._ackf.P, self._states.offset
        if jump := self._suspected:
            x, P = _mixed(x, P, jump.change, jump.added, jump.evidence - EVEN_EVIDENCE)
        offsets, precision = x[block].real, np.linalg.inv(P[block, block].real)
        G = P[:, block] @ precision  # how the states move with the offsets
        unsure = G @ self._least_variance @ G.conj().T
        # Calibrated sensors have no offsets. The odds for that are their density at zero now, over that at the start.
        narrowed = np.linalg.slogdet(precision)[1] + 2 * np.log(self._states.fixed_sd[block]).sum()
        log_odds = 0.5 * (narrowed - offsets @ precision @ offsets)
        if log_odds < UNLIKELY:
            return x, P + unsure
        return _mixed(x, P + unsure, -G @ offsets, -G @ P[block] - unsure, log_odds)


def _mixed(x: Phasors, P: Phasors, change: Phasors, added: Phasors, log_odds: float) -> tuple[Phasors, Phasors]:
    """The mean and covariance where, with those odds, x + change and P + added hold instead."""
    weight = 0.5 + 0.5 * math.tanh(log_odds / 2)
    return x + weight * change, P + weight * (added + (1 - weight) * np.outer(change, change.conj()))
