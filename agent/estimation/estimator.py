"""The estimator that `replay` and the gateway both run."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any, Literal

import numpy as np

from agent.estimation.area import DEAD_BELOW, build_areas
from agent.estimation.learned import LearnedMethod
from agent.estimation.paper import PaperMethod
from agent.estimation.result import Estimate
from agent.loads.history import History, LocalTime
from agent.measurements.observe import Observer
from agent.measurements.reading import Quality, Reading, Remote, State
from agent.measurements.sensing import Place, find_signals
from agent.network.areas import cut_areas
from agent.network.feeder import build_feeder
from agent.network.model import Network

MethodName = Literal["learned", "paper"]
Method = LearnedMethod | PaperMethod
METHODS: dict[str, type[Method]] = {"learned": LearnedMethod, "paper": PaperMethod}
METER_VOLTAGE_SD = 0.05
_HARMLESS = {"history-coarse", "history-shifted", "phase-lost"}
_STALE = {"meter-silent", "meter-no-voltage"}


@dataclass(frozen=True)
class Settings:
    method: MethodName = "learned"
    layers: int | None = None
    boundaries: tuple[str, ...] = ()
    places: tuple[Place, ...] = ()
    all_buses: bool = False
    interval: float = 60.0
    zone: tzinfo = UTC
    voltage_sd: float = METER_VOLTAGE_SD


@dataclass(frozen=True)
class Trained:
    """What was learned from one history."""

    method: Method
    flags: tuple[str, ...]


class Estimator:
    """Build it, `adopt` what `train` returns, then `step` once per reading."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.settings = settings
        keep = [*settings.boundaries, *(place.bus for place in settings.places if place.bus)]
        self.feeder = feeder = build_feeder(network, keep, settings.all_buses)
        roots = cut_areas(feeder, settings.layers, settings.boundaries)
        self.areas = build_areas(feeder, roots, find_signals(feeder, settings.places))
        self.point_bus = np.concatenate([placed.point_bus for placed in self.areas])
        self.point_phase = np.concatenate([placed.area.point_phase for placed in self.areas])
        self.branch_bus = np.concatenate([placed.branch_bus for placed in self.areas])
        self.branch_phase = np.concatenate([placed.area.branch_phase for placed in self.areas])
        self._observer = Observer(feeder.nominal_voltage, self.areas[0].signals, settings.voltage_sd)
        self._local = LocalTime(settings.zone)
        self._trained: Trained | None = None
        self._clock = 0.0
        self._qualities: dict[tuple[str, ...], Quality] = {}

    @property
    def method(self) -> Method:
        assert self._trained is not None
        return self._trained.method

    def points(self) -> list[tuple[str, int]]:
        """The bus and phase (1 to 3) of each voltage in an estimate."""
        return [(self.feeder.buses[b], p + 1) for b, p in zip(self.point_bus, self.point_phase.tolist(), strict=True)]

    def branches(self) -> list[tuple[str, int]]:
        """The line and phase of each current in an estimate."""
        names = self.feeder.branch_names
        return [(names[b], p + 1) for b, p in zip(self.branch_bus, self.branch_phase.tolist(), strict=True)]

    def train(self, history: History) -> Trained:
        """This changes nothing, so it may run in another thread while steps go on."""
        interval = self.settings.interval
        method = METHODS[self.settings.method](self.feeder, self.areas, history, interval)
        return Trained(method, history.flags(self.feeder, interval))

    def adopt(self, trained: Trained) -> None:
        """Change to new profiles, and carry the filter's state over."""
        saved = self._trained and self.snapshot()
        self._trained = trained
        if saved:
            self.restore(saved)

    def snapshot(self) -> dict[str, Any]:
        return {"method": self.method.name, **self.method.snapshot()}

    def restore(self, saved: dict[str, Any]) -> None:
        if saved.get("method") == self.method.name:
            self.method.restore(saved)

    def step(self, time: float, seconds: float, reading: Reading | None, remotes: Sequence[Remote] = ()) -> Estimate:
        """Estimate at a UTC `time`, `seconds` after the last step. A silent meter's reading is None."""
        assert self._trained is not None
        method, seconds = self._trained.method, max(seconds, 1e-3)
        self._clock += seconds
        method.begin(self._local(time))
        seen = self._observer.observe(self._clock, reading, remotes, method.expected)
        estimate = method.step(seconds, seen)
        flags = self._trained.flags + method.flags + seen.flags
        if min(seen.busbar) <= DEAD_BELOW * self.feeder.nominal_voltage:
            flags += ("phase-lost",)
        if flags not in self._qualities:
            self._qualities[flags] = Quality(_state(flags), flags)
        estimate.quality, estimate.accepted = self._qualities[flags], seen.accepted
        if seen.rejected:
            blind = estimate.quality.state == "stale" or not any(value == value for value in seen.values[:6])
            estimate.quality = Quality("stale" if blind else "degraded", flags, seen.rejected)
        return estimate


def _state(flags: tuple[str, ...]) -> State:
    return "stale" if _STALE & set(flags) else "degraded" if set(flags) - _HARMLESS else "good"
