"""Alarms about the network. Each outgoing feeder has one alarm of a kind, which names its worst place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Literal

import numpy as np

from agent.arrays import Indices, Reals
from agent.estimation.result import BAND
from agent.files.rules import Rule
from agent.measurements.signals import Signal
from agent.monitoring.alarms import Board, Detail, Key
from agent.monitoring.figures import Figures, Points
from agent.network.supply import wires_of
from agent.quality import Flag, Reason

JUDGE_EVERY = 5.0  # seconds


def _live_voltage(figures: Figures) -> tuple[Reals, Reals]:
    return np.where(figures.voltage > 0, figures.voltage, np.nan), figures.voltage_sd


def _live_unbalance(figures: Figures) -> tuple[Reals, Reals]:
    return np.where(figures.three_phase_live, figures.unbalance, np.nan), figures.unbalance_sd


@dataclass(frozen=True)
class _Limit:
    kind: str
    limit: float
    sign: int  # 1 for a ceiling, -1 for a floor
    hysteresis: float
    unit: str
    groups: dict[str, Indices]
    places: Sequence[tuple[str, int | None]]
    measure: Callable[[Figures], tuple[Reals, Reals]]  # values and standard deviations; NaN where it is dead
    customers: Callable[[list[int]], list[str]]  # those whom some of the places concern
    scales: Reals | None = None  # by place: how much higher its limit is, as between two phases

    @property
    def where(self) -> str:
        return "" if self.kind.endswith("overload") else "bus "


class NetworkWatch:
    """Values are smoothed over the hold time. An alarm is possible when the band crosses a limit, and likely when the
    estimate does. It clears when the whole band is back inside by the hysteresis."""

    def __init__(self, points: Points, rule: Rule, board: Board, hold: float, hysteresis: float) -> None:
        """`hysteresis` is in percent of nominal voltage; loading and unbalance have 5% and 10% of their limits."""
        self._board = board
        self._hold = hold
        self._points = points
        feeder = points.feeder
        customers = points.customers

        def at(places: Sequence[tuple[str, int | None]]) -> Callable[[list[int]], list[str]]:
            return lambda chosen: customers.at(places[k] for k in chosen)

        def through(places: Sequence[tuple[int, int]]) -> Callable[[list[int]], list[str]]:
            return lambda chosen: customers.fed_through(places[k] for k in chosen)

        def by_feeder(buses: Sequence[int]) -> dict[str, Indices]:
            heads = feeder.outgoing[list(buses)]
            if heads.any():  # the busbar goes with the first feeder, so that one event makes one alarm
                heads = np.where(heads == 0, heads[heads > 0][0], heads)
            return {feeder.branch_names[bus] or "busbar": np.flatnonzero(heads == bus) for bus in set(heads.tolist())}

        volts = hysteresis / 100 * rule.nominal_voltage
        groups = by_feeder([feeder.bus_index[point.bus.lower()] for point in points.names])
        places: Sequence[tuple[str, int | None]] = points.names
        scales = feeder.supply.scales(point.phase for point in points.names)
        self._limits = [
            _Limit(kind, limit, sign, volts, " V", groups, places, _live_voltage, at(places), scales)
            for kind, limit, sign in (("overvoltage", rule.over, 1), ("undervoltage", rule.under, -1))
        ]
        most = rule.unbalance_percent
        places = [(bus, None) for bus in points.three_phase_buses]
        groups = by_feeder([feeder.bus_index[bus.lower()] for bus in points.three_phase_buses])
        self._limits.append(_Limit("unbalance", most, 1, most / 10, "%", groups, places, _live_unbalance, at(places)))
        fed = np.array([feeder.line_bus[branch.line.lower()] for branch in points.branches], np.intp)
        rated = np.flatnonzero(np.isfinite(feeder.ampacity[fed]))
        percent = 100 / feeder.ampacity[fed[rated]]
        places = [points.branches[k] for k in rated]

        def loading(figures: Figures) -> tuple[Reals, Reals]:
            return figures.current[rated] * percent, figures.current_sd[rated] * percent

        groups = by_feeder(fed[rated].tolist())
        beyond = through([(fed[k], points.branches[k].phase) for k in rated])
        self._limits.append(_Limit("line-overload", 100, 1, 5, "%", groups, places, loading, beyond))
        if kva := feeder.transformer_kva:
            places = [("transformer", phase) for phase in feeder.supply.phases]

            def load(figures: Figures) -> tuple[Reals, Reals]:
                return 100 * figures.kva / (kva / len(figures.kva)), np.zeros_like(figures.kva)

            groups = {"transformer": np.arange(len(places))}
            beyond = through([(0, phase) for phase in feeder.supply.phases])
            self._limits.append(_Limit("transformer-overload", 100, 1, 5, "%", groups, places, load, beyond))
        self._sums = [np.zeros((2, len(limit.places))) for limit in self._limits]
        self._weights = [np.zeros(len(limit.places)) for limit in self._limits]
        self._unjudged = math.inf
        self._may_clear = True
        self._sensors: dict[str, list[Signal]] = {}
        for signal in points.voltage_signals:
            self._sensors.setdefault(signal.place.name, []).append(signal)
        self._feeder_of = {
            s.bus: feeder.branch_names[feeder.outgoing[feeder.bus_index[s.bus.lower()]]] for s in points.voltage_signals
        }

    def keys(self) -> set[Key]:
        """Of every alarm that it can raise."""
        limits = {(limit.kind, subject) for limit in self._limits for subject in limit.groups}
        return {("phase-loss", "busbar"), *(("supply-loss", name) for name in self._sensors), *limits}

    def observe(self, figures: Figures, seconds: float) -> None:
        if Flag.ESTIMATOR_FAILED in figures.quality.flags:
            return  # not even the busbar is known
        dead = figures.dead_phases
        self._board.observe(
            ("phase-loss", "busbar"),
            bool(dead),
            partial(self._no_phase, dead),
            (0, min(self._hold, 30)),
            news=[str(phase) for phase in dead],
        )
        for name, signals in self._sensors.items():
            gone = [signal for signal in signals if figures.quality.rejected.get(signal.name) == Reason.NO_SUPPLY]
            news = [signal.name for signal in gone]
            self._board.observe(("supply-loss", name), bool(gone), partial(self._no_supply, gone, figures), news=news)
        if figures.quality.state == "stale":
            return  # what is not known neither raises nor clears an alarm
        # A current that is left out for being too high might yet be real, so what it has raised stays.
        self._may_clear = Reason.CT_RATIO not in (
            why for name, why in figures.quality.rejected.items() if "/" not in name
        )
        kept = math.exp(-seconds / max(self._hold, 1e-3))
        for limit, sums, weights in zip(self._limits, self._sums, self._weights, strict=True):
            measured = np.array(limit.measure(figures))
            live = ~np.isnan(measured[0])
            weights[:] = (kept * weights + 1) * live
            sums[:] = np.where(live, kept * sums + measured, 0)
        self._unjudged += seconds
        if self._unjudged >= min(JUDGE_EVERY, self._hold):
            self._unjudged = 0
            for limit, sums, weights in zip(self._limits, self._sums, self._weights, strict=True):
                for subject, everywhere in limit.groups.items():
                    members = everywhere[weights[everywhere] > 0]
                    self._judge(limit, subject, members, sums[:, members] / weights[members])

    def _no_phase(self, dead: Sequence[int]) -> Detail:
        message = f"no voltage on phase {', '.join(map(str, dead))} at the busbar"
        names = self._points.customers.at(point for point in self._points.names if wires_of([point.phase]) & {*dead})
        return Detail(message, phase=dead[0], customers=names)

    def _no_supply(self, gone: Sequence[Signal], figures: Figures) -> Detail:
        first = gone[0]
        phases = ", ".join(str(signal.phase) for signal in gone)
        message = (
            f"no supply at bus {first.bus} on phase {phases}, by sensor {first.place.name}, while the busbar is live. "
            f"Check the fuses and cables from line {self._feeder_of[first.bus] or 'busbar'} to that bus, and the sensor"
        )
        points = self._points
        dead = compress(self._points.names, figures.voltage == 0)
        names = points.customers.at(point for point in dead if points.feeder.feeds(first.bus, point.bus))
        return Detail(message, first.bus, first.phase, customers=names)

    def _judge(self, limit: _Limit, subject: str, members: Indices, smoothed: Reals) -> None:
        """`members` are the live places. With none, there is nothing to be over a limit."""
        scales = np.ones(len(members)) if limit.scales is None else limit.scales[members]
        excess = limit.sign * (smoothed[0] / scales - limit.limit)
        reach = excess + BAND * smoothed[1] / scales
        likely = bool((excess > 0).any())
        furthest = float(reach.max(initial=-math.inf))

        def describe() -> Detail:
            by = excess if likely else reach
            worst, *others = np.argsort(-by, kind="stable")[: (by > 0).sum()].tolist()
            (place, phase) = limit.places[members[worst]]
            (value, sd) = smoothed[:, worst].tolist()
            certainty: Literal["likely", "possible"] = "likely" if likely else "possible"
            against = round(limit.limit * float(scales[worst]), 2)
            names = limit.customers(members[[worst, *others]].tolist())
            message = (
                f"{limit.kind} is {certainty} at {limit.where}{place}{f' phase {phase}' if phase else ''}: "
                f"{value:.1f} ± {BAND * sd:.1f}{limit.unit} against {against:g}{limit.unit}"
                + (f", and at {len(others)} more" if others else "")
            )
            return Detail(message, place, phase, round(value, 2), against, certainty, names)

        good = furthest < -limit.hysteresis and self._may_clear
        news = ["likely"] * likely
        self._board.observe((limit.kind, subject), furthest > 0, describe, (self._hold, self._hold), good, news)
