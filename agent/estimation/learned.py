"""The learned method over a whole feeder: the meter's filter above, and all layers stacked below it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.area import CURRENT, DEAD_BELOW, FIXED_SIZE, Boundary, Placed
from agent.estimation.learned_layer import Gains, Known, LearnedLayer, LearnedModel, sandwich
from agent.estimation.meter_filter import MeterFilter
from agent.estimation.result import Estimate, mask_dead
from agent.loads.alignment import Alignment
from agent.loads.history import DAY, OLD_AFTER_DAYS, History
from agent.loads.profiles import Profiles, learn_profiles
from agent.measurements.observe import Observation
from agent.network.feeder import Feeder

PREPARED_BYTES = 2**20  # slots are prepared together while their matrices stay this small


@dataclass(frozen=True)
class _Stacked:
    """Outputs of all areas per unit of the main boundary's vector, for some slots."""

    response: Reals  # (slots, real and imaginary part of each output, boundary)
    spreading: Reals  # (slots, boundary, parts, outputs): the rows that make the band, in single precision, for speed
    variance: Reals

    @classmethod
    def of(cls, areas: list[tuple[Phasors, Reals]], parts: int) -> "_Stacked":
        phasors = np.concatenate([area[0] for area in areas], axis=1)
        response = np.stack([phasors.real, phasors.imag], axis=2)
        spreading = np.ascontiguousarray(response[:, :, :parts].transpose(0, 3, 2, 1), np.float32)
        variance = np.concatenate([area[1] for area in areas], axis=1)
        return cls(response.reshape(len(phasors), -1, phasors.shape[2]), spreading, variance)

    def at(self, slot: int, mean: Reals, covariance: Reals, scale: float) -> tuple[Phasors, Reals]:
        rows = self.spreading[slot].reshape(len(mean), -1)
        spread = np.dot(covariance.astype(np.float32), rows)
        spread *= rows
        variance = self.variance[slot]
        total = np.add.reduce(spread.reshape(self.spreading.shape[1] * self.spreading.shape[2], len(variance)))
        return np.dot(self.response[slot], mean).view(complex), scale * variance + total


class _Block:
    """Every layer's update for a run of slots, composed from the top down, so that a step is one product."""

    def __init__(self, layers: list[LearnedLayer], areas: list[Placed], slots: range) -> None:
        self.slots, self._layers = slots, layers
        size = FIXED_SIZE + len(areas[0].signals)
        self.gains: list[Gains] = [layer.gains(slice(slots.start, slots.stop)) for layer in layers]
        known = {0: Known(np.eye(size, size - 3)[None], np.zeros((1, size - 3, size - 3)))}
        for number, placed in enumerate(areas):
            known.update(zip(placed.children, layers[number].children(self.gains[number], known[number]), strict=True))
        self.known = [known[number] for number in range(len(areas))]
        self.voltages = _Stacked.of([layer.voltages(*rest) for layer, *rest in self._each()], parts=1)

    def _each(self) -> list[Any]:
        return list(zip(self._layers, self.gains, self.known, strict=True))

    @cached_property
    def currents(self) -> _Stacked:
        return _Stacked.of([layer.currents(*rest) for layer, *rest in self._each()], parts=2)


class LearnedMethod:
    name = "learned"

    def __init__(self, feeder: Feeder, areas: list[Placed], history: History, interval: float) -> None:
        self._areas, self._nominal = areas, feeder.nominal_voltage
        profiles = learn_profiles(feeder, history)
        self.layers = _build_layers(areas, profiles)
        self._alignment = Alignment(profiles)
        self._row, self._sun, self._sun_sd = profiles.row, profiles.sun.tolist(), profiles.sun_sd.tolist()
        self._doubt = 1 + min(max(history.age_days - OLD_AFTER_DAYS, 0) / 180, 1)  # old shares are wrong unseen
        self._filter = MeterFilter(feeder.nominal_voltage, areas[0].signals, history.hidden_variance(interval))
        self._point_phase = np.concatenate([placed.area.point_phase for placed in areas])
        self._branch_phase = np.concatenate([placed.area.branch_phase for placed in areas])
        slot_bytes = 16 * len(self._point_phase) * (FIXED_SIZE + len(areas[0].signals))
        # Preparing slots together saves time only where each serves few readings.
        self._at_once = min(max(PREPARED_BYTES // slot_bytes, 1), 12) if interval >= 20 else 1
        self._block: _Block | None = None
        self._slot = self._sun_slot = -1
        self.flags: tuple[str, ...] = ()

    def begin(self, local_time: float) -> None:
        self._local_time = local_time
        slot, sun_slot = (
            self._row(local_time + 3600 * self._alignment.hours),
            int(local_time % DAY * len(self._sun) // DAY),
        )
        if slot != self._slot or sun_slot != self._sun_slot:
            if self._block is None or slot not in self._block.slots:
                stop = min(slot + self._at_once, len(self.layers[0].model.gross))
                self._block = _Block(self.layers, self._areas, range(slot, stop))
            self._slot, self._sun_slot, self._at = slot, sun_slot, slot - self._block.slots.start
            main, sun = self._block.gains[0], (self._sun[sun_slot], self._sun_sd[sun_slot])
            self._filter.prepare(main.summary_loading[self._at], main.summary_covariance[self._at], *sun)
            self.flags = ("history-shifted",) if self._alignment.hours else ()

    def expected(self, index: int) -> complex:
        return complex(*self._filter.expected[index : index + 2])

    def step(self, seconds: float, seen: Observation) -> Estimate:
        block, slot, at = self._block, self._slot, self._at
        assert block is not None
        live = None
        if min(seen.busbar) <= DEAD_BELOW * self._nominal:
            live = np.greater(seen.busbar, DEAD_BELOW * self._nominal)
            if not live.any():  # an outage says nothing about the customers' habits
                seen.values[:6] = [math.nan] * 6
        else:
            (v1, v2, v3), values = seen.busbar, seen.values
            self._alignment.add(self._local_time, v1 * values[0] + v2 * values[2] + v3 * values[4])
        mean, covariance = self._filter.step(seconds, seen, adapt=live is None)
        if live is not None and not live.any():
            mean[3:], covariance[3:], covariance[:, 3:] = 0, 0, 0
        scale = self._filter.scale * self._doubt

        def currents() -> tuple[Phasors, Reals]:
            return mask_dead(*block.currents.at(at, mean, covariance, scale), live, self._branch_phase)

        def boundaries() -> list[Boundary]:
            found = [Boundary(slot, np.append(mean, [0, 0, 0]), covariance, scale)]
            for known in block.known[1:]:
                response = known.mean[at]
                spread = sandwich(response[:-3], covariance) + scale * known.covariance[at]
                found.append(Boundary(slot, response @ mean, spread, scale))
            return found

        voltages = mask_dead(*block.voltages.at(at, mean, covariance, scale), live, self._point_phase)
        return Estimate(*voltages, mean[CURRENT].view(complex), currents, boundaries)

    def offsets(self) -> dict[str, tuple[float, float]]:
        return self._filter.offsets()

    def snapshot(self) -> dict[str, Any]:
        return {**self._filter.snapshot(), "alignment": [self._alignment.hours, self._alignment.misfit]}

    def restore(self, saved: dict[str, Any]) -> None:
        self._filter.restore(saved)
        self._alignment.hours, self._alignment.misfit = saved["alignment"][0], list(saved["alignment"][1])


def _build_layers(areas: list[Placed], profiles: Profiles) -> list[LearnedLayer]:
    """The upward pass: each area's prior becomes part of its parent's model."""
    layers: dict[int, LearnedLayer] = {}
    for number, placed in reversed(list(enumerate(areas))):
        priors = [layers[child].summary_prior() for child in placed.children]
        shape = len(profiles.gross), len(priors), max((loading.shape[1] for loading, _ in priors), default=6)
        loading, covariance = np.zeros((*shape, 3)), np.zeros((*shape, shape[2]))
        for child, (child_loading, child_covariance) in enumerate(priors):
            size = child_loading.shape[1]
            loading[:, child, :size], covariance[:, child, :size, :size] = child_loading, child_covariance
        own = placed.customers
        model = LearnedModel(profiles.gross[:, own], profiles.variance[:, own], profiles.roof[own], loading, covariance)
        layers[number] = LearnedLayer(placed.area, model)
    return [layers[number] for number in range(len(areas))]
