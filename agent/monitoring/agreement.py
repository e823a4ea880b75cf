"""Each sensor's last reading, beside the estimate of that moment."""

from collections.abc import Iterator, Mapping, Sequence
from math import hypot, nan
from typing import NamedTuple

import numpy as np

from agent.estimation.estimator import Estimator
from agent.estimation.result import Estimate
from agent.measurements.reading import Remote, as_values
from agent.measurements.signals import ALL_PHASES, Signal
from agent.network.linear import Branch, Point
from agent.network.supply import EVERY_PHASE, conductors_of

_ByChannel = Mapping[str, float]
_UNITS = {"v": "V", "i": "A", "p": "kW"}


class Comparison(NamedTuple):
    sensor: str
    place: str  # the bus, line or customer
    channel: str
    unit: str
    taken: float  # UTC
    reading: float
    estimate: float  # NaN where the method has none
    sd: float
    rejected: str | None


class _Found(NamedTuple):
    place: str
    channel: str
    reading: float
    estimate: float
    sd: float


class Agreement:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._points = {point: k for k, point in enumerate(estimator.points)}
        self._branches = {branch: k for k, branch in enumerate(estimator.branches)}
        self.comparisons: Mapping[tuple[str, str], Comparison] = {}  # it is replaced, never changed

    def add(self, time: float, estimate: Estimate, remotes: Sequence[Remote]) -> None:
        quality = estimate.quality
        for remote in remotes:
            signals = [signal for signal in self._estimator.signals if signal.place.name == remote.name]
            values = as_values(remote.reading)
            comparisons = dict(self.comparisons)
            for found in (*self._voltages(signals, values, estimate), *self._flows(signals, values, estimate)):
                comparisons[remote.name, found.channel] = Comparison(
                    sensor=remote.name,
                    place=found.place,
                    channel=found.channel,
                    unit=_UNITS[found.channel[0]],
                    taken=time - remote.age,
                    reading=found.reading,
                    estimate=nan if quality.state == "stale" else float(found.estimate),
                    sd=float(found.sd),
                    rejected=quality.rejected.get(f"{remote.name}/{found.channel}"),
                )
            self.comparisons = comparisons

    def _voltages(self, signals: Sequence[Signal], values: _ByChannel, estimate: Estimate) -> Iterator[_Found]:
        (volts, sd) = estimate.voltages
        supply = self._estimator.feeder.supply
        own = {signal.phase: signal for signal in signals if signal.kind == "v"}
        for phase in (phase for phase in EVERY_PHASE if f"v{phase}" in values):
            parts = [phase] if phase in own else [*conductors_of(phase)]
            if own.keys() >= set(parts):  # between two phases it is V1 - V2
                bus = own[parts[0]].element
                at = [self._points[Point(bus, part)] for part in parts]
                size = float(abs((volts[at] * supply.frames(parts)) @ [1, -1][: len(at)]))
                yield _Found(bus, f"v{phase}", values[f"v{phase}"], size, hypot(*sd[at]))

    def _flows(self, signals: Sequence[Signal], values: _ByChannel, estimate: Estimate) -> Iterator[_Found]:
        """P = V · Re(I), with the busbar's voltage standing in for that of the place."""
        top = estimate.boundary
        total = list[tuple[float, float]]()
        for signal in (signal for signal in signals if signal.kind == "p"):
            if (phase := signal.phase) == ALL_PHASES:
                k = self._estimator.signals.index(signal)
                kilovolts = abs(top.voltage).mean() / 1000
                # In `paper` the boundary holds a signal as it was measured, which would agree with itself.
                own = top.signals[k] if self._estimator.settings.method == "learned" else nan
                by_phase = [values[name] for name in ("p1", "p2", "p3") if name in values]
                if "p" in values or by_phase:
                    reading = values.get("p", sum(by_phase)) / 1000
                    sd = top.signal_variance[k] ** 0.5
                    yield _Found(signal.element, "p", reading, kilovolts * own, kilovolts * sd)
                continue
            amperes, sd = (part[self._branches[Branch(signal.element, phase)]] for part in estimate.currents)
            kilowatts = abs(top.voltage[phase - 1]) / 1000 * np.array([amperes.real, sd])
            if f"i{phase}" in values:
                yield _Found(signal.element, f"i{phase}", values[f"i{phase}"], abs(amperes), sd)
            elif f"p{phase}" in values:
                yield _Found(signal.element, f"p{phase}", values[f"p{phase}"] / 1000, *kilowatts)
            else:
                total.append(kilowatts)
        if total and "p" in values:
            power, sds = np.array(total).T
            yield _Found(signals[-1].element, "p", values["p"] / 1000, power.sum(), hypot(*sds))
