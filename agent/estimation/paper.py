"""The published method over a whole feeder: yesterday as pseudo data (steps 1 to 4), then the layers (5 to 8)."""

from typing import Any

import numpy as np

from agent.arrays import ROTATION, Phasors, Reals
from agent.errors import InputError
from agent.estimation.area import Boundary, Placed
from agent.estimation.learned_layer import REACTIVE_RATIO
from agent.estimation.paper_layer import PaperLayer, PaperModel, make_boundary
from agent.estimation.result import AreaResult, Estimate
from agent.loads.history import DAY, History, calibrate, fallback_levels
from agent.loads.profiles import APPLIANCE_WATTS
from agent.measurements.observe import Gate, Observation, channel_name
from agent.network.feeder import Feeder
from agent.network.sweep import load_flow

KEPT_CORRELATION = 0.3  # a week of samples cannot support a full covariance


def yesterday(feeder: Feeder, history: History) -> Reals:
    """Watts (slots, customers): the latest known value at each time of day."""
    latest = np.full(history.power.shape[1:], np.nan)
    for day in history.power:
        latest = np.where(np.isfinite(day), day, latest)
    seen = np.isfinite(latest).sum(axis=0)
    level = np.nansum(latest, axis=0) / np.maximum(seen, 1)
    level = np.where(seen, level, fallback_levels(feeder, level[seen > 0]))
    latest = np.where(np.isfinite(latest), latest, level)
    return latest + calibrate(feeder, history, latest, np.abs(latest) + 10)


def pseudo_currents(feeder: Feeder, watts: Reals) -> Phasors:
    """Step 3: terminal currents (slots, terminals). An export is taken at unity power factor."""
    power = (watts + 1j * REACTIVE_RATIO * np.maximum(watts, 0)).T
    try:
        return np.asarray(load_flow(feeder, power)[1].T / ROTATION[feeder.terminal_phase])
    except InputError:  # history that the network could not carry still gives shares
        return np.asarray(power.T.conj()[:, feeder.terminal_customer] * feeder.terminal_share / feeder.nominal_voltage)


def _covariance(differences: Reals, mixing: Reals, level: Reals) -> Reals:
    """Of states that are `mixing` sums of customers' power. A customer with no samples varies as is usual."""
    seen = np.isfinite(differences).sum(axis=0)
    samples = (np.nan_to_num(differences) / np.sqrt(np.maximum(seen, 1))) @ mixing.T
    own = np.where(seen, np.nansum(differences**2, axis=0) / np.maximum(seen, 1), 2 * APPLIANCE_WATTS * level) + 100
    independent = (mixing * own) @ mixing.T
    kept = KEPT_CORRELATION * (samples.T @ samples) + (1 - KEPT_CORRELATION) * independent
    return np.asarray(kept + np.diag(0.02 * independent.diagonal() + 1e-8))


class PaperMethod:
    name = "paper"
    flags: tuple[str, ...] = ()

    def __init__(self, feeder: Feeder, areas: list[Placed], history: History, interval: float) -> None:
        self._areas, self._signals, self._slots = areas, areas[0].signals, history.slots
        self._gate = Gate(feeder.nominal_voltage)
        watts = yesterday(feeder, history)
        currents = pseudo_currents(feeder, watts)
        level, count = np.abs(watts).mean(axis=0), len(feeder.customers)
        steps = np.diff(history.power, axis=1).reshape(-1, count).astype(float)
        days = np.diff(history.power, axis=0).reshape(-1, count).astype(float)
        self.layers = []
        for placed in areas:
            own = np.arange(len(feeder.terminal_bus)) == placed.terminals[:, None]
            below = [
                feeder.below(areas[k].root) & (feeder.terminal_phase == p) for k in placed.children for p in range(3)
            ]
            member = np.vstack([own, *below])
            mixing = np.zeros((count, len(member)))
            np.add.at(mixing, feeder.terminal_customer, (member * feeder.terminal_share / feeder.nominal_voltage).T)
            fed = mixing.any(axis=1)
            covariances = (_covariance(part[:, fed], mixing[fed].T, level[fed]) for part in (steps, days))
            self.layers.append(PaperLayer(placed.area, PaperModel(currents @ member.T, *covariances)))
        flows = [feeder.terminal_phase == k // 2 for k in range(6)] + [s.terminals(feeder) for s in self._signals]
        self._expected = currents @ np.array(flows).T
        self._slot = 0

    def begin(self, local_time: float) -> None:
        self._slot = int(local_time % DAY * self._slots // DAY)

    def expected(self, index: int) -> complex:
        return complex(self._expected[self._slot, index])

    def step(self, seconds: float, seen: Observation) -> Estimate:
        boundaries, results = {0: self._measure(seen)}, list[AreaResult]()
        for number, (placed, layer) in enumerate(zip(self._areas, self.layers, strict=True)):
            results.append(layer.step(boundaries[number]))
            boundaries.update(zip(placed.children, results[-1].children, strict=True))
            seen.rejected |= results[-1].rejected
        return Estimate(
            np.concatenate([result.voltage for result in results]),
            np.concatenate([result.voltage_sd for result in results]),
            boundaries[0].current,
            lambda: (np.concatenate([r.current for r in results]), np.concatenate([r.current_sd for r in results])),
            lambda: [boundaries[number] for number in range(len(results))],
        )

    def _measure(self, seen: Observation) -> Boundary:
        """The main area's boundary. A current that is missing or refused is replaced by the forecast."""
        forecast, spread = self.layers[0].forecast(self._slot)
        current, variance = forecast.view(float), np.repeat(spread / 2, 2)
        if not any(value == value for value in seen.values[:6]) and not seen.rejected:
            current = self._expected[self._slot, :6:2].copy().view(float)
        for k, value in enumerate(seen.values[:6]):
            if k in seen.gated and self._gate.refuses(k, value - current[k], spread[k // 2], False):
                seen.rejected[channel_name(self._signals, k)] = "spike"
            elif value == value:
                current[k], variance[k] = value, seen.sd[k] ** 2
        measured = np.zeros((2, len(self._signals)))
        for k, signal in enumerate(self._signals):
            value, age = seen.values[6 + k], seen.age[6 + k]
            if value == value and age <= 120:
                measured[:, k] = value + (seen.busbar[signal.phase] if signal.kind == "v" else 0), seen.sd[6 + k] ** 2
        voltage = np.array(seen.busbar, complex), np.square(seen.busbar_sd)
        currents = current.view(complex), variance[::2] + variance[1::2]
        return make_boundary(self._slot, voltage, currents, (measured[0], measured[1]))

    def offsets(self) -> dict[str, tuple[float, float]]:
        return {}

    def snapshot(self) -> dict[str, Any]:
        return {"x": {layer.area.name: layer.ackf.x.view(float).tolist() for layer in self.layers if layer.ackf}}

    def restore(self, saved: dict[str, Any]) -> None:
        for layer in self.layers:
            layer.resume(np.array(saved["x"].get(layer.area.name, []), float).view(complex))
