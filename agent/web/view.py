"""The page's data. The gateway's thread only hands over references; the page's own threads do the work."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from agent.moments import iso
from agent.monitoring.records import TEN_MINUTES, Period
from agent.service.gateway import Gateway

Truth = Callable[[], dict[tuple[str, int], float]]
RECENT_PERIODS = 60


class DayMemory:
    """Lowest, mean and highest voltage at each watched point: the latest periods, and ten-minute cells for a day."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, np.ndarray]] = deque(maxlen=RECENT_PERIODS)
        self._cells: deque[tuple[float, np.ndarray]] = deque(maxlen=144)
        self._merged = 0

    def add(self, start: float, ranges: np.ndarray) -> None:
        ranges = ranges.astype(np.float32)
        if self._recent and start < self._recent[-1][0]:  # the clock went back
            self._recent.clear()
            self._cells.clear()
        self._recent.append((start, ranges))
        cell = start // TEN_MINUTES * TEN_MINUTES
        if self._cells and self._cells[-1][0] == cell:
            self._merged += 1
            lowest, mean, highest = self._cells[-1][1]
            mean = mean + (ranges[1] - mean) / self._merged
            self._cells[-1] = cell, np.array([np.minimum(lowest, ranges[0]), mean, np.maximum(highest, ranges[2])])
        else:
            self._merged = 1
            self._cells.append((cell, ranges))

    def add_period(self, period: Period) -> None:
        if not period.stale:
            self.add(period.start, np.array([period.lowest, period.total / period.count, period.highest]))

    def series(self, point: int, since: float) -> list[list[float]]:
        recent = list(self._recent)
        older = [cell for cell in list(self._cells) if cell[0] + TEN_MINUTES <= recent[0][0]] if recent else []
        return [
            [round(t, 3), *(round(v, 2) for v in ranges[:, point].tolist())]
            for t, ranges in older + recent
            if t >= since
        ]


class View:
    def __init__(self, gateway: Gateway, truth: Truth | None) -> None:
        self.gateway, self._truth, self._day = gateway, truth, DayMemory()
        self._recall_day()
        gateway.on_period = self._day.add_period

    def _recall_day(self) -> None:
        gateway = self.gateway
        now = gateway.clock.wall()
        for record in gateway.recent_records(math.ceil(86_400 / max(gateway.site.mqtt.report_interval, 30))):
            same_points = [(point.bus, point.phase) for point in record.voltages] == gateway.points.names
            if same_points and record.valid_seconds and 0 <= now - record.start.timestamp() <= 86_400:
                ranges = [(point.lowest, point.mean, point.highest) for point in record.voltages]
                self._day.add(record.start.timestamp(), np.array(ranges).T)

    def feeder(self) -> dict[str, Any]:
        gateway = self.gateway
        feeder, areas, rule = gateway.estimator.feeder, gateway.estimator.areas, gateway.rule
        customers: list[list[str]] = [[] for _ in feeder.buses]
        for customer in feeder.customers:
            customers[feeder.bus_index[customer.bus.lower()]].append(customer.name)
        rows = zip(feeder.buses, feeder.tree.parent.tolist(), feeder.distance.round(1).tolist(), customers, strict=True)
        return {
            "version": 1,
            "site": gateway.site.site,
            "interval": gateway.site.interval,
            "limits": {"title": rule.title, "under": rule.under, "over": rule.over, "nominal": rule.nominal_voltage},
            "transformer_kva": feeder.transformer_kva,
            "buses": [dict(zip(("name", "parent", "distance", "customers"), row, strict=True)) for row in rows],
            "areas": [{"name": placed.area.name, "bus": placed.root} for placed in areas[1:]],
            "sensors": [{"name": n, "bus": b} for n, b in {s.place.name: s.bus for s in areas[0].signals}.items()],
            "points": [
                {"bus": int(b), "phase": p} for b, (_, p) in zip(gateway.points.bus, gateway.points.names, strict=True)
            ],
        }

    def state(self) -> dict[str, Any]:
        gateway, latest = self.gateway, self.gateway.latest
        state: dict[str, Any] = {
            "version": 1,
            "started": gateway.started,
            "health": gateway.health().model_dump(mode="json"),
        }
        if latest:
            state |= {
                "time": iso(latest.time),
                "voltage": latest.voltage.round(2).tolist(),
                "voltage_sd": latest.voltage_sd.round(3).tolist(),
                "kw": round(latest.kw, 1),
                "kva": round(float(latest.kva.sum()), 1),
                "unbalance_percent": round(float(latest.unbalance.max()), 2),
            }
            if self._truth and (truth := self._truth()):
                state["truth"] = [round(truth[point], 2) for point in gateway.points.names]
        return state

    def day(self, bus: str) -> dict[str, Any] | None:
        since = self.gateway.clock.wall() - 86_400
        points = enumerate(self.gateway.points.names)
        phases = {str(phase): self._day.series(k, since) for k, (name, phase) in points if name == bus}
        about = {"version": 1, "bus": bus, "period": self.gateway.site.mqtt.report_interval}
        return about | {"columns": ["time", "lowest", "mean", "highest"], "phases": phases} if phases else None
