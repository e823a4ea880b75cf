"""Each sensor's last reading, beside the estimate of that moment."""

from collections.abc import Iterator, Mapping, Sequence
from math import isnan, nan
from typing import NamedTuple

from agent.estimation.estimator import Estimator
from agent.estimation.result import Estimate
from agent.measurements.reading import Remote, as_values
from agent.measurements.signals import ALL_PHASES, Signal
from agent.network.linear import Branch, Point


class Pair(NamedTuple):
    sensor: str
    place: str  # the bus, line or customer
    channel: str
    unit: str
    taken: float  # UTC
    reading: float
    estimate: float  # NaN where the method has none
    sd: float
    rejected: str | None


class Agreement:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._phases = estimator, estimator.feeder.supply.phases
        self._points = {point: k for k, point in enumerate(estimator.points)}
        self._branches = {branch: k for k, branch in enumerate(estimator.branches)}
        self.pairs: Mapping[tuple[str, str], Pair] = {}  # it is replaced, never changed

    def add(self, time: float, estimate: Estimate, remotes: Sequence[Remote]) -> None:
        for remote in remotes:
            found = (
                pair
                for number, signal in enumerate(self._estimator.signals)
                if signal.place.name == remote.name
                for pair in self._pairs(number, signal, remote, estimate, time - remote.age)
            )
            self.pairs = {**self.pairs, **{(pair.sensor, pair.channel): pair for pair in found}}

    def _pairs(self, number: int, signal: Signal, remote: Remote, estimate: Estimate, taken: float) -> Iterator[Pair]:
        values, phase = as_values(remote.reading), signal.phase

        def pair(channel: str, unit: str, reading: float, estimated: float, sd: float) -> Iterator[Pair]:
            rejected = estimate.quality.rejected.get(f"{remote.name}/{channel}")
            estimated = nan if estimate.quality.state == "stale" else float(estimated)
            if not isnan(reading):
                yield Pair(remote.name, signal.element, channel, unit, taken, reading, estimated, float(sd), rejected)

        if signal.kind == "v":
            (volts, sd), k = estimate.voltages, self._points[Point(signal.element, phase)]
            yield from pair(f"v{phase}", "V", values.get(f"v{phase}", nan), abs(volts[k]), sd[k])
        elif signal.kind == "p" and phase != ALL_PHASES:
            (amperes, sd), k = estimate.currents, self._branches[Branch(signal.element, phase)]
            if f"i{phase}" in values:
                yield from pair(f"i{phase}", "A", values[f"i{phase}"], abs(amperes[k]), sd[k])
            else:  # P = V · Re(I), with the busbar's voltage where the meter gives none
                kilovolts = values.get(f"v{phase}", abs(estimate.boundary.voltage[self._phases.index(phase)])) / 1000
                watts = values.get(f"p{phase}", nan)
                yield from pair(f"p{phase}", "kW", watts / 1000, kilovolts * amperes[k].real, kilovolts * sd[k])
        elif signal.kind == "p":
            top, parts = estimate.boundary, [values[name] for name in ("p1", "p2", "p3") if name in values]
            watts, kilovolts = values.get("p", sum(parts) if parts else nan), abs(top.voltage).mean() / 1000
            # In `paper` the boundary holds a signal as it was measured, which would agree with itself.
            own = top.signals[number] if self._estimator.settings.method == "learned" else nan
            yield from pair("p", "kW", watts / 1000, kilovolts * own, kilovolts * top.signal_variance[number] ** 0.5)
