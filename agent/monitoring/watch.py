"""Alarms about the network. Each outgoing feeder has one alarm of a kind, which names its worst place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from agent.arrays import Indices, Reals
from agent.files.rules import Rule
from agent.monitoring.board import Board, Detail
from agent.monitoring.figures import Figures, Points

BAND = 1.96
JUDGE_EVERY = 5.0  # seconds


@dataclass(frozen=True)
class _Limit:
    kind: str
    limit: float
    sign: int  # 1 for a ceiling, -1 for a floor
    hysteresis: float
    unit: str
    groups: dict[str, Indices]
    places: Sequence[tuple[str, int | None]]
    measure: Callable[[Figures], tuple[Reals, Reals]]

    @property
    def where(self) -> str:
        return "" if self.kind.endswith("overload") else "bus "


class NetworkWatch:
    """Values are smoothed over the hold time. An alarm is possible when the band crosses a limit, and likely when the
    estimate does. It clears when the whole band is back inside by the hysteresis."""

    def __init__(self, points: Points, rule: Rule, board: Board, hold: float, hysteresis: float) -> None:
        """`hysteresis` is in percent of nominal voltage; loading and unbalance have 5% and 10% of their limits."""
        self._board, self._hold = board, hold
        feeder = points.feeder

        def by_feeder(buses: Sequence[int]) -> dict[str, Indices]:
            heads = feeder.outgoing[list(buses)]
            if heads.any():  # the busbar goes with the first feeder, so that one event makes one alarm
                heads = np.where(heads == 0, heads[heads > 0][0], heads)
            return {feeder.branch_names[bus] or "busbar": np.flatnonzero(heads == bus) for bus in set(heads.tolist())}

        volts = hysteresis / 100 * rule.nominal_voltage
        groups = by_feeder([feeder.bus_index[point.bus.lower()] for point in points.names])
        places: Sequence[tuple[str, int | None]] = points.names
        self._limits = [
            _Limit(kind, limit, sign, volts, " V", groups, places, lambda f: (f.voltage, f.voltage_sd))
            for kind, limit, sign in (("overvoltage", rule.over, 1), ("undervoltage", rule.under, -1))
        ]
        most, places = rule.unbalance_percent, [(bus, None) for bus in points.three_phase_buses]
        groups = by_feeder([feeder.bus_index[bus.lower()] for bus in points.three_phase_buses])
        self._limits.append(
            _Limit("unbalance", most, 1, most / 10, "%", groups, places, lambda f: (f.unbalance, f.unbalance_sd))
        )
        fed = np.array([feeder.line_bus[branch.line.lower()] for branch in points.branches], np.intp)
        rated = np.flatnonzero(np.isfinite(feeder.ampacity[fed]))
        percent, places = 100 / feeder.ampacity[fed[rated]], [points.branches[k] for k in rated]

        def loading(figures: Figures) -> tuple[Reals, Reals]:
            return figures.current[rated] * percent, figures.current_sd[rated] * percent

        self._limits.append(_Limit("line-overload", 100, 1, 5, "%", by_feeder(fed[rated].tolist()), places, loading))
        if kva := feeder.transformer_kva:
            places, groups = [("transformer", k) for k in (1, 2, 3)], {"transformer": np.arange(3)}
            self._limits.append(
                _Limit(
                    "transformer-overload", 100, 1, 5, "%", groups, places, lambda f: (f.kva * 300 / kva, np.zeros(3))
                )
            )
        self._sums = [np.zeros((2, len(limit.places))) for limit in self._limits]
        self._weight, self._unjudged = 0.0, math.inf

    def observe(self, figures: Figures, seconds: float) -> None:
        dead = figures.dead_phases
        self._board.observe(
            ("phase-loss", "busbar"),
            bool(dead),
            lambda: Detail(f"no voltage on phase {', '.join(map(str, dead))} at the busbar", phase=dead[0]),
            (0, min(self._hold, 30)),
            news=[str(phase) for phase in dead],
        )
        if dead or figures.quality.state == "stale":
            return  # what is not known neither raises nor clears an alarm
        kept = math.exp(-seconds / max(self._hold, 1e-3))
        self._weight = kept * self._weight + 1
        for limit, sums in zip(self._limits, self._sums, strict=True):
            sums *= kept
            sums += limit.measure(figures)
        self._unjudged += seconds
        if self._unjudged >= min(JUDGE_EVERY, self._hold):
            self._unjudged = 0
            for limit, sums in zip(self._limits, self._sums, strict=True):
                for subject, members in limit.groups.items():
                    self._judge(limit, subject, members, sums[:, members] / self._weight)

    def _judge(self, limit: _Limit, subject: str, members: Indices, smoothed: Reals) -> None:
        excess = limit.sign * (smoothed[0] - limit.limit)
        reach = excess + BAND * smoothed[1]
        likely, furthest = bool(excess.max() > 0), float(reach.max())

        def describe() -> Detail:
            worst = int((excess if likely else reach).argmax())
            (place, phase), (value, sd) = limit.places[members[worst]], smoothed[:, worst].tolist()
            certainty: Literal["likely", "possible"] = "likely" if likely else "possible"
            others = int(((excess if likely else reach) > 0).sum()) - 1
            message = (
                f"{limit.kind} is {certainty} at {limit.where}{place}{f' phase {phase}' if phase else ''}: "
                f"{value:.1f} ± {BAND * sd:.1f}{limit.unit} against {limit.limit:g}{limit.unit}"
                + (f", and at {others} more" if others else "")
            )
            return Detail(message, place, phase, round(value, 2), limit.limit, certainty)

        good, news = furthest < -limit.hysteresis, ["likely"] * likely
        self._board.observe((limit.kind, subject), furthest > 0, describe, (self._hold, self._hold), good, news)
