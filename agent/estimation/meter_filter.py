"""The learned method's ACKF. It follows the main area's summary, which is all that the measurements can see.

Customers' departures from their profiles are split into a fast and a slow part, each decaying towards zero. Every
customer decays alike, so their sums do too, and the filter needs a pair of states per measurement and not per
customer. Those states are whitened, two to a complex number; their real and imaginary parts differ in variance and are
observed through magnitudes, which is what the pseudo-covariance carries. The other states are real: the common factors,
the busbar voltage's error and the sensors' offsets.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Ackf, RealRows, Transition, independent
from agent.estimation.area import CURRENT, FACTORS, FIXED_SIZE, VOLTAGE
from agent.estimation.learned_layer import REACTIVE_RATIO, regular
from agent.measurements.observe import GATE, OLDEST_REMOTE, Gate, Observation, channel_name
from agent.measurements.sensing import Signal

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0
FAST, SLOW, SLOW_SHARE = 10 * MINUTE, 3 * HOUR, 0.25  # appliances; heating and habits
LEVEL_SD, RATIO_SD, OFFSET_SD = 0.25, 0.1, 0.003
#: How long the level, the reactive ratio, the haze and the clouds last.
FACTOR_TIMES = (3 * HOUR, 60 * DAY, 3 * HOUR, 15 * MINUTE)
OFFSET_TIME = 3650 * DAY
ADAPTATION_TIME, LARGEST_SCALE = HOUR, 1000.0
_ACTIVE_FIRST = [0, 2, 4, 1, 3, 5]


class MeterFilter:
    def __init__(self, nominal_voltage: float, signals: Sequence[Signal], usual_scale: float) -> None:
        self._signals, self._usual, self._gate = signals, usual_scale, Gate(nominal_voltage)
        self._offset_volts = OFFSET_SD * nominal_voltage
        self._count = count = 6 + len(signals)
        self._voltages = [index for index, signal in enumerate(signals, 6) if signal.kind == "v"]
        self._pairs = pairs = (count + 1) // 2
        self._factors, self._busbar, self._offsets = 2 * pairs, 2 * pairs + 4, 2 * pairs + 7
        self._states = states = self._offsets + len(self._voltages)
        self._times = np.array(
            [FAST] * pairs + [SLOW] * pairs + [*FACTOR_TIMES] + [1e-9] * 3 + [OFFSET_TIME] * len(self._voltages)
        )
        # Variances of the real and imaginary parts, per unit of: 1, the active scale, the reactive scale, and the
        # busbar's variance on each phase. Whitened states 3 to 5 are the reactive currents that P does not explain.
        self._kinds = np.zeros((6, states, 2))
        whitened = np.zeros((6, 2 * pairs))
        whitened[1, :count], whitened[1, 3:6], whitened[2, 3:6] = 1, 0, 1
        self._kinds[:, : 2 * pairs] = np.tile(whitened.reshape(6, pairs, 2), (1, 2, 1))
        self._kinds[0, self._factors : self._busbar, 0] = self._kinds[0, self._offsets :, 0] = 1
        self._kinds[3:, self._busbar : self._offsets, 0] = np.eye(3)
        self._unit_noise = np.array([independent(*kind.T) for kind in self._kinds])
        self._jump = (self._unit_noise[1] + self._unit_noise[2]) * (np.arange(states) < pairs)[:, None]
        self._seconds, self._clock, self._unchecked = -1.0, 0.0, 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        self.scale = self._reactive_scale = self._usual
        variances = self._kinds[0] + self._usual * (self._kinds[1] + self._kinds[2])
        self._ackf = Ackf(np.zeros(self._states, complex), independent(*variances.T))
        self._past: deque[tuple[float, Reals]] = deque()

    def _astray(self) -> bool:
        """Whether a run of nonsense has been believed. The slowest states would take months to forget it."""
        self._unchecked += 1
        if self._unchecked < 10:
            return False
        self._unchecked, x = 0, self._ackf.x
        return not (np.abs(x).max() < 1e4 and np.abs(x[self._offsets :]).max(initial=0) < 30)

    def prepare(self, loading: Reals, covariance: Reals, sun: float, sun_sd: float) -> None:
        """Take the main area's prior for a new time slot."""
        count, pairs, size = self._count, self._pairs, FIXED_SIZE + len(self._signals) - 3
        order = _ACTIVE_FIRST + list(range(6, count))
        root = np.zeros((count, 2 * pairs))
        root[order, :count] = np.linalg.cholesky(regular(covariance)[order][:, order])
        summary = slice(CURRENT.start, CURRENT.start + count)
        # Rows: the boundary's vector, the measurements, the own part of each current, and the offsets.
        rows = np.zeros((size + count + 6 + len(self._voltages), self._states), complex)
        rows[summary, :pairs] = root.view(complex).conj() * math.sqrt(1 - SLOW_SHARE)
        rows[summary, pairs : 2 * pairs] = root.view(complex).conj() * math.sqrt(SLOW_SHARE)
        rows[size + count : size + count + 6] = rows[CURRENT]
        factors = [[LEVEL_SD, 0, 0, 0], [LEVEL_SD * REACTIVE_RATIO, RATIO_SD, 0, 0], [0, 0, 0.7 * sun_sd, 0.7 * sun_sd]]
        rows[size - 3 : size, self._factors : self._busbar] = factors
        rows[summary] += loading @ rows[size - 3 : size]
        rows[VOLTAGE, self._busbar : self._offsets] = np.eye(3)
        rows[size : size + count] = rows[summary]
        for k, index in enumerate(self._voltages):
            rows[size + index, self._busbar + self._signals[index - 6].phase] = 1
            rows[size + index, self._offsets + k] = self._offset_volts
            rows[size + count + 6 + k, self._offsets + k] = 1
        self._measured, self._size = RealRows(rows[size : size + count]), size
        self._reported = RealRows(np.vstack([rows[:size], rows[size + count :]]))
        self._prior = np.zeros(size + 3)
        self._prior[FACTORS] = 1, REACTIVE_RATIO, sun
        self._prior[summary] = loading @ self._prior[FACTORS]
        self.expected = self._prior[summary]
        self._prior = self._prior[:-3]
        self._variance = covariance.diagonal()
        usual = self._variance[:6].reshape(3, 2).sum(axis=0) + 1e-9
        unexplained = (root[1:6:2, 3:6] ** 2).sum() + 1e-9
        self._usual_power = usual.tolist(), float(unexplained)

    def step(self, seconds: float, seen: Observation, adapt: bool) -> tuple[Reals, Reals]:
        """The main boundary's vector, without its quadrature voltages, and its covariance."""
        if abs(seconds - self._seconds) > 0.02 * seconds:
            decay = np.exp(-seconds / self._times)
            self._seconds, self._decay = seconds, Transition(decay)
            self._noise = (self._unit_noise * (1 - decay**2)[:, None]).reshape(6, -1).view(float)
        self._clock += seconds
        if self._astray():
            self._start_afresh()
        a, b, c = seen.busbar_sd
        noise = np.dot((1.0, self.scale, self._reactive_scale, a * a, b * b, c * c), self._noise)
        self._ackf.predict(noise.view(complex).reshape(self._states, -1), self._decay)
        self._update(seen)
        mean, covariance, _ = self._ackf.project(self._reported)
        size = self._size
        if adapt and (known := sum(seen.values[:6])) == known:
            self._adapt(seconds, mean[size : size + 6].tolist(), covariance.diagonal()[size : size + 6].tolist())
        if self._voltages:
            mean, covariance = self._weigh_no_offsets(mean, covariance)
        mean = mean[:size] + self._prior
        if self._signals and (not self._past or self._clock - self._past[-1][0] >= 1):
            self._past.append((self._clock, mean[CURRENT.start : -3].copy()))
            while self._clock - self._past[0][0] > OLDEST_REMOTE:
                self._past.popleft()
        mean[VOLTAGE] += seen.busbar
        return mean, covariance[:size, :size]

    def _update(self, seen: Observation) -> None:
        values, age = seen.values, seen.age
        if not any(age):
            self._correct(seen, [k for k, value in enumerate(values) if value == value])
            return
        late = [k for k, value in enumerate(values) if age[k] > 1.5 * self._seconds and value == value]
        if late:  # first learn what has changed since, from the readings that are on time
            self._correct(seen, [k for k, value in enumerate(values) if value == value and k not in late])
            now = self._ackf.project(self._reported)[0][CURRENT.start : self._size - 3] + self.expected
            for k in late:
                then = next((past for time, past in reversed(self._past) if time <= self._clock - age[k] + 0.5), now)
                values[k] += now[k] - then[k]
        used = late or [k for k, value in enumerate(values) if value == value]
        for k in used:
            if age[k]:
                forgotten = 2 * self.scale * self._variance[k] * (1 - math.exp(-age[k] / FAST))
                seen.sd[k] = math.sqrt(seen.sd[k] ** 2 + forgotten)
        self._correct(seen, used)

    def _correct(self, seen: Observation, used: list[int]) -> None:
        if not used:
            return
        error, S, cross = self._innovation(seen, used)
        if seen.gated:
            kept = [k for at, k in enumerate(used) if not self._refuses(seen, k, error[at], S[at, at])]
            if not kept:
                return
            if kept != used:
                error, S, cross = self._innovation(seen, kept)
            # What is believed in spite of the gate is a jump of the loads. Left to the usual variances, a sensor's
            # nonsense would go into its offset and the other slow states, and stay there.
            if (surprise := error @ np.linalg.solve(S, error) / (2 * GATE) ** 2 / len(kept)) > 1:
                self._ackf.predict(self._jump * (self.scale * surprise * GATE**2))
                error, S, cross = self._innovation(seen, kept)
        self._ackf.update_real(error, S, cross)

    def _innovation(self, seen: Observation, used: list[int]) -> tuple[Reals, Reals, Phasors]:
        whole = len(used) == self._count
        predicted, S, cross = self._ackf.project(self._measured if whole else RealRows(self._measured.h[used]))
        error = np.subtract(seen.values, self.expected)
        S = S.copy()
        S.flat[:: len(used) + 1] += [seen.sd[k] ** 2 for k in used]
        return (error if whole else error[used]) - predicted, S, cross

    def _refuses(self, seen: Observation, index: int, error: float, variance: float) -> bool:
        refused = index in seen.gated and self._gate.refuses(index, error, abs(variance), index in self._voltages)
        if refused:
            seen.rejected[channel_name(self._signals, index)] = "spike"
        return refused

    def _adapt(self, seconds: float, departure: list[float], variance: list[float]) -> None:
        """Scale the learned variances by how far the measured currents really stray from the profiles."""
        (active, _), unexplained = self._usual_power
        p1, q1, p2, q2, p3, q3 = departure
        seen_active = (p1 * p1 + p2 * p2 + p3 * p3 + sum(variance[::2])) / active
        r = REACTIVE_RATIO
        seen_reactive = ((q1 + r * p1) ** 2 + (q2 + r * p2) ** 2 + (q3 + r * p3) ** 2) / unexplained
        rate = min(1 - math.exp(-seconds / ADAPTATION_TIME), 0.15)
        self.scale = max(self.scale + rate * (min(seen_active, 30 * self.scale) - self.scale), 0.3 * self._usual)
        self._reactive_scale += rate * (min(seen_reactive, 30 * self._reactive_scale) - self._reactive_scale)
        self.scale = min(self.scale, LARGEST_SCALE)
        self._reactive_scale = min(max(self._reactive_scale, 0.5 * self.scale), LARGEST_SCALE)

    def _weigh_no_offsets(self, mean: Reals, covariance: Reals) -> tuple[Reals, Reals]:
        """Calibrated sensors have no offsets. Give that case the weight that the readings so far support."""
        at = slice(-len(self._voltages), None)
        precision = np.linalg.inv(covariance[at, at])
        log_odds = 0.5 * (np.linalg.slogdet(precision)[1] - mean[at] @ precision @ mean[at])
        if log_odds < -10:
            return mean, covariance
        weight, gain = 1 / (1 + math.exp(-log_odds)), covariance[:, at] @ precision
        shift = gain @ mean[at]
        return mean - weight * shift, covariance - weight * (
            gain @ covariance[at] - (1 - weight) * np.outer(shift, shift)
        )

    def offsets(self) -> dict[str, tuple[float, float]]:
        """Each voltage sensor's offset against the transformer's meter, and its standard deviation, in volts."""
        rows = np.eye(self._states, dtype=complex)[self._offsets :] * self._offset_volts
        mean, covariance, _ = self._ackf.project(RealRows(rows))
        names = (self._signals[index - 6].name for index in self._voltages)
        return {name: (float(mean[k]), math.sqrt(abs(covariance[k, k]))) for k, name in enumerate(names)}

    def _identities(self) -> list[str]:
        return [f"{signal.name}@{signal.place.bus}" for signal in self._signals]

    def snapshot(self) -> dict[str, Any]:
        identities = self._identities()
        return {
            "signals": identities,
            "x": self._ackf.x.view(float).tolist(),
            "P": self._ackf.P.view(float).tolist(),
            "scales": [self.scale, self._reactive_scale],
            "offsets": {
                identities[k - 6]: pair for k, pair in zip(self._voltages, self.offsets().values(), strict=True)
            },
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Resume in full, or keep only the offsets if the sensors have changed."""
        identities = self._identities()
        self.scale, self._reactive_scale = saved["scales"]
        if saved["signals"] == identities and len(saved["x"]) == 2 * self._states:
            self._ackf = Ackf(np.array(saved["x"]).view(complex), np.array(saved["P"]).view(complex))
            return
        for state, index in enumerate(self._voltages, self._offsets):
            if identities[index - 6] in saved["offsets"]:
                volts, sd = saved["offsets"][identities[index - 6]]
                self._ackf.x[state] = volts / self._offset_volts
                self._ackf.P[state, [state, self._states + state]] = (sd / self._offset_volts) ** 2
