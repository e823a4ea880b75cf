"""Turn the readings of a stretch of steps into the observations that a filter takes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import inf, nan
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals
from agent.measurements.angles import BusbarAngles
from agent.measurements.cts import CtMemory, CtWatch
from agent.measurements.gate import BELIEVED_AFTER
from agent.measurements.inputs import FLOATING, doubtful_voltages
from agent.measurements.meter import Metered, TransformerMeter
from agent.measurements.quality import NO_SUPPLY, Quality, judge
from agent.measurements.reading import LINE_VOLTS, NOTHING, PHASES, TRANSFORMER, VOLTS, ByPhase, Reading, Remote, Step
from agent.measurements.recent import OLDEST_REMOTE, Recent
from agent.measurements.screen import HIGHEST_VOLTAGE
from agent.measurements.sensor import Idle, Sample, Sensor
from agent.measurements.signals import Signal
from agent.measurements.usual import Usual
from agent.network.feeder import Feeder
from agent.network.linear import LinearModel
from agent.network.supply import PAIRS, conductors_of

SHORTEST_STEP = 1e-3  # seconds


class Expected(NamedTuple):
    """What the pseudo data gives for the transformer's currents and for the signals."""

    currents: Sequence[complex]
    signals: Sequence[float]


class Sensed(NamedTuple):
    """What the sensors gave at one step."""

    samples: Sequence[Sample] = ()
    rejected: Mapping[str, str] = {}
    accepted: Mapping[str, Reading] = {}  # by place
    without_supply: Sequence[Signal] = ()


@dataclass(frozen=True)
class Observations:
    seconds: Sequence[float]  # since the step before
    meter: Metered
    dead_phases: Indices  # how many of the busbar's
    sensed: Sequence[Sensed]
    flags: tuple[str, ...] = ()
    misled: bool = False  # earlier readings have just proved wrong, and so has what a filter learned from them
    doubtful_voltage: Mask | bool = False

    def watts(self) -> Reals:
        """Through the transformer, at the steps when every phase is live. One that is left out counts as the others."""
        watts = self.meter.busbar * self.meter.currents.real
        known = np.isfinite(watts).sum(axis=1)
        usable = (2 * known > watts.shape[1]) & (self.dead_phases == 0)
        return np.asarray(np.nansum(watts[usable], axis=1) * watts.shape[1] / known[usable])

    def qualities(
        self, flags: tuple[str, ...], refused: Sequence[Mapping[str, str]], checks: Sequence[tuple[str, ...]]
    ) -> list[Quality]:
        """Each step's quality, from the stretch's flags, and what the estimator refused and found at each step."""
        flags += self.flags
        meter, plain, found = self.meter, judge(flags, {}, blind=False), []
        blind = np.asarray((np.isnan(meter.currents.real) & np.isnan(meter.currents.imag)).all(axis=1)).tolist()
        doubtful = np.broadcast_to(self.doubtful_voltage, len(blind)).tolist()
        for k, lost in enumerate((self.dead_phases > 0).tolist()):
            rejected = {**meter.rejected[k], **self.sensed[k].rejected, **refused[k]}
            own = meter.flags[k] + ("phase-lost",) * lost + ("supply-lost",) * bool(self.sensed[k].without_supply)
            own += ("voltage-doubtful",) * (doubtful[k] and "voltage-doubtful" not in checks[k]) + checks[k]
            found.append(judge(flags + own, rejected, blind[k] and bool(rejected)) if own or rejected else plain)
        return found


class Observer:
    def __init__(
        self, feeder: Feeder, main: LinearModel, signals: Sequence[Signal], per_volt: Phasors, voltage_sd: float
    ) -> None:
        """`per_volt` is how the signals follow V of the `main` area."""
        self._voltages, self._feeds = [signal for signal in signals if signal.kind == "v"], feeder.feeds
        self._supply = supply = feeder.supply
        self._main, self._per_volt = main, per_volt[:, :-1]
        self._is_voltage = np.array([signal.kind == "v" for signal in signals], bool)
        self._meter, self._angles = TransformerMeter(supply, voltage_sd), BusbarAngles.where_needed(feeder)
        self._amperes = ByPhase.of(supply.phases).amperes
        self._clock = 0.0  # it only rises, whatever the wall clock does
        self._past_busbar = Recent[Idle]()
        self._sensors = {
            name: Sensor(supply, {k: signal for k, signal in enumerate(signals) if signal.place.name == name})
            for name in {signal.place.name for signal in signals}
        }
        self._cts = {TRANSFORMER: CtWatch(supply.phases)} | {name: s.cts for name, s in self._sensors.items() if s.cts}

    def memories(self) -> dict[str, CtMemory]:
        return {name: watch.memory for name, watch in self._cts.items()}

    def remember(self, memories: Mapping[str, CtMemory]) -> None:
        """A meter that is not among them starts afresh."""
        for name, watch in self._cts.items():
            watch.memory = memories.get(name, CtWatch(self._supply.phases).memory)

    def observe(self, steps: Sequence[Step], expected: Expected, usual: Mapping[str, Usual]) -> Observations:
        """The steps lie in one slot. `usual` is by the meter's name."""
        misled = [watch.begin(usual[name]) for name, watch in self._cts.items()]
        seconds = [max(step.seconds, SHORTEST_STEP) for step in steps]
        _, *clocks = accumulate(seconds, initial=self._clock)
        self._clock = clocks[-1]
        elsewhere = [self._elsewhere(step) for step in steps] if self._sensors else [NOTHING[VOLTS]] * len(steps)
        meter = self._meter.observe(clocks, [step.reading for step in steps], expected.currents, elsewhere)
        sensed = [Sensed()] * len(steps)
        if self._sensors:
            each = zip(clocks, steps, self._idle(meter), strict=True)
            sensed = [self._sense(clock, step.remotes, idle, expected) for clock, step, idle in each]
        dead = (meter.busbar <= self._supply.dead_below).sum(axis=1)
        doubtful = doubtful_voltages(meter.busbar, meter.accepted[:, self._amperes], self._supply.voltage)
        meter = self._with_angles(self._without_faulty_cts(seconds, meter, sensed))
        if self._main.shunts:
            meter = replace(meter, currents=meter.currents - self._main.idle_currents(meter.busbar))
        return Observations(
            seconds, meter, dead, sensed, self._cts[TRANSFORMER].memory.ratios.flags, any(misled), doubtful
        )

    def _with_angles(self, meter: Metered) -> Metered:
        if self._angles is None:
            return meter
        quadrature, sd = self._angles.quadrature(meter.busbar, meter.currents, meter.accepted[:, LINE_VOLTS])
        return replace(meter, quadrature=quadrature, quadrature_variance=sd[:, None] ** 2 + meter.busbar_sd**2)

    def _idle(self, meter: Metered) -> list[Idle]:
        phasors = self._with_angles(meter).voltage @ self._per_volt.T
        signals = np.where(self._is_voltage, np.abs(phasors), phasors.real)
        return list(map(Idle, meter.busbar.tolist(), signals.tolist()))

    def _elsewhere(self, step: Step) -> list[float]:
        """The highest voltage on each phase that a sensor has read since the step before."""
        fresh = {remote.name: remote.reading for remote in step.remotes if remote.age <= step.seconds}
        highest = [nan] * len(PHASES)
        for signal in (signal for signal in self._voltages if signal.phase not in PAIRS):
            volts, k = fresh.get(signal.place.name, NOTHING)[VOLTS][signal.phase - 1], signal.phase - 1
            if 0 <= volts < HIGHEST_VOLTAGE * self._supply.voltage and not volts < highest[k]:
                highest[k] = volts
        return highest

    def _without_faulty_cts(self, seconds: Sequence[float], meter: Metered, sensed: Sequence[Sensed]) -> Metered:
        dead, cut = meter.busbar < FLOATING * self._supply.voltage, np.zeros(meter.busbar.shape, bool)
        for k, (rejected, step) in enumerate(zip(meter.rejected, sensed, strict=True)):
            if rejected:  # a voltage that is held back may be the start of an outage
                dead[k] |= [rejected.get(f"v{phase}") in ("zero", "spike") for phase in self._supply.phases]
            for signal in step.without_supply:
                cut[k, [wire - 1 for wire in conductors_of(signal.phase)]] = True
        return meter.without(self._cts[TRANSFORMER].faults(seconds, meter.accepted, meter.busbar, dead, cut))

    def _without_supply(self, clock: float) -> list[Signal]:
        """Silence does not end an outage, since the sensor may have no power. A live sensor further on disproves it."""

        def disproved(signal: Signal, since: float) -> bool:
            beyond = (s for s in self._voltages if s.phase == signal.phase and self._feeds(signal.bus, s.bus))
            return any(self._sensors[s.place.name].live_at.get(s, -inf) > since for s in beyond)

        return [
            signal
            for sensor in self._sensors.values()
            for signal, count in sensor.zeros.items()
            if count >= BELIEVED_AFTER
            and not disproved(signal, max(sensor.zero_since.get(signal, 0.0), clock - OLDEST_REMOTE))
        ]

    def without_supply(self) -> tuple[str, ...]:
        return tuple(signal.name for signal in self._without_supply(self._clock))

    def resume_outages(self, names: Collection[str]) -> None:
        for signal in self._voltages:
            if signal.name in names:
                self._sensors[signal.place.name].zeros[signal] = BELIEVED_AFTER

    def _sense(self, clock: float, remotes: Sequence[Remote], idle: Idle, expected: Expected) -> Sensed:
        self._past_busbar.add(clock, idle)
        samples, rejected, accepted = dict[int, Sample](), dict[str, str](), {}
        for remote in remotes:
            if (sensor := self._sensors.get(remote.name)) and remote.age <= OLDEST_REMOTE:
                then = self._past_busbar.at(clock - remote.age, idle) if remote.age > 1 else idle
                found, refused, accepted[remote.name] = sensor.observe(clock, remote, then, expected.signals)
                samples |= {sample.signal: sample for sample in found}
                rejected |= {f"{remote.name}/{channel}": reason for channel, reason in refused.items()}
        gone = self._without_supply(clock)
        for name, sensor in self._sensors.items():
            rejected |= {f"{name}/{channel}": reason for channel, reason in sensor.faults(clock).items()}
        return Sensed([*samples.values()], rejected | {signal.name: NO_SUPPLY for signal in gone}, accepted, gone)
