"""Turn the readings of a stretch of steps into the observations that a filter takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Reals
from agent.measurements.cts import CtMemory, CtWatch
from agent.measurements.meter import Metered, TransformerMeter
from agent.measurements.quality import NO_SUPPLY, Quality, judge
from agent.measurements.reading import PHASES, TRANSFORMER, Reading, Remote, Step
from agent.measurements.recent import OLDEST_REMOTE, Recent
from agent.measurements.sensor import Sample, Sensor
from agent.measurements.signals import Signal
from agent.measurements.usual import Usual
from agent.network.supply import Supply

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
        for k, lost in enumerate((self.dead_phases > 0).tolist()):
            rejected = {**meter.rejected[k], **self.sensed[k].rejected, **refused[k]}
            own = meter.flags[k] + ("phase-lost",) * lost + ("supply-lost",) * bool(self.sensed[k].without_supply)
            own += checks[k]
            found.append(judge(flags + own, rejected, blind[k] and bool(rejected)) if own or rejected else plain)
        return found


class Observer:
    def __init__(self, supply: Supply, signals: Sequence[Signal], voltage_sd: float) -> None:
        self._dead_below, self._meter = supply.dead_below, TransformerMeter(supply.voltage, voltage_sd)
        self._clock = 0.0  # it only rises, whatever the wall clock does
        self._past_busbar = Recent[Sequence[float]]()
        self._sensors = {
            name: Sensor(supply, {k: signal for k, signal in enumerate(signals) if signal.place.name == name})
            for name in {signal.place.name for signal in signals}
        }
        self._cts = {TRANSFORMER: CtWatch()} | {name: each.cts for name, each in self._sensors.items() if each.cts}

    def memories(self) -> dict[str, CtMemory]:
        return {name: watch.memory for name, watch in self._cts.items()}

    def remember(self, memories: Mapping[str, CtMemory]) -> None:
        """A meter that is not among them starts afresh."""
        for name, watch in self._cts.items():
            watch.memory = memories.get(name, CtWatch().memory)

    def observe(self, steps: Sequence[Step], expected: Expected, usual: Mapping[str, Usual]) -> Observations:
        """The steps lie in one slot. `usual` is by the meter's name."""
        misled = [watch.begin(usual[name]) for name, watch in self._cts.items()]
        seconds = [max(step.seconds, SHORTEST_STEP) for step in steps]
        _, *clocks = accumulate(seconds, initial=self._clock)
        self._clock = clocks[-1]
        meter = self._meter.observe(clocks, [step.reading for step in steps], expected.currents)
        sensed = [Sensed()] * len(steps)
        if self._sensors:
            each = zip(clocks, steps, meter.busbar.tolist(), strict=True)
            sensed = [self._sense(clock, step.remotes, busbar, expected) for clock, step, busbar in each]
        dead = meter.busbar <= self._dead_below
        cut, cts = dead.copy(), self._cts[TRANSFORMER]
        for k, step in enumerate(sensed if self._sensors else ()):
            cut[k, [PHASES.index(signal.phase) for signal in step.without_supply]] = True
        meter = meter.without(cts.faults(seconds, meter.accepted, meter.busbar, cut))
        flags = cts.memory.ratios.flags
        return Observations(seconds, meter, dead.sum(axis=1), sensed, flags, any(misled))

    def _sense(self, clock: float, remotes: Sequence[Remote], busbar: Sequence[float], expected: Expected) -> Sensed:
        self._past_busbar.add(clock, busbar)
        samples, rejected, accepted = dict[int, Sample](), dict[str, str](), {}
        for remote in remotes:
            if (sensor := self._sensors.get(remote.name)) and remote.age <= OLDEST_REMOTE:
                then = self._past_busbar.at(clock - remote.age, busbar) if remote.age > 1 else busbar
                found, refused, accepted[remote.name] = sensor.observe(clock, remote, then, expected.signals)
                samples |= {sample.signal: sample for sample in found}
                rejected |= {f"{remote.name}/{channel}": reason for channel, reason in refused.items()}
        gone: list[Signal] = []
        for name, sensor in self._sensors.items():
            without_supply, faults = sensor.lasting(clock)
            gone += without_supply
            rejected |= {f"{name}/{channel}": reason for channel, reason in faults.items()}
        return Sensed([*samples.values()], rejected | {signal.name: NO_SUPPLY for signal in gone}, accepted, gone)
