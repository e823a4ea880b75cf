"""The published method over a whole feeder: steps 5 to 8, one layer after the other."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.area import Area
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.paper.layer import LayerState, PaperLayer, ScalingFactors
from agent.estimation.paper.pseudo import pseudo_data
from agent.estimation.result import Banded, SensorOffset
from agent.estimation.usual import UsualValues
from agent.loads.history import DAY
from agent.loads.yesterday import Yesterday
from agent.measurements.bad_data import Gate
from agent.measurements.currents import Current
from agent.measurements.meter import Busbar
from agent.measurements.observe import Observation
from agent.measurements.sensor import Sample
from agent.measurements.usual import Usual
from agent.quality import Flag, Reason

OLDEST_SAMPLE = 120.0  # seconds


@dataclass(frozen=True)
class PaperMemory:
    currents: Mapping[str, Phasors]  # each area's states


class PaperSlot(NamedTuple):
    """The slot model."""

    number: int  # counted from 1970
    slot: int  # of yesterday
    usual: Usual
    layers: Sequence[ScalingFactors]


class _Measured(NamedTuple):
    """What the main area's boundary is made from. Each may have a leading axis of steps."""

    volts: Phasors
    volts_sd: Reals
    currents: Phasors
    current_variance: Reals
    signals: Reals
    signal_variance: Reals  # zero where there is no fresh sample
    ahead: Reals  # the step's length, in slots


class PaperState(NamedTuple):
    layers: Sequence[LayerState]
    model: PaperSlot | None  # that of the last step
    gate: Gate  # of the transformer's currents
    busbar: Busbar  # as last measured
    measured: _Measured | None  # None until an update has followed the last prediction
    rejected: Mapping[str, Reason] = {}
    flags: Sequence[Flag] = ()


class Cascade:
    """The `Projection` of the published method. Each layer has its own currents, and hands its boundaries down."""

    def __init__(self, layers: Sequence[PaperLayer], currents: Sequence[Phasors], top: Boundary) -> None:
        self.top = top
        self._below: dict[str, Boundary] = {}
        self._areas: list[tuple[PaperLayer, Phasors, Boundary]] = []
        for layer, x in zip(layers, currents, strict=True):
            boundary = self._below.get(layer.area.name, top)
            self._below |= layer.boundaries(x, boundary)
            self._areas.append((layer, x, boundary))

    def voltages(self) -> Banded:
        return _joined([layer.voltages(x, boundary) for layer, x, boundary in self._areas])

    def currents(self) -> Banded:
        return _joined([layer.currents(x, boundary) for layer, x, boundary in self._areas])

    def boundaries(self) -> Mapping[str, Boundary]:
        return self._below


def _joined(parts: Sequence[Banded]) -> Banded:
    return Banded(np.hstack([part.phasors for part in parts]), np.hstack([part.sd for part in parts]))


class PaperMethod:
    def __init__(self, areas: Sequence[Area], yesterday: Yesterday, usual: UsualValues) -> None:
        pseudo, usual_signals = pseudo_data(areas, yesterday)
        self.layers = [PaperLayer(area, data) for area, data in zip(areas, pseudo, strict=True)]
        self.slot_seconds = DAY / yesterday.prior.slots_a_day
        self._main = areas[0]
        self._prior = yesterday.prior
        self._usual = usual
        self._usual_signals = usual_signals
        self._no_signals = np.zeros(len(self._main.signals))

    def start(self) -> PaperState:
        return self.resume(PaperMemory({}))

    def slot_model(self, state: PaperState, local_time: float) -> PaperSlot:
        """A state holds the model of its last step, so each is made only once."""
        number = int(local_time // self.slot_seconds)
        if state.model and state.model.number == number:
            return state.model
        slot = self._prior.slot(local_time)
        layers = [layer.slot_model(slot) for layer in self.layers]
        usual = self._usual.at(local_time, slot, layers[0].total, self._usual_signals[slot])
        return PaperSlot(number, slot, usual, layers)

    def predict(self, state: PaperState, model: PaperSlot, seconds: float) -> PaperState:
        slots = min(seconds, DAY) / self.slot_seconds
        layers = [layer.predict(own, slots) for layer, own in zip(self.layers, state.layers, strict=True)]
        return PaperState(layers, model, state.gate, state.busbar, None)

    def update(self, state: PaperState, model: PaperSlot, observation: Observation) -> PaperState:
        currents, current_variance, gate, rejected = self._transformer_currents(state, model, observation)
        volts = _phasors(observation.busbar)
        signals, signal_variance = self._signals(observation.samples, volts)
        ahead = np.array(state.layers[0].ahead)
        measured = _Measured(
            volts, np.array(observation.busbar.sd), currents, current_variance, signals, signal_variance, ahead
        )

        # Each layer hands its subareas their currents. Only sensors need the rest of a boundary at this point.
        inflows = {self._main.name: currents}
        boundaries = {self._main.name: self._boundary(measured, model)} if self._main.signals else {}
        layers = []
        for layer, predicted, factors in zip(self.layers, state.layers, model.layers, strict=True):
            area = layer.area
            updated = layer.update(predicted, factors, inflows[area.name], boundaries.get(area.name))
            x = layer.currents_or_pseudo(updated, factors)
            for subarea, place in zip(area.model.subareas, area.model.subarea_currents, strict=True):
                inflows[subarea.name] = x[place]
            if any(area.subarea_signal_counts):
                boundaries |= layer.boundaries(x, boundaries[area.name])
            rejected |= updated.rejected
            layers.append(updated)
        return PaperState(layers, model, gate, observation.busbar, measured, rejected)

    def _transformer_currents(
        self, state: PaperState, model: PaperSlot, observation: Observation
    ) -> tuple[Phasors, Reals, Gate, dict[str, Reason]]:
        """The currents, their variances, the gate after them, and what it has refused."""
        measured = observation.currents
        if observation.is_confirmed:
            currents = np.array([current.value for current in measured])
            variances = np.array([current.real_sd**2 + current.imaginary_sd**2 for current in measured])
            return currents, variances, Gate(), {}

        was_screened = any("/" not in channel for channel in observation.rejected)
        stand_in, spread = self._stand_in(state, model, measured, was_screened=was_screened)
        currents = np.zeros_like(stand_in)
        variances = np.zeros_like(spread)
        gate = state.gate
        rejected = {}
        for k, current in enumerate(measured):
            phase = self._main.model.supply.phases[k]
            for channel, unit, value, sd, expected in (
                (f"p{phase}", 1, current.value.real, current.real_sd, stand_in[k].real),
                (f"q{phase}", 1j, current.value.imag, current.imaginary_sd, stand_in[k].imag),
            ):
                gate = gate.after(channel, value - expected, spread[k], current.least_gate)
                if gate.refuses(channel):
                    rejected[channel] = Reason.SPIKE
                if math.isnan(value) or channel in rejected:
                    currents[k] += unit * expected
                    variances[k] += spread[k] / 2
                else:
                    currents[k] += unit * value
                    variances[k] += sd**2
        return currents, variances, gate, rejected

    def _stand_in(
        self, state: PaperState, model: PaperSlot, measured: Sequence[Current], *, was_screened: bool
    ) -> tuple[Phasors, Reals]:
        """Currents for those that are missing or refused, and their variances.

        The filter's forecast stands in for what was rejected. Yesterday stands in for a meter that gives no currents,
        and for a phase that is left out; there it is moved as far as the other phases are from it.
        """
        main = self.layers[0]
        forecast, spread = main.expected_inflow(state.layers[0], model.layers[0])
        values = np.array([current.value for current in measured])
        is_unknown = np.array([current.unknown for current in measured])
        is_whole = np.isfinite(values)
        if not is_unknown.any() or (was_screened and not is_whole.any()):
            return forecast, spread
        yesterday = model.layers[0].total
        moved = (values - yesterday)[is_whole].mean() if is_whole.any() else 0
        return np.where(is_unknown, yesterday + moved, forecast), np.where(is_unknown, main.daily_spread(), spread)

    def _signals(self, samples: Sequence[Sample], volts: Phasors) -> tuple[Reals, Reals]:
        """Each signal's value and variance; zeros where there is no fresh sample."""
        if not samples:
            return self._no_signals, self._no_signals
        values = self._no_signals.copy()
        variances = self._no_signals.copy()
        at_no_load = (self._main.signal_response.per_volt @ volts).real
        for sample in samples:
            if sample.age <= OLDEST_SAMPLE:
                values[sample.signal] = sample.value + at_no_load[sample.signal]
                variances[sample.signal] = sample.sd**2
        return values, variances

    def project(self, state: PaperState, model: PaperSlot) -> Cascade:
        currents = list(map(PaperLayer.currents_or_pseudo, self.layers, state.layers, model.layers))
        return Cascade(self.layers, currents, self._boundary(self._measured(state, model), model))

    def project_together(self, states: Sequence[PaperState], model: PaperSlot) -> Cascade:
        each_field = zip(*(self._measured(state, model) for state in states), strict=True)
        measured = _Measured(*map(np.array, each_field))
        currents = [
            np.array([layer.currents_or_pseudo(state.layers[k], model.layers[k]) for state in states])
            for k, layer in enumerate(self.layers)
        ]
        return Cascade(self.layers, currents, self._boundary(measured, model))

    def _measured(self, state: PaperState, model: PaperSlot) -> _Measured:
        """After a prediction alone, the forecast stands in for the meter's currents."""
        if state.measured:
            return state.measured
        main = state.layers[0]
        currents, variance = self.layers[0].expected_inflow(main, model.layers[0])
        volts = _phasors(state.busbar)
        none = self._no_signals
        return _Measured(volts, np.array(state.busbar.sd), currents, variance, none, none, np.array(main.ahead))

    def _boundary(self, measured: _Measured, model: PaperSlot) -> Boundary:
        layout = self._main.layout
        meter_variance = measured.volts_sd**2
        return Boundary(
            layout=layout,
            slot=model.slot,
            vector=layout.pack(measured.volts, measured.currents, measured.signals),
            covariance=layout.independent(meter_variance, measured.current_variance, measured.signal_variance),
            scale=measured.ahead,
            widening=Widening.none(measured.volts[..., :-1].real, meter_variance),
        )

    def offsets(self, state: PaperState) -> Mapping[str, SensorOffset]:
        return {}

    def memory(self, state: PaperState) -> PaperMemory:
        found = {layer.area.name: layer.currents_in(own) for layer, own in zip(self.layers, state.layers, strict=True)}
        return PaperMemory({name: currents for name, currents in found.items() if currents is not None})

    def resume(self, memory: object) -> PaperState:
        saved = memory.currents if isinstance(memory, PaperMemory) else {}
        layers = [layer.start(currents=saved.get(layer.area.name)) for layer in self.layers]
        return PaperState(layers, None, Gate(), Busbar.unknown(self._main.model.supply), None)


def _phasors(busbar: Busbar) -> Phasors:
    """V of the main area's linear model. The neutral is earthed at the busbar."""
    return np.array([*map(complex, busbar.volts, busbar.quadrature), 0j])
