"""A sensor or a further meter: from its readings to samples of its signals."""

import math
from collections.abc import Mapping, Sequence
from math import isnan, nan
from typing import NamedTuple

import numpy as np

from agent.measurements.cts import CtWatch, spoiled_by_cts
from agent.measurements.currents import CURRENT_ERROR, LEAST_ERROR, UNKNOWN, highest_current
from agent.measurements.elements import Elements
from agent.measurements.gate import HARMLESS_CURRENT, HARMLESS_VOLTAGE, Size
from agent.measurements.inputs import LOST
from agent.measurements.quality import LASTING
from agent.measurements.reading import CHANNELS, PHASES, TOTAL_VARS, TOTAL_WATTS, VARS, WATTS, Reading, Remote
from agent.measurements.recent import OLDEST_REMOTE
from agent.measurements.screen import Checked, Screen
from agent.measurements.signals import ALL_PHASES, Signal
from agent.measurements.stillness import Stillness
from agent.network.supply import DEAD_BELOW, PAIRS, Supply, conductors_of

LARGEST_DROP = 0.3  # of nominal; no load explains a sensor that is further from the busbar


class Sample(NamedTuple):
    """One signal's measurement. It is less what the signal would be if no customer drew anything at that moment."""

    signal: int
    value: float
    sd: float
    age: float
    harmless: float  # an error under this always passes the gate


class Idle(NamedTuple):
    """What follows from the busbar's voltages alone, at one moment."""

    busbar: Sequence[float]
    signals: Sequence[float]


class Sensor:
    """One place with its signals, numbered as the filter numbers them."""

    def __init__(self, supply: Supply, signals: Mapping[int, Signal]) -> None:
        self._supply, self._signals = supply, signals
        self._screen, self._stillness = Screen(supply, at_transformer=False), Stillness()
        self._elements, self._size = Elements(supply, at_transformer=False), Size()
        self._nominal = {s: float(abs(supply.nominal([s.phase])[0])) for s in signals.values() if s.kind == "v"}
        #: For a meter on a line.
        self.cts = CtWatch(supply.phases) if any(s.kind != "v" and s.phase for s in signals.values()) else None
        self._heard, self._gap = -math.inf, 0.0
        #: For each voltage: messages in a row with none, when the first of them was read, and when it was last live.
        self.zeros: dict[Signal, int] = {}
        self.zero_since: dict[Signal, float] = {}
        self.live_at: dict[Signal, float] = {}
        self._faults: dict[str, str] = {}

    def observe(
        self, clock: float, remote: Remote, idle: Idle, usual: Sequence[float]
    ) -> tuple[list[Sample], dict[str, str], Reading]:
        """The samples, the rejected channels, and what is accepted of the reading. `usual` has every signal."""
        reading, busbar = self._elements.sorted(remote.reading), idle.busbar
        frozen = self._stillness.frozen(clock, reading)
        checked = self._screen.check(reading, frozen, busbar, self._usual_currents(usual))
        self._gap, self._heard = min(clock - self._heard, 2 * OLDEST_REMOTE), clock
        self._count_zeros(clock - remote.age, reading, checked, busbar)
        if self.cts:
            checked = self._without_faulty_cts(self.cts, checked, busbar)
        samples, rejected = [], dict(checked.rejected)
        self._faults = {channel: reason for channel, reason in rejected.items() if reason in LASTING}
        for number, signal in self._signals.items():
            if signal.kind == "v":
                value, sd, refused = self._voltage(checked, signal, idle.signals[number], busbar)
                harmless = HARMLESS_VOLTAGE * self._nominal[signal]
            elif signal.phase == ALL_PHASES:
                value, sd, refused = _total_current(checked, signal, sum(busbar) / len(busbar), self._size.amperes)
                # One customer, such as a solar plant, can go from nothing to its full size at once.
                harmless = max(HARMLESS_CURRENT, 1.5 * self._size.amperes)
                self._size.note(abs(value) if not isnan(value) else 0.0)
            else:
                value, sd, refused = _phase_current(checked, signal)
                harmless = checked.currents[PHASES.index(signal.phase)].harmless
            rejected |= refused
            if not isnan(value):
                samples.append(Sample(number, value - idle.signals[number], sd, remote.age, harmless))
        return samples, rejected, checked.values

    def _count_zeros(self, clock: float, reading: Reading, checked: Checked, busbar: Sequence[float]) -> None:
        for signal, nominal in self._nominal.items():
            if isnan(volts := reading[CHANNELS.index(f"v{signal.phase}")]):
                continue
            if volts >= DEAD_BELOW * nominal or checked.rejected.get(f"v{signal.phase}") == LOST:
                self.zeros[signal], self.live_at[signal] = 0, clock
            elif volts >= 0 and self._is_fed(signal, busbar):
                self.zeros[signal] = self.zeros.get(signal, 0) + 1
                if self.zeros[signal] == 1:
                    self.zero_since[signal] = clock

    def faults(self, clock: float) -> Mapping[str, str]:
        """The channels with a lasting fault, until the sensor says otherwise or has long been silent."""
        return self._faults if clock - self._heard <= max(OLDEST_REMOTE, 3 * self._gap) else {}

    def _without_faulty_cts(self, cts: CtWatch, checked: Checked, busbar: Sequence[float]) -> Checked:
        volts = np.array([busbar])
        dead = (volts < self._supply.dead_below) | (np.array([checked.voltage]) < self._supply.dead_below)
        (faults,) = cts.faults([self._gap], np.array([checked.values]), volts, dead, np.zeros_like(dead))
        channels = spoiled_by_cts(faults, checked.values)
        return checked._replace(
            values=[nan if k in channels else value for k, value in enumerate(checked.values)],
            currents=[UNKNOWN if k in faults else current for k, current in enumerate(checked.currents)],
            rejected=checked.rejected | {CHANNELS[k]: reason for k, reason in channels.items()},
        )

    def _usual_currents(self, usual: Sequence[float]) -> list[complex]:
        currents: dict[int, complex] = {}
        for number, signal in self._signals.items():
            if signal.kind != "v":
                part = usual[number] * (1 if signal.kind == "p" else 1j)
                currents[signal.phase] = currents.get(signal.phase, 0) + part
        return [currents.get(phase, currents.get(ALL_PHASES, 1)) for phase in self._supply.phases]

    def _is_fed(self, signal: Signal, busbar: Sequence[float]) -> bool:
        return all(busbar[wire - 1] >= self._supply.dead_below for wire in conductors_of(signal.phase))

    def _voltage(
        self, checked: Checked, signal: Signal, idle: float, busbar: Sequence[float]
    ) -> tuple[float, float, dict[str, str]]:
        channel, nominal, sd = f"v{signal.phase}", self._nominal[signal], signal.place.voltage_sd
        if signal.phase in PAIRS:
            volts = checked.values[CHANNELS.index(channel)]
        else:
            volts, sd = checked.voltage[PHASES.index(signal.phase)], math.hypot(sd, checked.voltage_sd)
        if not self._is_fed(signal, busbar):
            return nan, 0.0, {}
        if abs(volts - idle) > LARGEST_DROP * nominal:  # the sensor or its supply has failed
            return nan, 0.0, {channel: "zero" if volts < DEAD_BELOW * nominal else "spike"}
        return volts, sd, {}


def _phase_current(checked: Checked, signal: Signal) -> tuple[float, float, dict[str, str]]:
    current = checked.currents[PHASES.index(signal.phase)]
    if signal.kind == "p":
        return current.value.real, current.real_sd, {}
    return current.value.imag, current.imaginary_sd, {}


def _total_current(checked: Checked, signal: Signal, volts: float, size: float) -> tuple[float, float, dict[str, str]]:
    """A customer's own voltage is unknown here, so the busbar's stands in, with 2% more error."""
    total, by_phase, sign = (TOTAL_WATTS, WATTS, 1) if signal.kind == "p" else (TOTAL_VARS, VARS, -1)
    power, phases = checked.values[total], [value for value in checked.values[by_phase] if not isnan(value)]
    amperes = sign * (sum(phases) if isnan(power) and phases else power) / max(volts, 1.0)
    if abs(amperes) > highest_current(size):
        return nan, 0.0, {signal.kind: "spike"}
    return amperes, (CURRENT_ERROR + 0.02) * abs(amperes) + LEAST_ERROR, {}
