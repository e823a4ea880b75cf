"""Each sensor's last reading, beside the estimate of that moment."""

from collections.abc import Iterator, Mapping, Sequence
from math import hypot, nan
from typing import NamedTuple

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
        volts, sd = estimate.voltages
        supply = self._estimator.feeder.supply
        by_phase = {signal.phase: signal for signal in signals if signal.kind == "v"}
        for phase in EVERY_PHASE:
            channel = f"v{phase}"
            conductors = [phase] if phase in by_phase else list(conductors_of(phase))
            if channel not in values or not by_phase.keys() >= set(conductors):
                continue
            bus = by_phase[conductors[0]].element
            points = [self._points[Point(bus, conductor)] for conductor in conductors]
            phasors = volts[points] * supply.frames(conductors)
            # Between two phases, V = V₁ - V₂.
            voltage = phasors[0] - phasors[1] if len(points) == 2 else phasors[0]
            yield _Found(bus, channel, values[channel], abs(voltage), hypot(*sd[points]))

    def _flows(self, signals: Sequence[Signal], values: _ByChannel, estimate: Estimate) -> Iterator[_Found]:
        """P = V · Re(I), with the busbar's voltage standing in for that of the place."""
        powers = []  # in kW, of the phases that the sensor gives only the total of
        power_sds = []
        for signal in signals:
            if signal.kind != "p":
                continue
            if signal.phase == ALL_PHASES:
                yield from self._total_power(signal, values, estimate)
                continue
            branch = self._branches[Branch(signal.element, signal.phase)]
            amperes = estimate.currents.phasors[branch]
            sd = estimate.currents.sd[branch]
            kilovolts = abs(estimate.boundary.voltage[signal.phase - 1]) / 1000
            current = f"i{signal.phase}"
            power = f"p{signal.phase}"
            if current in values:
                yield _Found(signal.element, current, values[current], abs(amperes), sd)
            elif power in values:
                yield _Found(signal.element, power, values[power] / 1000, kilovolts * amperes.real, kilovolts * sd)
            else:
                powers.append(kilovolts * amperes.real)
                power_sds.append(kilovolts * sd)
        if powers and "p" in values:
            yield _Found(signals[-1].element, "p", values["p"] / 1000, sum(powers), hypot(*power_sds))

    def _total_power(self, signal: Signal, values: _ByChannel, estimate: Estimate) -> Iterator[_Found]:
        """Of a signal that is the sum over the phases, if the sensor has sent any power."""
        by_phase = [values[channel] for channel in ("p1", "p2", "p3") if channel in values]
        if "p" not in values and not by_phase:
            return
        top = estimate.boundary
        k = self._estimator.signals.index(signal)
        kilovolts = abs(top.voltage).mean() / 1000
        # In `paper` the boundary holds a signal as it was measured, which would agree with itself.
        amperes = top.signals[k] if self._estimator.settings.method == "learned" else nan
        sd = top.signal_variance[k] ** 0.5
        yield _Found(signal.element, "p", values.get("p", sum(by_phase)) / 1000, kilovolts * amperes, kilovolts * sd)
