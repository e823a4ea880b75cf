"""What the status page is given to show. Nothing in it ever changes, so any thread may read it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple

from agent.estimation.estimator import Estimator
from agent.files.rules import Rule
from agent.messaging.payloads import Health
from agent.monitoring.day import Day
from agent.monitoring.figures import Figures, Points
from agent.network.linear import Branch, Point
from agent.network.supply import Supply


class Bus(NamedTuple):
    name: str
    parent: int
    distance: float  # metres from the busbar
    customers: tuple[str, ...]
    position: tuple[float, float] | None


@dataclass(frozen=True)
class SiteMap:
    """What stays the same while a gateway runs."""

    name: str
    interval: float
    report_interval: float
    started: float
    rule: Rule
    transformer_kva: float | None
    supply: Supply
    buses: tuple[Bus, ...]
    ties: tuple[tuple[int, int], ...]  # where loops close: the two buses are one place
    subareas: tuple[str, ...]  # each has the name of its boundary bus
    sensors: Mapping[str, str]  # the bus of each
    points: tuple[Point, ...]  # of `Figures.voltage`
    branches: tuple[Branch, ...]  # of `Figures.current`


def site_map(
    name: str, estimator: Estimator, points: Points, rule: Rule, report_interval: float, started: float
) -> SiteMap:
    feeder = estimator.feeder
    customers: dict[str, tuple[str, ...]] = dict.fromkeys(feeder.buses, ())
    for customer in feeder.customers:
        customers[customer.bus] += (customer.name,)
    parents, positions = (
        feeder.tree.parent.tolist(),
        (None if isnan(x) else (x, y) for x, y in feeder.coordinates.tolist()),
    )
    return SiteMap(
        name=name,
        interval=estimator.settings.interval,
        report_interval=report_interval,
        started=started,
        rule=rule,
        transformer_kva=feeder.transformer_kva,
        supply=feeder.supply,
        buses=tuple(map(Bus, feeder.buses, parents, feeder.distance.tolist(), customers.values(), positions)),
        ties=tuple(feeder.ties),
        subareas=tuple(area.name for area in estimator.subareas),
        sensors={signal.place.name: signal.bus for signal in estimator.signals},
        points=tuple(points.names),
        branches=tuple(estimator.branches),
    )


@dataclass(frozen=True)
class Snapshot:
    site: SiteMap
    time: float
    taken: float  # on the monotonic clock
    health: Health
    latest: Figures | None
    steps: int
    estimate_age: float
    patience: float  # the age at which an estimate is stale
    day: Day
    truth: Mapping[tuple[str, int], float]

    def at(self, monotonic: float) -> "Snapshot":
        """The same, grown older. If the gateway hangs, its last snapshot turns stale by itself."""
        passed = max(monotonic - self.taken, 0)
        age = self.estimate_age + passed
        health = self.health.model_copy(update={"uptime": round(self.health.uptime + passed, 1)})
        return replace(
            self, time=self.time + passed, taken=monotonic, estimate_age=age, health=aged(health, age, self.patience)
        )


def aged(health: Health, estimate_age: float, patience: float) -> Health:
    """The health when its estimate has that age: stale, if no other has followed in time."""
    if health.quality is None:
        return health
    if estimate_age > patience:
        stale = health.quality.model_copy(update={"state": "stale"})
        health = health.model_copy(update={"ok": False, "flow": None, "quality": stale})
    return health.model_copy(update={"estimate_age": round(estimate_age, 1)})
