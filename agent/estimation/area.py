"""An area as a layer sees it: its linear model, and how the sensors in and below it depend on its currents."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import eq

import numpy as np

from agent.arrays import Mask, Phasors, Reals, blocks
from agent.estimation.boundary import BoundaryLayout
from agent.measurements.signals import Signal
from agent.network.doubt import EXACT, RecordDoubt
from agent.network.linear import LinearModel, Point, Response
from agent.network.loadflow import Flow
from agent.network.supply import PAIRS, conductors_of


@dataclass(frozen=True)
class Doubt:
    """An area's part of `RecordDoubt`."""

    drop_sd: Reals  # (points,)
    other_phases: Reals  # (points, the phases of its family)
    subarea_drop_sd: Sequence[float]
    misplaced: float

    @classmethod
    def of(cls, model: LinearModel, records: RecordDoubt) -> "Doubt":
        sure = [0.0] * len(PAIRS)
        return cls(
            np.array([records.drop_sd.get(point.bus, 0.0) for point in model.points]),
            np.array([records.other_phases.get(point, sure) for point in model.points]).reshape(-1, len(sure)),
            [records.drop_sd.get(subarea.name, 0.0) for subarea in model.subareas],
            records.misplaced,
        )


@dataclass(frozen=True)
class Area:
    """It holds only names and arrays, so it can be sent to an agent.

    A signal is Re(`signal_response`), and one in a subarea also has that subarea's own part of it.
    """

    model: LinearModel
    signals: tuple[str, ...]  # the area's own, and then those of each subarea
    is_voltage: Mask
    signal_response: Response
    subarea_signal_counts: tuple[int, ...]
    #: For the voltage signals of any area, this area's points and subareas that are fed through the sensor's place.
    beyond: Mapping[str, Sequence[Point]]
    doubt: Doubt

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def subareas(self) -> list[str]:
        return [subarea.name for subarea in self.model.subareas]

    @property
    def own_signals(self) -> int:
        return len(self.signals) - sum(self.subarea_signal_counts)

    @cached_property
    def subarea_signals(self) -> list[slice]:
        return blocks(*self.subarea_signal_counts, start=self.own_signals)

    @cached_property
    def layout(self) -> BoundaryLayout:
        return BoundaryLayout(len(self.model.supply.phases), len(self.signals))

    @cached_property
    def subarea_layouts(self) -> list[BoundaryLayout]:
        return [BoundaryLayout(len(self.model.supply.phases), count) for count in self.subarea_signal_counts]


def build_areas(
    models: Sequence[LinearModel],
    signals: Sequence[Signal],
    reported: Collection[str],
    *,
    feeds: Callable[[str, str], bool] = eq,
    records: RecordDoubt = EXACT,
) -> tuple[list[Area], list[Signal]]:
    """The areas, with points only at the `reported` buses, and the signals in the main area's order.

    Parents come before their subareas, in the models and in the areas. `feeds` says whether one bus is another, or
    feeds it.
    """
    areas: dict[str, Area] = {}
    within: dict[str, list[Signal]] = {}
    for model in reversed(models):
        found = []
        responses = [model.voltage.rows(slice(0))]  # no row yet, but the right columns
        for signal in signals:
            if response := signal.response(model):
                found.append(signal)
                responses.append(response)
        for subarea in model.subareas:
            # This area moves a subarea's signals through the voltages at their boundary.
            per_volt = areas[subarea.name].signal_response.per_volt
            found += within[subarea.name]
            responses.append(Response(per_volt @ subarea.voltage.per_ampere, per_volt @ subarea.voltage.per_volt))
        within[model.name] = found
        kept = model.with_points(np.array([point.bus in reported for point in model.points], bool))
        areas[model.name] = Area(
            model=kept,
            signals=tuple(signal.name for signal in found),
            is_voltage=np.array([signal.kind == "v" for signal in found], bool),
            signal_response=Response.stacked(responses),
            subarea_signal_counts=tuple(len(within[subarea.name]) for subarea in model.subareas),
            beyond=_beyond(model, signals, feeds),
            doubt=Doubt.of(kept, records),
        )
    return [areas[model.name] for model in models], within[models[0].name]


def _beyond(model: LinearModel, signals: Sequence[Signal], feeds: Callable[[str, str], bool]) -> dict[str, list[Point]]:
    """For each voltage signal, those of an area's points and subareas that lose their supply with it."""
    places = list(model.points)
    places += [Point(subarea.name, phase) for subarea in model.subareas for phase in model.supply.phases]
    beyond = {}
    for signal in signals:
        if signal.kind == "v":
            beyond[signal.name] = [point for point in places if _needs(point, signal) and feeds(signal.bus, point.bus)]
    return {name: points for name, points in beyond.items() if points}


def _needs(point: Point, signal: Signal) -> bool:
    return point.phase == signal.phase or signal.phase in conductors_of(point.phase)


def signal_phasors(areas: Sequence[Area], flows: Mapping[str, Flow]) -> Phasors:
    """(signals, cases): the phasors whose real parts are the main area's signals."""
    found: dict[str, Phasors] = {}
    for area in areas:
        own = slice(area.own_signals)
        found |= zip(area.signals[own], area.signal_response.rows(own).at(*flows[area.name]), strict=True)
    cases = flows[areas[0].name].currents.shape[1]
    return np.array([found[name] for name in areas[0].signals], complex).reshape(-1, cases)
