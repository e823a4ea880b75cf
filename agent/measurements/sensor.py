"""A sensor or a further meter: from its readings to samples of its signals."""

import math
from collections.abc import Mapping, Sequence
from math import isnan, nan
from typing import NamedTuple

from agent.measurements.currents import CURRENT_ERROR, HIGHEST_CURRENT, LEAST_ERROR
from agent.measurements.reading import PHASES, TOTAL_VARS, TOTAL_WATTS, VARS, WATTS, Reading, Remote
from agent.measurements.screen import Checked, Screen
from agent.measurements.signals import ALL_PHASES, Signal
from agent.measurements.stillness import Stillness
from agent.network.supply import Supply

LARGEST_DROP = 0.3  # of nominal; no load explains a sensor that is further from the busbar


class Sample(NamedTuple):
    """One signal's measurement. That of a voltage is the sensor's voltage less the busbar's at that moment."""

    signal: int
    value: float
    sd: float
    age: float
    gated: bool


class Sensor:
    """One place with its signals, numbered as the filter numbers them."""

    def __init__(self, supply: Supply, signals: Mapping[int, Signal]) -> None:
        self._supply, self._signals = supply, signals
        self._screen, self._stillness = Screen(supply.voltage, at_transformer=False), Stillness()

    def observe(
        self, clock: float, remote: Remote, busbar: Sequence[float], usual: Sequence[float]
    ) -> tuple[list[Sample], dict[str, str], Reading]:
        """The samples, the rejected channels, and what is accepted of the reading. `usual` has every signal."""
        frozen = self._stillness.frozen(clock, remote.reading)
        checked = self._screen.check(remote.reading, frozen, busbar, self._usual_currents(usual))
        samples, rejected = [], dict(checked.rejected)
        for number, signal in self._signals.items():
            gated = True
            if signal.kind == "v":
                value, sd, refused = self._voltage(checked, signal, busbar[PHASES.index(signal.phase)])
            elif signal.phase == ALL_PHASES:
                value, sd, refused = _total_current(checked, signal, sum(busbar) / len(busbar))
            else:
                value, sd, refused = _phase_current(checked, signal)
                gated = any(current.gated for current in checked.currents)
            rejected |= refused
            if not isnan(value):
                samples.append(Sample(number, value, sd, remote.age, gated))
        return samples, rejected, checked.values

    def _usual_currents(self, usual: Sequence[float]) -> list[complex]:
        currents: dict[int, complex] = {}
        for number, signal in self._signals.items():
            if signal.kind != "v":
                part = usual[number] * (1 if signal.kind == "p" else 1j)
                currents[signal.phase] = currents.get(signal.phase, 0) + part
        return [currents.get(phase, currents.get(ALL_PHASES, 1)) for phase in PHASES]

    def _voltage(self, checked: Checked, signal: Signal, busbar: float) -> tuple[float, float, dict[str, str]]:
        volts, supply = checked.voltage[PHASES.index(signal.phase)], self._supply
        if busbar < supply.dead_below:
            return nan, 0.0, {}
        if abs(volts - busbar) > LARGEST_DROP * supply.voltage:  # the sensor or its supply has failed
            return nan, 0.0, {f"v{signal.phase}": "zero" if volts < supply.dead_below else "spike"}
        return volts - busbar, math.hypot(signal.place.voltage_sd, checked.voltage_sd), {}


def _phase_current(checked: Checked, signal: Signal) -> tuple[float, float, dict[str, str]]:
    current = checked.currents[PHASES.index(signal.phase)]
    if signal.kind == "p":
        return current.value.real, current.real_sd, {}
    return current.value.imag, current.imaginary_sd, {}


def _total_current(checked: Checked, signal: Signal, volts: float) -> tuple[float, float, dict[str, str]]:
    """A customer's own voltage is unknown here, so the busbar's stands in, with 2% more error."""
    total, by_phase, sign = (TOTAL_WATTS, WATTS, 1) if signal.kind == "p" else (TOTAL_VARS, VARS, -1)
    power, phases = checked.values[total], [value for value in checked.values[by_phase] if not isnan(value)]
    amperes = sign * (sum(phases) if isnan(power) and phases else power) / max(volts, 1.0)
    if abs(amperes) > HIGHEST_CURRENT:
        return nan, 0.0, {signal.kind: "spike"}
    return amperes, (CURRENT_ERROR + 0.02) * abs(amperes) + LEAST_ERROR, {}
