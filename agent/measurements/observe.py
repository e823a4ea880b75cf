"""Turn the readings of a stretch of steps into the observations that a filter takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Reals
from agent.measurements.meter import Metered, TransformerMeter
from agent.measurements.quality import Quality, judge
from agent.measurements.reading import Reading, Remote, Step
from agent.measurements.recent import OLDEST_REMOTE, Recent
from agent.measurements.sensor import Sample, Sensor
from agent.measurements.signals import Signal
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


@dataclass(frozen=True)
class Observations:
    seconds: Sequence[float]  # since the step before
    meter: Metered
    dead_phases: Indices  # how many of the busbar's
    sensed: Sequence[Sensed]

    def watts(self) -> Reals:
        """Through the transformer, at the steps when every phase is live and measured."""
        watts = (self.meter.busbar * self.meter.currents.real).sum(axis=1)
        return np.asarray(watts[np.isfinite(watts) & (self.dead_phases == 0)])

    def qualities(self, flags: tuple[str, ...], refused: Sequence[Mapping[str, str]]) -> list[Quality]:
        """Each step's quality, given the flags of the whole stretch and what the filter's gate refused at each."""
        meter, plain, found = self.meter, judge(flags, {}, blind=False), []
        blind = np.asarray((np.isnan(meter.currents.real) & np.isnan(meter.currents.imag)).all(axis=1)).tolist()
        for k, lost in enumerate((self.dead_phases > 0).tolist()):
            rejected = {**meter.rejected[k], **self.sensed[k].rejected, **refused[k]}
            own = meter.flags[k] + ("phase-lost",) * lost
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

    def observe(self, steps: Sequence[Step], expected: Expected) -> Observations:
        seconds = [max(step.seconds, SHORTEST_STEP) for step in steps]
        _, *clocks = accumulate(seconds, initial=self._clock)
        self._clock = clocks[-1]
        meter = self._meter.observe(clocks, [step.reading for step in steps], expected.currents)
        sensed = [Sensed()] * len(steps)
        if self._sensors:
            each = zip(clocks, steps, meter.busbar.tolist(), strict=True)
            sensed = [self._sense(clock, step.remotes, busbar, expected) for clock, step, busbar in each]
        return Observations(seconds, meter, (meter.busbar <= self._dead_below).sum(axis=1), sensed)

    def _sense(self, clock: float, remotes: Sequence[Remote], busbar: Sequence[float], expected: Expected) -> Sensed:
        self._past_busbar.add(clock, busbar)
        samples, rejected, accepted = dict[int, Sample](), dict[str, str](), {}
        for remote in remotes:
            if (sensor := self._sensors.get(remote.name)) and remote.age <= OLDEST_REMOTE:
                then = self._past_busbar.at(clock - remote.age, busbar) if remote.age > 1 else busbar
                found, refused, accepted[remote.name] = sensor.observe(clock, remote, then, expected.signals)
                samples |= {sample.signal: sample for sample in found}
                rejected |= {f"{remote.name}/{channel}": reason for channel, reason in refused.items()}
        return Sensed([*samples.values()], rejected, accepted)
