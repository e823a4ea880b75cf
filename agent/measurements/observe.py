"""Turn one step's readings into the observation that a filter takes.

The observer has a memory of its own, of how each meter and sensor has behaved. No filter can change it.
"""

from collections.abc import Collection, Mapping, Sequence
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors
from agent.diagnosis.bank import MeterReading
from agent.diagnosis.meter import CtMemory, MeterTest
from agent.measurements.angles import BusbarAngles
from agent.measurements.bad_data import BELIEVED_AFTER
from agent.measurements.currents import Current
from agent.measurements.meter import Busbar, TransformerMeter, meter_flags
from agent.measurements.reading import LINE_VOLTS, NOTHING, OLDEST_REMOTE, TRANSFORMER, VOLTS, Reading, Remote, Step
from agent.measurements.reports import Reports
from agent.measurements.screen import HIGHEST_VOLTAGE, Checked
from agent.measurements.sensor import NoLoad, Sample, Sensor
from agent.measurements.series import Recent
from agent.measurements.signals import Signal
from agent.measurements.usual import Usual
from agent.measurements.voltage_inputs import FLOATING, are_voltages_doubtful
from agent.network.feeder import Feeder
from agent.network.linear import LinearModel, Point
from agent.network.supply import PAIRS, conductors_of
from agent.quality import Flag, Reason

SHORTEST_STEP = 1e-3  # seconds


class Observation(NamedTuple):
    """What is believed of one step's measurements."""

    seconds: float  # since the step before
    busbar: Busbar
    dead_phases: int  # how many of the busbar's
    currents: Sequence[Current]  # what the customers draw through the transformer
    is_confirmed: bool  # all of them are whole, and need no gate
    samples: Sequence[Sample]  # of the sensors' signals
    accepted: Mapping[str, Reading]  # by place: the readings without their rejected channels
    rejected: Mapping[str, Reason]
    flags: Sequence[Flag]
    #: Earlier readings have just proved wrong, and so has what a filter learned from them.
    disproves_past: bool
    far_samples: Sequence[Sample] = ()  # they are rejected, unless the test of the network explains them
    #: For each sensor without supply, the highest bus from which its phase may be dead.
    may_be_cut: Sequence[Point] = ()

    @property
    def has_current(self) -> bool:
        return self.is_confirmed or not all(current.unknown for current in self.currents)

    @property
    def watts(self) -> float:
        """Through the transformer. A phase that is left out counts as the others do. NaN unless all are live."""
        total = 0.0
        known = 0
        for volts, current in zip(self.busbar.volts, self.currents, strict=True):
            if not isnan(current.value.real):
                total += volts * current.value.real
                known += 1
        if self.dead_phases or 2 * known <= len(self.currents):
            return nan
        return total * len(self.currents) / known


class _Sensed(NamedTuple):
    """What the sensors gave at one step."""

    samples: Sequence[Sample] = ()
    rejected: Mapping[str, Reason] = {}
    accepted: Mapping[str, Reading] = {}  # by place
    without_supply: Sequence[Signal] = ()


_NOTHING_SENSED = _Sensed()
_HELD_BACK = (Reason.ZERO, Reason.SPIKE)
_NO_VOLTAGES = NOTHING[VOLTS]


class Observer:
    def __init__(
        self, feeder: Feeder, main: LinearModel, signals: Sequence[Signal], per_volt: Phasors, voltage_sd: float
    ) -> None:
        """`per_volt` is how the signals follow V of the `main` area."""
        supply = feeder.supply
        self._supply = supply
        self._feeder = feeder
        self._main = main
        self._per_volt = per_volt[:, :-1]
        self._voltage_signals = [signal for signal in signals if signal.kind == "v"]
        self._is_voltage = np.array([signal.kind == "v" for signal in signals], bool)
        self._meter = TransformerMeter(supply, voltage_sd)
        self._angles = BusbarAngles.where_needed(feeder)
        self._clock = 0.0  # it only rises, whatever the wall clock does
        self._past_no_load = Recent[NoLoad]()
        self._sensors: dict[str, Sensor] = {}
        self._cts = {TRANSFORMER: MeterTest(supply, feeder.likely_transformer_ohms)}
        for name in dict.fromkeys(signal.place.name for signal in signals):
            sensor = Sensor(supply, {k: signal for k, signal in enumerate(signals) if signal.place.name == name})
            self._sensors[name] = sensor
            if sensor.cts:
                self._cts[name] = sensor.cts
        self._reports = Reports(feeder, signals, self._cts)

    def observe(self, step: Step, usual: Usual) -> Observation:
        seconds = max(step.seconds, SHORTEST_STEP)
        self._clock += seconds

        # 1. Screen the transformer's reading, and then each sensor's.
        elsewhere = self._elsewhere(step) if step.remotes else _NO_VOLTAGES
        checked, busbar = self._meter.observe(self._clock, step.reading, usual.currents, elsewhere)
        sensed = _NOTHING_SENSED
        if self._sensors:
            sensed = self._sense(step.remotes, self._no_load(checked, busbar), usual)
        dead_phases = self._count_dead(busbar)

        # 2. Test the CTs, and undo what is wrong with them.
        cts = self._cts[TRANSFORMER]
        cts.judge(seconds, self._to_test(checked, busbar, sensed, usual), usual.meters[TRANSFORMER])
        flags = [*cts.verdict.flags, *self._flags(checked, busbar, dead_phases, sensed)]
        checked = checked.as_tested(cts)

        # 3. Add the busbar's angles, and take off what capacitors draw, where the network has need of either.
        busbar = self._with_angles(checked, busbar)
        currents = self._without_shunts(checked.currents, busbar)

        accepted = sensed.accepted if step.reading is None else {**sensed.accepted, TRANSFORMER: checked.values}
        return Observation(
            seconds,
            busbar,
            dead_phases,
            currents,
            checked.is_confirmed,
            [sample for sample in sensed.samples if not sample.is_far_off],
            accepted,
            {**checked.rejected, **sensed.rejected},
            flags,
            any(test.disproves_past for name, test in self._cts.items() if name in accepted),
            [sample for sample in sensed.samples if sample.is_far_off],
            [self._highest_cut(signal) for signal in sensed.without_supply],
        )

    def _count_dead(self, busbar: Busbar) -> int:
        dead_below = self._supply.dead_below
        if min(busbar.volts) > dead_below:
            return 0
        return sum(volts <= dead_below for volts in busbar.volts)

    def _flags(self, checked: Checked, busbar: Busbar, dead_phases: int, sensed: _Sensed) -> list[Flag]:
        flags = meter_flags(checked)
        if dead_phases:
            flags.append(Flag.PHASE_LOST)
        if sensed.without_supply:
            flags.append(Flag.SUPPLY_LOST)
        if are_voltages_doubtful(busbar.volts, checked.values, self._supply.voltage):
            flags.append(Flag.VOLTAGE_DOUBTFUL)
        return flags

    def _to_test(self, checked: Checked, busbar: Busbar, sensed: _Sensed, usual: Usual) -> MeterReading:
        floating = FLOATING * self._supply.voltage
        dead = []
        for k, volts in enumerate(busbar.volts):
            # A voltage that is held back may be the start of an outage.
            if volts < floating or (checked.rejected and checked.rejected.get(f"v{k + 1}") in _HELD_BACK):
                dead.append(k)
        cut = []
        for signal in sensed.without_supply:
            cut += [wire - 1 for wire in conductors_of(signal.phase)]
        return checked.to_test(dead, self._reports.through(TRANSFORMER, self._clock, usual.signals), cut=cut)

    def _with_angles(self, checked: Checked, busbar: Busbar) -> Busbar:
        if self._angles is None:
            return busbar
        currents = np.array([current.value for current in checked.currents])
        line_volts = np.array(checked.values[LINE_VOLTS])
        quadrature, sd = self._angles.quadrature(np.array(busbar.volts), currents, line_volts)
        return busbar._replace(quadrature=quadrature.tolist(), quadrature_sd=np.hypot(sd, busbar.sd).tolist())

    def _without_shunts(self, currents: Sequence[Current], busbar: Busbar) -> Sequence[Current]:
        if not self._main.shunts:
            return currents
        shunts = self._main.idle_currents(np.array(busbar.volts)).tolist()
        return [current._replace(value=current.value - idle) for current, idle in zip(currents, shunts, strict=True)]

    def _no_load(self, checked: Checked, busbar: Busbar) -> NoLoad:
        busbar = self._with_angles(checked, busbar)
        phasors = self._per_volt @ (np.array(busbar.volts) + 1j * np.array(busbar.quadrature))
        signals = np.where(self._is_voltage, np.abs(phasors), phasors.real)
        return NoLoad(busbar.volts, signals.tolist())

    def _elsewhere(self, step: Step) -> Sequence[float]:
        """The highest voltage on each phase that a sensor has read since the step before."""
        highest = list(_NO_VOLTAGES)
        fresh = {remote.name: remote.reading for remote in step.remotes if remote.age <= step.seconds}
        for signal in self._voltage_signals:
            if signal.phase in PAIRS or signal.place.name not in fresh:
                continue
            k = signal.phase - 1
            volts = fresh[signal.place.name][VOLTS][k]
            if 0 <= volts < HIGHEST_VOLTAGE * self._supply.voltage and not volts < highest[k]:
                highest[k] = volts
        return highest

    def _sense(self, remotes: Sequence[Remote], no_load: NoLoad, usual: Usual) -> _Sensed:
        clock = self._clock
        self._past_no_load = self._past_no_load.plus(clock, no_load)
        samples: dict[int, Sample] = {}
        rejected: dict[str, Reason] = {}
        accepted: dict[str, Reading] = {}
        for remote in remotes:
            sensor = self._sensors.get(remote.name)
            if sensor is None or not remote.age <= OLDEST_REMOTE:
                continue
            then = self._past_no_load.at(clock - remote.age, no_load) if remote.age > 1 else no_load
            reported = self._reports.through(remote.name, clock, usual.signals)
            found, refused, accepted[remote.name] = sensor.observe(clock, remote, then, usual, reported=reported)
            for sample in found:
                samples[sample.signal] = sample
                self._reports.take(sample.signal, sample.value, when=clock - sample.age)
            rejected |= {f"{remote.name}/{channel}": reason for channel, reason in refused.items()}
        for name, sensor in self._sensors.items():
            rejected |= {f"{name}/{channel}": reason for channel, reason in sensor.faults(clock).items()}
        without_supply = self._signals_without_supply()
        rejected |= {signal.name: Reason.NO_SUPPLY for signal in without_supply}
        return _Sensed(list(samples.values()), rejected, accepted, without_supply)

    def _signals_without_supply(self) -> list[Signal]:
        """Silence does not end an outage, since the sensor may have no power. A live sensor further on disproves it."""
        found = []
        for sensor in self._sensors.values():
            for signal, count in sensor.zeros.items():
                if count < BELIEVED_AFTER:
                    continue
                since = max(sensor.zero_since.get(signal, 0.0), self._clock - OLDEST_REMOTE)
                if not self._is_live_beyond(signal, since):
                    found.append(signal)
        return found

    def _is_live_beyond(self, signal: Signal, since: float) -> bool:
        for other in self._voltage_signals:
            is_beyond = other.phase == signal.phase and self._feeder.feeds(signal.bus, other.bus)
            if is_beyond and self._sensors[other.place.name].live_at.get(other, -inf) > since:
                return True
        return False

    def _highest_cut(self, signal: Signal) -> Point:
        """The break lies below the last bus that still feeds a live sensor on that phase."""
        feeder = self._feeder
        since = max(self._sensors[signal.place.name].zero_since.get(signal, 0.0), self._clock - OLDEST_REMOTE)
        live = [
            feeder.bus_index[other.bus.lower()]
            for other in self._voltage_signals
            if other.phase == signal.phase and self._sensors[other.place.name].live_at.get(other, -inf) > since
        ]
        top = feeder.highest_apart(feeder.bus_index[signal.bus.lower()], np.array(live, np.intp))
        return Point(feeder.buses[top], signal.phase)

    def without_supply(self) -> tuple[str, ...]:
        """The names of the sensors' voltages that are believed to be gone."""
        return tuple(signal.name for signal in self._signals_without_supply())

    def resume_outages(self, names: Collection[str]) -> None:
        for signal in self._voltage_signals:
            if signal.name in names:
                self._sensors[signal.place.name].zeros[signal] = BELIEVED_AFTER

    def memories(self) -> dict[str, CtMemory]:
        return {name: test.memory() for name, test in self._cts.items()}

    def remember(self, memories: Mapping[str, CtMemory]) -> None:
        """A meter that is not among them starts afresh."""
        for name, test in self._cts.items():
            test.remember(memories.get(name))
