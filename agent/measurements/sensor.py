"""A sensor or a further meter: from its readings to samples of its signals."""

import math
from collections.abc import Mapping, Sequence
from math import isnan, nan
from typing import NamedTuple

from agent.diagnosis.meter import MeterTest
from agent.measurements.bad_data import LEAST_CURRENT_GATE, LEAST_VOLTAGE_GATE, FrozenWatch, RecentPeak
from agent.measurements.currents import CUSTOMER_ERROR, highest_current
from agent.measurements.elements import Elements
from agent.measurements.reading import (
    CHANNELS,
    OLDEST_REMOTE,
    PHASES,
    TOTAL_VARS,
    TOTAL_WATTS,
    VARS,
    WATTS,
    Reading,
    Remote,
)
from agent.measurements.screen import Checked, Screen
from agent.measurements.signals import ALL_PHASES, Signal
from agent.measurements.usual import Usual
from agent.network.supply import DEAD_BELOW, PAIRS, Supply, conductors_of
from agent.quality import LASTING, Reason

POWER_CHANNELS = frozenset(k for k, name in enumerate(CHANNELS) if name[0] in "ipq")
LARGEST_SENSED_DROP = 0.3  # of nominal; no load explains a sensor that is further from the busbar


class Sample(NamedTuple):
    """One signal's measurement. It is less what the signal would be if no customer drew anything at that moment."""

    signal: int
    value: float
    sd: float
    age: float
    least_gate: float  # an innovation under this always passes the gate
    is_far_off: bool = False  # no load explains it, so only the test of the network takes it


class NoLoad(NamedTuple):
    """The busbar's voltages at one moment, and what the signals would be if no customer drew anything."""

    busbar: Sequence[float]
    signals: Sequence[float]


class _Found(NamedTuple):
    """What a reading gives for one signal. The value is NaN if it gives none."""

    value: float = nan
    sd: float = 0.0
    least_gate: float = math.inf
    rejected: Mapping[str, Reason] = {}


class Sensor:
    """One place with its signals, numbered as the filter numbers them."""

    def __init__(self, supply: Supply, signals: Mapping[int, Signal]) -> None:
        self._supply = supply
        self._signals = signals
        self._screen = Screen(supply, at_transformer=False)
        is_customer = any(signal.phase == ALL_PHASES for signal in signals.values())
        self._frozen = FrozenWatch(may_rest=POWER_CHANNELS if is_customer else ())
        self._elements = Elements(supply, at_transformer=False)
        self._peak = RecentPeak()
        self._nominal = {s: float(abs(supply.nominal([s.phase])[0])) for s in signals.values() if s.kind == "v"}
        #: For a meter on a line.
        self.cts = MeterTest(supply, 0j) if any(s.kind != "v" and s.phase for s in signals.values()) else None
        self._heard = -math.inf
        self._gap = 0.0
        #: For each voltage: messages in a row with none, when the first of them was read, and when it was last live.
        self.zeros: dict[Signal, int] = {}
        self.zero_since: dict[Signal, float] = {}
        self.live_at: dict[Signal, float] = {}
        self._faults: dict[str, Reason] = {}

    def observe(
        self,
        clock: float,
        remote: Remote,
        no_load: NoLoad,
        usual: Usual,
        *,
        reported: Sequence[complex] = (),
    ) -> tuple[list[Sample], dict[str, Reason], Reading]:
        """The samples, the rejected channels, and what is accepted of the reading."""
        reading = self._elements.sorted(remote.reading)
        busbar = no_load.busbar
        frozen = self._frozen.frozen(clock, reading)
        checked = self._screen.check(reading, frozen, busbar, self._usual_currents(usual.signals))
        self._gap = min(clock - self._heard, 2 * OLDEST_REMOTE)
        self._heard = clock
        self._count_zeros(clock - remote.age, reading, checked, busbar)
        if self.cts:
            dead_below = self._supply.dead_below
            dead = [k for k, volts in enumerate(busbar) if volts < dead_below or checked.voltage[k] < dead_below]
            self.cts.judge(self._gap, checked.to_test(dead, reported), usual.meters[remote.name])
            checked = checked.as_tested(self.cts)
        samples = []
        rejected = dict(checked.rejected)
        self._faults = {channel: reason for channel, reason in rejected.items() if reason in LASTING}
        for number, signal in self._signals.items():
            if signal.kind == "v":
                found = self._voltage(checked, signal, no_load.signals[number], busbar)
            elif signal.phase == ALL_PHASES:
                found = self._customer_current(checked, signal, busbar)
            else:
                found = _line_current(checked, signal)
            rejected |= found.rejected
            if not isnan(found.value):
                value = found.value - no_load.signals[number]
                samples.append(Sample(number, value, found.sd, remote.age, found.least_gate, bool(found.rejected)))
        return samples, rejected, checked.values

    def _count_zeros(self, clock: float, reading: Reading, checked: Checked, busbar: Sequence[float]) -> None:
        for signal, nominal in self._nominal.items():
            volts = reading[CHANNELS.index(f"v{signal.phase}")]
            if isnan(volts):
                continue
            if volts >= DEAD_BELOW * nominal or checked.rejected.get(f"v{signal.phase}") == Reason.VOLTAGE_LOST:
                self.zeros[signal] = 0
                self.live_at[signal] = clock
            elif volts >= 0 and self._is_fed(signal, busbar):
                self.zeros[signal] = self.zeros.get(signal, 0) + 1
                if self.zeros[signal] == 1:
                    self.zero_since[signal] = clock

    def faults(self, clock: float) -> Mapping[str, Reason]:
        """The channels with a lasting fault, until the sensor says otherwise or has long been silent."""
        return self._faults if clock - self._heard <= max(OLDEST_REMOTE, 3 * self._gap) else {}

    def _usual_currents(self, usual: Sequence[float]) -> list[complex]:
        currents: dict[int, complex] = {}
        for number, signal in self._signals.items():
            if signal.kind != "v":
                part = usual[number] * (1 if signal.kind == "p" else 1j)
                currents[signal.phase] = currents.get(signal.phase, 0) + part
        return [currents.get(phase, currents.get(ALL_PHASES, 1)) for phase in self._supply.phases]

    def _is_fed(self, signal: Signal, busbar: Sequence[float]) -> bool:
        return all(busbar[wire - 1] >= self._supply.dead_below for wire in conductors_of(signal.phase))

    def _voltage(self, checked: Checked, signal: Signal, no_load: float, busbar: Sequence[float]) -> _Found:
        if not self._is_fed(signal, busbar):
            return _Found()
        channel = f"v{signal.phase}"
        nominal = self._nominal[signal]
        sd = signal.place.voltage_sd
        if signal.phase in PAIRS:
            volts = checked.values[CHANNELS.index(channel)]
        else:
            volts = checked.voltage[PHASES.index(signal.phase)]
            sd = math.hypot(sd, checked.voltage_sd)
        if abs(volts - no_load) > LARGEST_SENSED_DROP * nominal:  # the sensor, its supply or the neutral has failed
            if volts < DEAD_BELOW * nominal:
                return _Found(rejected={channel: Reason.ZERO})
            return _Found(volts, sd, rejected={channel: Reason.SPIKE})
        return _Found(volts, sd, LEAST_VOLTAGE_GATE * nominal)

    def _customer_current(self, checked: Checked, signal: Signal, busbar: Sequence[float]) -> _Found:
        """A customer's own voltage is unknown here, so the busbar's stands in."""
        # I = (P - jQ) / V
        if signal.kind == "p":
            power = _total(checked.values, TOTAL_WATTS, WATTS)
        else:
            power = -_total(checked.values, TOTAL_VARS, VARS)
        amperes = power / max(sum(busbar) / len(busbar), 1.0)
        peak = self._peak.amperes
        if abs(amperes) > highest_current(peak):
            self._peak.note(0.0)
            return _Found(rejected={signal.kind: Reason.SPIKE})
        self._peak.note(0.0 if isnan(amperes) else abs(amperes))
        # One customer, such as a solar plant, can go from nothing to its full size at once.
        least_gate = max(LEAST_CURRENT_GATE, 1.5 * peak)
        return _Found(amperes, CUSTOMER_ERROR.of(abs(amperes)), least_gate)


def _line_current(checked: Checked, signal: Signal) -> _Found:
    current = checked.currents[PHASES.index(signal.phase)]
    if signal.kind == "p":
        return _Found(current.value.real, current.real_sd, current.least_gate)
    return _Found(current.value.imag, current.imaginary_sd, current.least_gate)


def _total(values: Reading, total: int, by_phase: slice) -> float:
    """As the meter gives it, or else the sum of the phases that it gives."""
    phases = [value for value in values[by_phase] if not isnan(value)]
    if isnan(values[total]) and phases:
        return sum(phases)
    return values[total]
