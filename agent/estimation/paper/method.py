"""The published method over a whole feeder: steps 5 to 8, one layer after the other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isnan

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.paper.layer import PaperLayer, Result, solution
from agent.estimation.paper.pseudo import pseudo_data
from agent.estimation.result import Banded, Offset, Solution
from agent.loads.history import DAY
from agent.loads.yesterday import Yesterday
from agent.measurements.currents import Current
from agent.measurements.gate import Gate
from agent.measurements.observe import Expected, Observations
from agent.measurements.sensor import Sample

OLDEST_SAMPLE = 120.0  # seconds


@dataclass(frozen=True)
class PaperState:
    currents: Mapping[str, Phasors]  # each area's states


class PaperMethod:
    def __init__(self, areas: Sequence[Area], yesterday: Yesterday) -> None:
        (pseudo, self._signals), self._main = pseudo_data(areas, yesterday), areas[0]
        self.layers = [PaperLayer(area, data) for area, data in zip(areas, pseudo, strict=True)]
        self._prior, self._slot, self.slot_seconds = yesterday.prior, 0, DAY / yesterday.prior.slots_a_day
        self._gate = Gate()
        self._currents = pseudo[0].currents @ self._main.model.inflow.T

    def start_afresh(self) -> None:
        """Forget every reading."""
        self._gate = Gate()
        for layer in self.layers:
            layer.start_afresh()

    def begin(self, local_time: float) -> Expected:
        """Say which slot the next steps lie in."""
        self._slot = self._prior.slot(local_time)
        return Expected(self._currents[self._slot].tolist(), self._signals[self._slot].tolist())

    def run(self, seen: Observations) -> Solution:
        tops, results = zip(*(self._step(seen, k) for k in range(len(seen.seconds))), strict=True)
        return solution(tops, results)

    def _step(self, seen: Observations, k: int) -> tuple[Boundary, Result]:
        layout, busbar = self._main.layout, np.append(seen.meter.voltage[k], 0)
        scale, screened = min(seen.seconds[k], DAY) / self.slot_seconds, bool(seen.meter.rejected[k])
        current, current_variance, rejected = self._transformer_currents(seen.meter.at(k), screened, scale)
        signals, signal_variance = self._measured_signals(seen.sensed[k].samples, busbar)
        covariance = layout.independent(seen.meter.busbar_sd[k] ** 2, current_variance, signal_variance)
        vector = layout.pack(busbar, current, signals)
        top = Boundary(
            layout,
            self._slot,
            vector,
            covariance,
            np.array(scale),
            Widening.none(seen.meter.busbar[k], seen.meter.busbar_sd[k] ** 2),
        )

        below: dict[str, Boundary] = {}
        results = []
        for layer in self.layers:
            results.append(result := layer.estimate(below.get(layer.area.name, top)))
            below |= result.below
            rejected |= result.rejected
        voltage, currents = _joined([each.voltage for each in results]), _joined([each.current for each in results])
        return top, Result(voltage, currents, below, rejected)

    def _transformer_currents(
        self, measured: Sequence[Current], screened: bool, scale: float
    ) -> tuple[Phasors, Reals, dict[str, str]]:
        """The currents, their variances, and what the gate refused.

        The filter's forecast stands in for what was rejected. Yesterday stands in for a meter that gives no currents,
        and for a phase that is left out; there it is moved as far as the other phases are from it.
        """
        forecast, spread = self.layers[0].forecast(self._slot, scale)
        yesterday, values = self._currents[self._slot], np.array([current.value for current in measured])
        unknown, whole = np.array([current.unknown for current in measured]), np.isfinite(values)
        if unknown.any() and (whole.any() or not screened):
            moved = (values - yesterday)[whole].mean() if whole.any() else 0
            forecast = np.where(unknown, yesterday + moved, forecast)
            spread = np.where(unknown, self.layers[0].daily_spread(), spread)
        currents, variances, rejected = np.zeros_like(forecast), np.zeros_like(spread), {}
        for k, (phase, current) in enumerate(zip(self._main.model.supply.phases, measured, strict=True)):
            for channel, unit, value, sd, guess in (
                (f"p{phase}", 1, current.value.real, current.real_sd, forecast[k].real),
                (f"q{phase}", 1j, current.value.imag, current.imaginary_sd, forecast[k].imag),
            ):
                if self._gate.refuses(channel, value - guess, spread[k], current.harmless):
                    rejected[channel] = "spike"
                missing = isnan(value) or channel in rejected
                currents[k] += unit * (guess if missing else value)
                variances[k] += spread[k] / 2 if missing else sd**2
        return currents, variances, rejected

    def _measured_signals(self, samples: Sequence[Sample], busbar: Phasors) -> tuple[Reals, Reals]:
        """Each signal's value and variance; zeros where there is no fresh sample."""
        values, variances = np.zeros((2, len(self._main.signals)))
        at_busbar = (self._main.signal_response.per_volt @ busbar).real
        for sample in samples:
            if sample.age <= OLDEST_SAMPLE:
                values[sample.signal], variances[sample.signal] = sample.value + at_busbar[sample.signal], sample.sd**2
        return values, variances

    def offsets(self) -> Mapping[str, Offset]:
        return {}

    def state(self) -> PaperState:
        return PaperState({layer.area.name: x for layer in self.layers if (x := layer.state()) is not None})

    def restore(self, saved: PaperState) -> None:
        for layer in self.layers:
            layer.resume(saved.currents.get(layer.area.name))


def _joined(parts: Sequence[Banded]) -> Banded:
    return Banded(np.hstack([part.phasors for part in parts]), np.hstack([part.sd for part in parts]))
