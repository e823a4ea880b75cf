"""Check one meter's readings against physics and against its own past, a channel at a time.

A real event moves voltage, current and power together, so that they still agree; a corrupt channel does not. What
cannot be confirmed that way is held back, and believed on the third reading.
"""

import math
from dataclasses import dataclass, field
from itertools import compress
from operator import eq

from agent.estimation.area import DEAD_BELOW
from agent.measurements.reading import CHANNELS, LINE_V, NOTHING, TOTAL_P, TOTAL_Q, I, P, Q, Reading, V

BELIEVED_AFTER = 3  # readings
HIGHEST_VOLTAGE = 1.5  # of nominal
HIGHEST_CURRENT = 10_000.0
VOLTAGE_STEP = 0.06  # of nominal: a larger one needs confirming
CURRENT_ERROR = 0.003
ROOT_3 = math.sqrt(3)
NAN = math.nan
_VOLTAGES = ((0, 1.0), (1, 1.0), (2, 1.0), (LINE_V, ROOT_3), (LINE_V + 1, ROOT_3), (LINE_V + 2, ROOT_3))


@dataclass(slots=True)
class Checked:
    """A reading after the checks. Currents are real and imaginary parts by phase; NaN marks what is unknown."""

    values: list[float]  # the reading without its rejected channels
    voltage: list[float]
    voltage_sd: list[float]  # beyond the meter's own noise
    current: list[float] = field(default_factory=lambda: [NAN] * 6)
    current_sd: list[float] = field(default_factory=lambda: [0.0] * 6)
    magnitudes: list[int] = field(default_factory=list)  # phases whose current has a size but no angle
    unconfirmed: list[int] = field(default_factory=list)  # phases whose current nothing corroborates
    partial: bool = False
    rejected: dict[str, str] = field(default_factory=dict)

    def take_angles(self, expected: list[complex]) -> None:
        """Give each bare magnitude the angle of its pseudo current."""
        for phase in self.magnitudes:
            size, guess = self.current[2 * phase], expected[phase]
            current = size * guess / abs(guess) if guess else complex(size)
            self.current[2 * phase : 2 * phase + 2] = current.real, current.imag
            self.current_sd[2 * phase : 2 * phase + 2] = 0.08 * size + 0.1, 0.25 * size + 0.1


class Patience:
    """Refuses a suspect value twice and believes the third, so that nothing is locked out."""

    def __init__(self) -> None:
        self._refusals: dict[object, int] = {}

    def refuses(self, key: object, suspect: bool) -> bool:
        if not suspect:
            self._refusals.pop(key, None)
            return False
        self._refusals[key] = self._refusals.get(key, 0) + 1
        return self._refusals[key] < BELIEVED_AFTER


class _Stillness:
    """Finds channels that have stopped moving. Some loggers hold a value for an hour, so each has its own measure."""

    def __init__(self) -> None:
        self._last: Reading = NOTHING
        self._runs: dict[int, tuple[float, int]] = {}  # channel -> since when, and for how many readings
        self._longest = [1] * len(CHANNELS)
        self._readings = 0

    def frozen(self, time: float, reading: Reading) -> list[int]:
        same = [k for k in compress(range(len(CHANNELS)), map(eq, reading, self._last)) if reading[k]]
        self._last = reading
        self._readings += 1
        if not same and not self._runs:
            return []
        runs = {k: self._runs.pop(k, (time, 1)) for k in same}
        for channel, (_, count) in self._runs.items():
            self._longest[channel] = max(self._longest[channel], min(count, self._longest[channel] + 3))
        self._runs = {channel: (since, count + 1) for channel, (since, count) in runs.items()}
        lasted = {channel: (time - since, count) for channel, (since, count) in self._runs.items()}
        whole = len(same) >= 4 and len(same) == sum(value != 0 for value in reading if value == value)
        if whole and all(seconds >= 300 and count >= 5 for seconds, count in lasted.values()):
            return same
        return [channel for channel, run in lasted.items() if self._too_long(channel, *run)]

    def _too_long(self, channel: int, seconds: float, count: int) -> bool:
        lively = self._readings - count >= 100 and self._longest[channel] <= 5
        unusual = lively and count > 10 * self._longest[channel] and seconds >= 600
        return count >= 10 and (unusual or seconds >= 7200)


class Screen:
    """`watch_steps` is for the transformer's meter, whose voltage has no other to be compared with."""

    def __init__(self, nominal_voltage: float, watch_steps: bool = True) -> None:
        self._nominal, self._watch_steps = nominal_voltage, watch_steps
        self._good = list(NOTHING)  # the last accepted value of each channel
        self._patience, self._stillness = Patience(), _Stillness()

    def check(self, time: float, reading: Reading, usual_voltage: list[float]) -> Checked:
        """`time` only has to rise. `usual_voltage` turns power into current where the reading has no voltage."""
        values = [value if -1e12 < value < 1e12 else NAN for value in reading]
        checked = Checked(values, [], [0.0, 0.0, 0.0])
        if 0 in values:
            self._check_zeros(checked)
        else:
            self._patience.refuses("zero", False)
        frozen = self._stillness.frozen(time, reading)
        self._check_voltages(checked)
        for channel in frozen:
            if I <= channel < LINE_V or channel >= TOTAL_P or not self._watch_steps:
                values[channel] = NAN
            else:
                checked.voltage_sd = [0.015 * self._nominal] * 3  # an old voltage is still the best guess
            checked.rejected[CHANNELS[channel]] = "frozen"
        self._find_voltages(checked)
        volts = [v if v == v else usual for v, usual in zip(checked.voltage, usual_voltage, strict=True)]
        for phase in range(3):
            self._find_current(checked, phase, volts[phase])
        if checked.partial:
            _use_totals(checked, volts)
        self._good = [value if value == value else good for value, good in zip(values, self._good, strict=True)]
        return checked

    def _reject(self, checked: Checked, channel: int, reason: str | None = None) -> None:
        value = checked.values[channel]
        checked.rejected[CHANNELS[channel]] = reason or ("spike" if value else "zero")
        checked.values[channel] = NAN

    def _check_zeros(self, checked: Checked) -> None:
        """A meter or converter that restarts answers with zeros. So does a real outage, but it goes on."""
        values = checked.values
        present = [k for k, value in enumerate(values) if value == value]
        flows = [k for k in present if I <= k < LINE_V or k >= TOTAL_P]
        suspects = present if not any(values[k] for k in present) else flows
        was_live = any(abs(self._good[k]) > 5 for k in suspects) or (len(suspects) > len(flows))
        is_zero = len(suspects) > 2 and was_live and not any(values[k] for k in suspects)
        if self._patience.refuses("zero", is_zero):
            for channel in suspects:
                self._reject(checked, channel)
        elif is_zero:
            for channel in suspects:
                self._good[channel] = 0.0

    def _check_voltages(self, checked: Checked) -> None:
        values = checked.values
        for channel, ratio in _VOLTAGES:
            value, nominal = values[channel], self._nominal * ratio
            if value != value:
                continue
            if not 0 <= value < HIGHEST_VOLTAGE * nominal:
                self._reject(checked, channel, "spike")
            elif self._watch_steps:
                before = self._good[channel]
                step = abs(value - before) > VOLTAGE_STEP * nominal if before == before else value < 0.5 * nominal
                if self._patience.refuses(channel, step and not self._power_confirms(values, channel)):
                    self._reject(checked, channel)

    def _power_confirms(self, values: list[float], channel: int) -> bool:
        if channel >= 3 or not values[I + channel] > 2:
            return False
        implied = math.hypot(values[P + channel], values[Q + channel]) / values[I + channel]
        return abs(implied - values[channel]) < min(0.04 * self._nominal, abs(implied - self._good[channel]))

    def _find_voltages(self, checked: Checked) -> None:
        values = checked.values
        checked.voltage = values[V:I]
        if values[LINE_V] == values[LINE_V] and not any(v == v for v in checked.voltage):
            # Distances from the centre of the line voltages' triangle; the neutral's own shift stays unknown.
            squares = [value * value for value in values[LINE_V:TOTAL_P]]
            checked.voltage = [math.sqrt(abs(2 * sum(squares) - 3 * squares[(k + 1) % 3])) / 3 for k in range(3)]
            checked.voltage_sd = [max(sd, 0.003 * self._nominal) for sd in checked.voltage_sd]

    def _find_current(self, checked: Checked, phase: int, volts: float) -> None:
        values, at = checked.values, 2 * phase
        if volts < DEAD_BELOW * self._nominal:
            checked.current[at : at + 2], checked.current_sd[at : at + 2] = (0.0, 0.0), (0.05, 0.05)
            return
        amperes, real, imaginary = abs(values[I + phase]), values[P + phase] / volts, -values[Q + phase] / volts
        size = math.hypot(real, imaginary)
        # Harmonics make the current larger than P and Q imply, so that side has more room.
        agrees = size < 1.25 * amperes + 2 and amperes < 2 * size + 5 and amperes < HIGHEST_CURRENT
        if not agrees:
            amperes, real, imaginary = self._mend(checked, phase, volts)
            size = math.hypot(real, imaginary)
        checked.current[at : at + 2] = real, imaginary
        if size == size:
            sd = (CURRENT_ERROR if agrees or amperes != amperes else 0.03) * size + 0.03
            checked.current_sd[at : at + 2] = sd, sd
        else:
            checked.current_sd[at] = CURRENT_ERROR * abs(real) + 0.03
            checked.partial = True

    def _mend(self, checked: Checked, phase: int, volts: float) -> tuple[float, float, float]:
        """Reject the one of I, P and Q that the other two and the past speak against, and rebuild it from them."""
        values, channels, units = checked.values, (I + phase, P + phase, Q + phase), (1, volts, -volts)
        now = [values[channel] / unit for channel, unit in zip(channels, units, strict=True)]
        before = [self._good[channel] / unit for channel, unit in zip(channels, units, strict=True)]
        now[0] = abs(now[0])
        if all(value == value for value in now):
            rebuilt = [[math.hypot(now[1], now[2]), now[1], now[2]], list(now), list(now)]
            for k in (1, 2):
                room = now[0] ** 2 - now[3 - k] ** 2
                sign = before[k] if before[k] == before[k] else now[k]
                rebuilt[k][k] = math.copysign(math.sqrt(max(room, 0)), sign) if room > -0.1 * now[0] ** 2 else math.inf
            past = [abs(before[0]), *before[1:]] if sum(before) == sum(before) else [0.0] * 3
            culprit = min(range(3), key=lambda k: math.dist(rebuilt[k], past))
            self._reject(checked, channels[culprit])
            now = rebuilt[culprit]
            if culprit == 0:
                now[0] = NAN
        elif any(value == value for value in now):
            checked.unconfirmed.append(phase)
        for k, channel in enumerate(channels):
            if abs(now[k]) > HIGHEST_CURRENT or (k and abs(now[k]) > 1.25 * now[0] + 2):
                self._reject(checked, channel, "spike")
                now[k] = NAN
        return now[0], now[1], now[2]


def _use_totals(checked: Checked, volts: list[float]) -> None:
    """Fill in the phases that lack P or Q from the totals and the currents, with a wider error."""
    values, current, sd = checked.values, checked.current, checked.current_sd
    amperes, volts = [abs(value) for value in values[I:P]], [max(value, 1.0) for value in volts]
    apparent = sum(v * i for v, i in zip(volts, amperes, strict=True))
    shares = [i / apparent if apparent > 0 else 1 / sum(volts) for i in amperes]
    total_p, total_q = values[TOTAL_P], values[TOTAL_Q]
    most = 1.5 * apparent + 2000 if apparent == apparent else HIGHEST_CURRENT * sum(volts)
    if abs(total_p) > most or abs(total_q) > most:
        checked.rejected["p" if not abs(total_q) > abs(total_p) else "q"] = "spike"
        total_p = total_q = NAN
    cancelled = math.sqrt(max(1 - (total_p**2 + total_q**2) / apparent**2, 0)) if apparent > 0 else 0.5
    for phase, size in enumerate(amperes):
        at = 2 * phase
        scale = size if size == size else abs(total_p if total_p == total_p else total_q) * shares[phase]
        if current[at] != current[at] and total_p == total_p:
            current[at] = total_p * shares[phase]
            sd[at] = (0.05 + 0.5 * (cancelled if cancelled == cancelled else 0.3)) * scale + 0.1
        elif current[at] != current[at] and size == size:
            current[at], current[at + 1] = size, NAN
            checked.magnitudes.append(phase)
        if current[at + 1] != current[at + 1] and total_q == total_q:
            current[at + 1], sd[at + 1] = -total_q * shares[phase], 0.15 * scale + 0.1
