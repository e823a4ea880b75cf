"""Turn the readings of one step into the observations that a filter takes."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from agent.estimation.area import DEAD_BELOW
from agent.measurements.reading import TOTAL_P, TOTAL_Q, P, Q, Reading, Remote
from agent.measurements.screen import CURRENT_ERROR, HIGHEST_CURRENT, Checked, Patience, Screen
from agent.measurements.sensing import Signal

OLDEST_REMOTE = 1800.0  # seconds
GATE = 5.0  # standard deviations, equation 14
#: Loads have heavy tails: a kettle at night breaks any gate. Errors under these sizes are never refused.
SMALLEST_BAD_VOLTAGE, SMALLEST_BAD_CURRENT = 0.06, 30.0
NAN = math.nan


@dataclass(slots=True)
class Observation:
    """Six transformer currents (real and imaginary part by phase), then a value for each signal. NaN: not observed.

    A voltage signal is the sensor's voltage less the busbar's at that moment.
    """

    values: list[float]
    sd: list[float]
    age: list[float]
    gated: list[int]  # the values that must still pass the gate
    busbar: list[float]
    busbar_sd: list[float]
    rejected: dict[str, str]
    flags: tuple[str, ...]
    accepted: dict[str, Reading]  # by place; the transformer's name is empty


class Gate:
    """Equation 14 without lock-out: an error over five standard deviations is refused, but only twice in a row."""

    def __init__(self, nominal_voltage: float) -> None:
        self._smallest = {True: SMALLEST_BAD_VOLTAGE * nominal_voltage, False: SMALLEST_BAD_CURRENT}
        self._patience = Patience()

    def refuses(self, key: object, error: float, variance: float, is_voltage: bool) -> bool:
        return self._patience.refuses(key, abs(error) > max(GATE * math.sqrt(variance), self._smallest[is_voltage]))


def channel_name(signals: Sequence[Signal], index: int) -> str:
    return signals[index - 6].name if index >= 6 else f"{'pq'[index % 2]}{index // 2 + 1}"


class Observer:
    def __init__(self, nominal_voltage: float, signals: Sequence[Signal], voltage_sd: float) -> None:
        self._nominal, self._voltage_sd, self._size = nominal_voltage, voltage_sd, 6 + len(signals)
        self._screen = Screen(nominal_voltage)
        self._places: dict[str, tuple[Screen, list[tuple[int, Signal]]]] = {}
        for index, signal in enumerate(signals, 6):
            place = self._places.setdefault(signal.place.name, (Screen(nominal_voltage, watch_steps=False), []))
            place[1].append((index, signal))
        self._busbar, self._heard = [nominal_voltage] * 3, [-math.inf] * 3
        self._past: deque[tuple[float, list[float]]] = deque()

    def observe(
        self, clock: float, reading: Reading | None, remotes: Sequence[Remote], expected: Callable[[int], complex]
    ) -> Observation:
        """`expected(i)` is the pseudo current whose real part is value `i`."""
        size = self._size
        seen = Observation([NAN] * size, [0.0] * size, [0.0] * size, [], [], [], {}, (), {})
        voltage, extra_sd = [NAN] * 3, [0.0] * 3
        if reading is not None:
            checked = self._screen.check(clock, reading, self._busbar)
            if checked.magnitudes:
                checked.take_angles([expected(2 * phase) for phase in range(3)])
            seen.values[:6], seen.sd[:6], seen.rejected = checked.current, checked.current_sd, checked.rejected
            seen.gated = [2 * phase + part for phase in checked.unconfirmed for part in (0, 1)]
            seen.accepted[""] = checked.values
            voltage, extra_sd = checked.voltage, checked.voltage_sd
            if (checked.partial or math.isnan(sum(voltage))) and not checked.rejected:
                seen.flags = ("meter-partial",)
        self._follow_busbar(seen, clock, voltage, extra_sd)
        if reading is None or not (
            any(v == v for v in voltage) or any(i == i for i in seen.values[:6]) or seen.rejected
        ):
            seen.flags = ("meter-silent",)
        elif clock - max(self._heard) > 0 and not seen.rejected:
            seen.flags += ("meter-no-voltage",)
        if self._places:
            if not self._past or clock - self._past[-1][0] >= 1:
                self._past.append((clock, self._busbar))
            while clock - self._past[0][0] > 2 * OLDEST_REMOTE:
                self._past.popleft()
            for remote in remotes:
                if remote.name in self._places and remote.age <= OLDEST_REMOTE:
                    self._observe_remote(seen, clock, remote, expected)
        return seen

    def _follow_busbar(self, seen: Observation, clock: float, voltage: list[float], extra_sd: list[float]) -> None:
        """A phase that is not measured keeps its last voltage, moved as the others moved, with a growing error."""
        if (total := sum(voltage)) == total:
            self._busbar, self._heard = voltage, [clock] * 3
            seen.busbar_sd = [math.hypot(self._voltage_sd, sd) for sd in extra_sd]
        else:
            moves = [new - old for new, old in zip(voltage, self._busbar, strict=True) if abs(new - old) < 20]
            move = sum(moves) / max(len(moves), 1)
            busbar = []
            for phase, (new, old) in enumerate(zip(voltage, self._busbar, strict=True)):
                if new == new:
                    self._heard[phase] = clock
                drift = math.sqrt(1 - math.exp((self._heard[phase] - clock) / 86_400))
                doubt = 0.0 if new == new else self._nominal * (0.001 + (0.01 if moves else 0.04) * drift)
                busbar.append(new if new == new else max(old + move, 0.0))
                seen.busbar_sd.append(math.hypot(self._voltage_sd, extra_sd[phase], doubt))
            self._busbar = busbar
        seen.busbar = self._busbar

    def _observe_remote(
        self, seen: Observation, clock: float, remote: Remote, expected: Callable[[int], complex]
    ) -> None:
        screen, signals = self._places[remote.name]
        busbar = self._busbar
        if remote.age > 1:
            busbar = next((volts for then, volts in reversed(self._past) if then <= clock - remote.age + 0.5), busbar)
        checked = screen.check(clock, remote.reading, busbar)
        if checked.magnitudes:
            guesses = {signal.phase: expected(index) for index, signal in signals if signal.kind == "p"}
            checked.take_angles([guesses.get(phase, guesses.get(-1, 1)) for phase in range(3)])
        for index, signal in signals:
            if signal.kind == "v":
                value, sd = self._voltage_signal(checked, signal, busbar[signal.phase])
            else:
                value, sd = _current_signal(checked, signal, sum(busbar) / 3)
            if value == value:
                seen.values[index], seen.sd[index], seen.age[index] = value, sd, remote.age
                if index not in seen.gated and (signal.kind == "v" or signal.phase < 0 or checked.unconfirmed):
                    seen.gated.append(index)
        seen.accepted[remote.name] = checked.values
        seen.rejected |= {f"{remote.name}/{channel}": reason for channel, reason in checked.rejected.items()}

    def _voltage_signal(self, checked: Checked, signal: Signal, busbar: float) -> tuple[float, float]:
        volts = checked.voltage[signal.phase]
        if busbar < DEAD_BELOW * self._nominal:
            return NAN, 0.0
        if abs(volts - busbar) > 0.3 * self._nominal:  # no load explains it: the sensor or its supply has failed
            checked.rejected[f"v{signal.phase + 1}"] = "zero" if volts < DEAD_BELOW * self._nominal else "spike"
            return NAN, 0.0
        return volts - busbar, math.hypot(signal.place.voltage_sd, checked.voltage_sd[signal.phase])


def _current_signal(checked: Checked, signal: Signal, volts: float) -> tuple[float, float]:
    part = signal.kind == "q"
    if signal.phase >= 0:
        return checked.current[2 * signal.phase + part], checked.current_sd[2 * signal.phase + part]
    first, total = (Q, TOTAL_Q) if part else (P, TOTAL_P)
    power = checked.values[total]
    if power != power and (phases := [value for value in checked.values[first : first + 3] if value == value]):
        power = sum(phases)
    amperes = power / max(volts, 1.0) * (-1 if part else 1)
    if abs(amperes) > HIGHEST_CURRENT:
        checked.rejected[signal.kind] = "spike"
        return NAN, 0.0
    return amperes, (CURRENT_ERROR + 0.02) * abs(amperes) + 0.03
