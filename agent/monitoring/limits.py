"""Alarms about the network. Each outgoing feeder has one alarm of a kind, which names its worst place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals, blocks
from agent.estimation.result import BAND
from agent.files.rules import Rule
from agent.measurements.signals import Signal
from agent.monitoring.alarms import AlarmKey, Board, Detail, Hold
from agent.monitoring.figures import Figures, Points
from agent.network.feeder import Feeder
from agent.network.supply import wires_of
from agent.quality import AlarmKind, Flag, Quality, Reason

JUDGE_EVERY = 5.0  # seconds
FULL_LOAD = 100  # percent
LOAD_HYSTERESIS = 5  # percent of the rating
LONGEST_PHASE_LOSS_HOLD = 30.0  # seconds for which a phase must be back
_SHORTEST_SMOOTHING = 1e-3  # seconds; it stands in for a hold of zero
_PHASE_LOSS_ALARM = (AlarmKind.PHASE_LOSS, "busbar")


class _Measured(NamedTuple):
    """A quantity at each of its places."""

    value: Reals
    sd: Reals
    is_live: Mask


class _Limit(NamedTuple):
    kind: AlarmKind
    value: float
    hysteresis: float
    sign: int = 1  # 1 for a ceiling, -1 for a floor


@dataclass(frozen=True, kw_only=True)
class _Quantity:
    """Something that is known at many places, and its limits."""

    limits: Sequence[_Limit]
    unit: str
    places: Sequence[tuple[str, int | None]]  # each with its phase
    prefix: str = ""  # of a place's name in a message
    scales: Reals  # by place: how much higher its limits are, as between two phases
    subjects: dict[str, Indices]  # the places that each alarm covers
    measure: Callable[[Figures], _Measured]
    customers: Callable[[list[int]], list[str]]  # those whom some of the places concern


def _by_outgoing_feeder(feeder: Feeder, buses: Sequence[int]) -> dict[str, Indices]:
    heads = feeder.outgoing[list(buses)]
    if heads.any():  # the busbar goes with the first feeder, so that one event makes one alarm
        heads = np.where(heads == 0, heads[heads > 0][0], heads)
    return {feeder.branch_names[head] or "busbar": np.flatnonzero(heads == head) for head in set(heads.tolist())}


def _voltage(points: Points, rule: Rule, hysteresis_percent: float) -> _Quantity:
    feeder = points.feeder
    places = points.names
    hysteresis = hysteresis_percent / 100 * rule.nominal_voltage
    return _Quantity(
        limits=[
            _Limit(AlarmKind.OVERVOLTAGE, rule.over, hysteresis),
            _Limit(AlarmKind.UNDERVOLTAGE, rule.under, hysteresis, sign=-1),
        ],
        unit=" V",
        places=places,
        prefix="bus ",
        scales=feeder.supply.scales(point.phase for point in places),
        subjects=_by_outgoing_feeder(feeder, [feeder.bus_index[point.bus.lower()] for point in places]),
        measure=lambda figures: _Measured(figures.voltage, figures.voltage_sd, figures.is_live),
        customers=lambda chosen: points.customers.at(places[k] for k in chosen),
    )


def _unbalance(points: Points, rule: Rule) -> _Quantity:
    feeder = points.feeder
    places = [(bus, None) for bus in points.three_phase_buses]
    return _Quantity(
        limits=[_Limit(AlarmKind.UNBALANCE, rule.unbalance_percent, hysteresis=rule.unbalance_percent / 10)],
        unit="%",
        places=places,
        prefix="bus ",
        scales=np.ones(len(places)),
        subjects=_by_outgoing_feeder(feeder, [feeder.bus_index[bus.lower()] for bus in points.three_phase_buses]),
        measure=lambda figures: _Measured(figures.unbalance, figures.unbalance_sd, figures.three_phase_live),
        customers=lambda chosen: points.customers.at(places[k] for k in chosen),
    )


def _line_loading(points: Points) -> _Quantity:
    """Of the lines that have a rating."""
    feeder = points.feeder
    fed_buses = np.array([feeder.line_bus[branch.line.lower()] for branch in points.branches], np.intp)
    rated = np.flatnonzero(np.isfinite(feeder.ampacity[fed_buses]))
    buses = fed_buses[rated]
    places = [points.branches[k] for k in rated]
    percent_per_ampere = 100 / feeder.ampacity[buses]

    def measure(figures: Figures) -> _Measured:
        loading = figures.current[rated] * percent_per_ampere
        return _Measured(loading, figures.current_sd[rated] * percent_per_ampere, ~np.isnan(loading))

    return _Quantity(
        limits=[_Limit(AlarmKind.LINE_OVERLOAD, FULL_LOAD, LOAD_HYSTERESIS)],
        unit="%",
        places=places,
        scales=np.ones(len(places)),
        subjects=_by_outgoing_feeder(feeder, buses.tolist()),
        measure=measure,
        customers=lambda chosen: points.customers.fed_through((buses[k], places[k].phase) for k in chosen),
    )


def _transformer_loading(points: Points, rated_kva: float) -> _Quantity:
    """Of each phase, against its share of the rating. It is metered, so it has no band."""
    phases = points.feeder.supply.phases
    share = rated_kva / len(phases)
    no_band = np.zeros(len(phases))
    everywhere = np.ones(len(phases), bool)
    return _Quantity(
        limits=[_Limit(AlarmKind.TRANSFORMER_OVERLOAD, FULL_LOAD, LOAD_HYSTERESIS)],
        unit="%",
        places=[("transformer", phase) for phase in phases],
        scales=np.ones(len(phases)),
        subjects={"transformer": np.arange(len(phases))},
        measure=lambda figures: _Measured(100 * figures.kva / share, no_band, everywhere),
        customers=lambda chosen: points.customers.fed_through((0, phases[k]) for k in chosen),
    )


def _watched_quantities(points: Points, rule: Rule, hysteresis_percent: float) -> list[_Quantity]:
    quantities = [_voltage(points, rule, hysteresis_percent), _unbalance(points, rule), _line_loading(points)]
    if points.feeder.transformer_kva:
        quantities.append(_transformer_loading(points, points.feeder.transformer_kva))
    return [quantity for quantity in quantities if quantity.places]


class _Smoother:
    """Means that forget exponentially, at the places of all quantities in one row. A dead place starts afresh."""

    def __init__(self, places: int, seconds: float) -> None:
        self._seconds = max(seconds, _SHORTEST_SMOOTHING)
        self._ones = np.ones(places)
        self._sums = np.zeros((3, places))  # of the values, of their standard deviations, and of the weights

    def add(self, measured: Sequence[_Measured], seconds: float) -> None:
        values, sds, are_live = zip(*measured, strict=True)
        newest = np.concatenate([*values, *sds, self._ones]).reshape(self._sums.shape)
        # sum = e^(-Δt / τ) · sum + newest
        kept = math.exp(-seconds / self._seconds)
        self._sums = np.where(np.concatenate(are_live), kept * self._sums + newest, 0)

    def means(self) -> _Measured:
        values, sds, weights = self._sums
        is_live = weights > 0
        weights = np.where(is_live, weights, 1)
        return _Measured(values / weights, sds / weights, is_live)


class _Smoothed(NamedTuple):
    """A quantity at the live places of one alarm."""

    places: Indices
    value: Reals
    sd: Reals


class NetworkWatch:
    """Values are smoothed over the hold time. An alarm is possible when the band crosses a limit, and likely when the
    estimate does. It clears when the whole band is back inside by the hysteresis."""

    def __init__(self, points: Points, rule: Rule, board: Board, hold: float, hysteresis: float) -> None:
        """`hysteresis` is in percent of nominal voltage; loading and unbalance have 5% and 10% of their limits."""
        self._points = points
        self._board = board
        self._hold = Hold(hold, hold)
        self._phase_loss_hold = Hold(to_clear=min(hold, LONGEST_PHASE_LOSS_HOLD))
        self._quantities = _watched_quantities(points, rule, hysteresis)
        sizes = [len(quantity.places) for quantity in self._quantities]
        self._parts = blocks(*sizes)  # of the smoother's row
        self._smoother = _Smoother(sum(sizes), hold)
        self._judge_every = min(JUDGE_EVERY, hold)
        self._unjudged = math.inf  # seconds
        self._unsmoothed: list[tuple[Figures, float]] = []  # the steps of those seconds
        self._sensors: dict[str, list[Signal]] = {}
        for signal in points.voltage_signals:
            self._sensors.setdefault(signal.place.name, []).append(signal)

    def keys(self) -> set[AlarmKey]:
        """Of every alarm that it can raise."""
        keys: set[AlarmKey] = {_PHASE_LOSS_ALARM}
        keys.update((AlarmKind.SUPPLY_LOSS, sensor) for sensor in self._sensors)
        for quantity in self._quantities:
            for limit in quantity.limits:
                keys.update((limit.kind, subject) for subject in quantity.subjects)
        return keys

    def observe(self, figures: Figures, seconds: float) -> None:
        """`seconds` have passed since the figures before."""
        if Flag.ESTIMATOR_FAILED in figures.quality.flags:
            return  # not even the busbar is known
        self._observe_supply(figures)
        if figures.quality.state == "stale":
            return  # what is not known neither raises nor clears an alarm
        self._unsmoothed.append((figures, seconds))
        self._unjudged += seconds
        if self._unjudged >= self._judge_every:
            self._unjudged = 0
            self._smooth()
            self._judge_all(may_clear=not _doubts_ct_ratio(figures.quality))

    # Loss of supply is told at once

    def _observe_supply(self, figures: Figures) -> None:
        dead = figures.dead_phases
        describe = partial(self._describe_phase_loss, dead)
        news = [str(phase) for phase in dead]
        self._board.observe(_PHASE_LOSS_ALARM, describe, bad=bool(dead), hold=self._phase_loss_hold, news=news)
        for sensor, signals in self._sensors.items():
            lost = [signal for signal in signals if figures.quality.rejected.get(signal.name) == Reason.NO_SUPPLY]
            describe = partial(self._describe_supply_loss, lost, figures)
            news = [signal.name for signal in lost]
            self._board.observe((AlarmKind.SUPPLY_LOSS, sensor), describe, bad=bool(lost), news=news)

    def _describe_phase_loss(self, dead: Sequence[int]) -> Detail:
        message = f"no voltage on phase {', '.join(map(str, dead))} at the busbar"
        cut_off = [point for point in self._points.names if wires_of([point.phase]) & set(dead)]
        return Detail(message, phase=dead[0], customers=self._points.customers.at(cut_off))

    def _describe_supply_loss(self, lost: Sequence[Signal], figures: Figures) -> Detail:
        feeder = self._points.feeder
        first = lost[0]
        phases = ", ".join(str(signal.phase) for signal in lost)
        head = feeder.outgoing[feeder.bus_index[first.bus.lower()]]
        message = (
            f"no supply at bus {first.bus} on phase {phases}, by sensor {first.place.name}, while the busbar is live. "
            f"Check the fuses and cables from line {feeder.branch_names[head] or 'busbar'} to that bus, and the sensor"
        )
        is_dead = figures.voltage == 0
        cut_off = [point for point in compress(self._points.names, is_dead) if feeder.feeds(first.bus, point.bus)]
        in_doubt = [
            point
            for point in compress(self._points.names, ~is_dead & ~figures.is_live)
            if feeder.outgoing[feeder.bus_index[point.bus.lower()]] == head
        ]
        if others := self._points.customers.at(in_doubt):
            message += f". The break may lie further up, so {len(others)} more customers may have no supply"
        return Detail(message, first.bus, first.phase, customers=self._points.customers.at(cut_off + in_doubt))

    # Limits are judged every few seconds

    def _smooth(self) -> None:
        """Several steps in a row take far less time than each on its own, which finds the processor's caches cold."""
        steps = self._unsmoothed
        self._unsmoothed = []
        for figures, seconds in steps:
            self._smoother.add([quantity.measure(figures) for quantity in self._quantities], seconds)

    def _judge_all(self, *, may_clear: bool) -> None:
        means = self._smoother.means()
        for quantity, part in zip(self._quantities, self._parts, strict=True):
            by_subject = {}
            for subject, places in quantity.subjects.items():
                live = places[means.is_live[part][places]]
                by_subject[subject] = _Smoothed(live, means.value[part][live], means.sd[part][live])
            for limit in quantity.limits:
                for subject, smoothed in by_subject.items():
                    self._judge(quantity, limit, subject, smoothed, may_clear=may_clear)

    def _judge(self, quantity: _Quantity, limit: _Limit, subject: str, smoothed: _Smoothed, *, may_clear: bool) -> None:
        # How far past the limit the estimate is, and the edge of its band. With no live place, nothing is past it.
        scales = quantity.scales[smoothed.places]
        excess = limit.sign * (smoothed.value / scales - limit.value)
        band_excess = excess + BAND * smoothed.sd / scales
        furthest = float(band_excess.max(initial=-math.inf))
        if furthest > 0 and excess.max() > 0:
            describe = partial(_describe_excess, quantity, limit, smoothed, excess, "likely")
            news = ["likely"]
        else:
            describe = partial(_describe_excess, quantity, limit, smoothed, band_excess, "possible")
            news = []
        good = may_clear and furthest < -limit.hysteresis
        self._board.observe((limit.kind, subject), describe, bad=furthest > 0, good=good, hold=self._hold, news=news)


def _doubts_ct_ratio(quality: Quality) -> bool:
    """A transformer's current that is scaled down for being too high might yet be real, so what it has raised stays."""
    return any(reason == Reason.CT_RATIO and "/" not in channel for channel, reason in quality.rejected.items())


def _describe_excess(
    quantity: _Quantity, limit: _Limit, smoothed: _Smoothed, excess: Reals, certainty: Literal["likely", "possible"]
) -> Detail:
    worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
    places = smoothed.places[worst_first].tolist()
    name, phase = quantity.places[places[0]]
    value = float(smoothed.value[worst_first[0]])
    band = BAND * float(smoothed.sd[worst_first[0]])
    against = round(limit.value * float(quantity.scales[places[0]]), 2)

    message = f"{limit.kind} is {certainty} at {quantity.prefix}{name}"
    if phase:
        message += f" phase {phase}"
    message += f": {value:.1f} ± {band:.1f}{quantity.unit} against {against:g}{quantity.unit}"
    if len(places) > 1:
        message += f", and at {len(places) - 1} more"
    return Detail(message, name, phase, round(value, 2), against, certainty, quantity.customers(places))
