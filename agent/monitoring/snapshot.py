"""What the status page is given to show. Nothing in it ever changes, so any thread may read it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple

from agent.arrays import Reals
from agent.estimation.estimator import Estimator
from agent.files.rules import Rule
from agent.messaging.payloads import Health
from agent.monitoring.agreement import Comparison
from agent.monitoring.alarms import Episode
from agent.monitoring.faults import aged
from agent.monitoring.figures import Figures, Points
from agent.monitoring.trend import Trend
from agent.network.feeder import Feeder
from agent.network.linear import Branch, Point
from agent.network.model import Customer
from agent.network.supply import Supply
from agent.storage.state import SavedValidation


class Bus(NamedTuple):
    name: str
    parent: int
    distance: float  # metres from the busbar
    position: tuple[float, float] | None
    bends: Reals | None  # the corners of its cable, from here up
    line: str  # that feeds it
    ampacity: float  # NaN where unknown


@dataclass(frozen=True)
class SiteMap:
    """What stays the same while a gateway runs."""

    name: str
    interval: float
    report_interval: float
    started: float
    rule: Rule
    method: str
    records: str  # whether the network is exact, unverified or calibrated
    calibrated_on: tuple[float, float] | None
    network_digest: str
    transformer_kva: float | None
    supply: Supply
    buses: tuple[Bus, ...]
    customers: tuple[Customer, ...]
    ties: tuple[tuple[int, int], ...]  # where loops close: the two buses are one place
    subareas: tuple[str, ...]  # each has the name of its boundary bus
    sensors: Mapping[str, str]  # the bus of each
    points: tuple[Point, ...]  # of `Figures.voltage`
    branches: tuple[Branch, ...]  # of `Figures.current`


def _buses(feeder: Feeder) -> Iterator[Bus]:
    for k, name in enumerate(feeder.buses):
        x, y = feeder.coordinates[k].tolist()
        yield Bus(
            name=name,
            parent=int(feeder.tree.parent[k]),
            distance=float(feeder.distance[k]),
            position=None if isnan(x) else (x, y),
            bends=feeder.bends.get(k),
            line=feeder.branch_names[k],
            ampacity=float(feeder.ampacity[k]),
        )


def site_map(
    name: str, estimator: Estimator, points: Points, rule: Rule, report_interval: float, started: float
) -> SiteMap:
    feeder = estimator.feeder
    return SiteMap(
        name=name,
        interval=estimator.settings.interval,
        report_interval=report_interval,
        started=started,
        rule=rule,
        method=estimator.settings.method,
        records=estimator.records,
        calibrated_on=estimator.calibrated_on,
        network_digest=estimator.network_digest,
        transformer_kva=feeder.transformer_kva,
        supply=feeder.supply,
        buses=tuple(_buses(feeder)),
        customers=tuple(feeder.customers),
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
    trend: Trend
    episodes: tuple[Episode, ...]
    sensors: tuple[Comparison, ...]
    validation: SavedValidation | None
    truth: Mapping[tuple[str, int], float]

    def at(self, monotonic: float) -> "Snapshot":
        """The same, grown older. If the gateway hangs, its last snapshot turns stale by itself."""
        passed = max(monotonic - self.taken, 0)
        age = self.estimate_age + passed
        health = self.health.model_copy(update={"uptime": round(self.health.uptime + passed, 1)})
        return replace(
            self, time=self.time + passed, taken=monotonic, estimate_age=age, health=aged(health, age, self.patience)
        )
