"""The JSON of the gateway's routes. The fleet's page writes its JSON and its alarms in the same way."""

import json
import math
from collections.abc import Sequence
from datetime import datetime
from typing import SupportsFloat

from agent.loads.history import HOUR
from agent.messaging.payloads import ActiveAlarm, Condition
from agent.moments import iso
from agent.monitoring.advice import advise
from agent.monitoring.alarms import Episode
from agent.monitoring.snapshot import Bus, SiteMap, Snapshot
from agent.monitoring.trend import WEEK, Span
from agent.network.supply import EVERY_PHASE
from agent.quality import AlarmKind

MOST_NAMED = 20  # customers of one alarm


def as_json(data: object) -> bytes:
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c").encode()


def json_number(value: SupportsFloat, digits: int) -> float | None:
    """JSON has no NaN."""
    return round(float(value), digits) if math.isfinite(value) else None


def feeder(site: SiteMap) -> bytes:
    rule = site.rule
    supply = site.supply
    bus_number = {bus.name: k for k, bus in enumerate(site.buses)}
    fed_by = {bus.line: k for k, bus in enumerate(site.buses)}
    point_number: dict[tuple[str, int], int] = {point: k for k, point in enumerate(site.points)}
    names: dict[str, list[str]] = {bus.name: [] for bus in site.buses}
    customers = []
    for customer in site.customers:
        names[customer.bus].append(customer.name)
        points = [point_number[customer.bus, phase] for phase in customer.phases]
        customers.append({"name": customer.name, "bus": bus_number[customer.bus], "points": points})
    scales = supply.scales(EVERY_PHASE).round(6).tolist()
    kva = site.transformer_kva
    return as_json(
        {
            "version": 1,
            "site": site.name,
            "interval": site.interval,
            "limits": {"title": rule.title, "under": rule.under, "over": rule.over, "nominal": rule.nominal_voltage},
            "transformer_kva": kva,
            "transformer_amperes": supply.rated_amperes(kva),
            "records": site.records,
            "calibrated_on": [iso(time) for time in site.calibrated_on] if site.calibrated_on else None,
            "buses": [_bus(bus, names[bus.name]) for bus in site.buses],
            "customers": customers,
            "areas": [{"name": name, "bus": bus_number[name]} for name in site.subareas],
            "sensors": [{"name": name, "bus": bus_number[bus]} for name, bus in site.sensors.items()],
            "points": [{"bus": bus_number[point.bus], "phase": point.phase} for point in site.points],
            "branches": [{"bus": fed_by[branch.line], "phase": branch.phase} for branch in site.branches],
            "conductors": len(supply.phases),
            "scales": {str(phase): scale for phase, scale in zip(EVERY_PHASE, scales, strict=True)},
            "ties": site.ties,
        }
    )


def _bus(bus: Bus, customers: list[str]) -> dict[str, object]:
    found: dict[str, object] = {
        "name": bus.name,
        "parent": bus.parent,
        "distance": round(bus.distance, 1),
        "customers": customers,
        "line": bus.line,
        "ampacity": json_number(bus.ampacity, 1),
    }
    if bus.position:
        found["x"] = bus.position[0]
        found["y"] = bus.position[1]
        found["bends"] = [] if bus.bends is None else bus.bends.tolist()
    return found


def health(snapshot: Snapshot) -> bytes:
    return as_json(snapshot.health.model_dump(mode="json"))


def state(snapshot: Snapshot) -> bytes:
    site = snapshot.site
    quality = snapshot.health.quality
    found = {
        "version": 1,
        "started": site.started,
        "health": snapshot.health.model_dump(mode="json"),
        "advice": [advice._asdict() for advice in advise(quality)] if quality else [],
        "sensors": _sensors(snapshot),
    }
    if scored := snapshot.validation:
        is_current = scored.network == site.network_digest and scored.method == site.method
        found["validation"] = scored.model_dump(exclude={"version", "network"}) | {
            "start": iso(scored.start),
            "end": iso(scored.end),
            "is_current": is_current,
        }
    if latest := snapshot.latest:
        found |= {
            "time": iso(latest.time),
            "voltage": latest.voltage.round(2).tolist(),
            "voltage_sd": latest.voltage_sd.round(3).tolist(),
            "current": latest.current.round(1).tolist(),
            "current_sd": latest.current_sd.round(2).tolist(),
            "amperes": latest.amperes.round(1).tolist(),
            "dead_phases": latest.dead_phases,
            "kw": round(latest.kw, 1),
            "kva": round(float(latest.kva.sum()), 1),
            "unbalance_percent": round(latest.worst_unbalance, 2),
        }
        if snapshot.truth:
            found["truth"] = [round(snapshot.truth[point], 2) for point in site.points]
    return as_json(found)


def _sensors(snapshot: Snapshot) -> list[dict[str, object]]:
    """Each sensor's last reading beside the estimate of that moment."""
    entries = []
    for pair in snapshot.sensors:
        rounded = {
            "taken": iso(pair.taken),
            "age": round(snapshot.time - pair.taken),
            "reading": json_number(pair.reading, 2),
            "estimate": json_number(pair.estimate, 2),
            "sd": json_number(pair.sd, 3),
        }
        entries.append(pair._asdict() | rounded)
    return entries


def day(snapshot: Snapshot, bus: str) -> bytes | None:
    return _voltages(snapshot.site, bus, snapshot.trend.day(snapshot.time), snapshot.site.report_interval)


def week(snapshot: Snapshot, bus: str) -> bytes | None:
    return _voltages(snapshot.site, bus, snapshot.trend.week(snapshot.time), HOUR)


def _voltages(site: SiteMap, bus: str, spans: Sequence[Span], period: float) -> bytes | None:
    """None for a bus that is not watched."""
    phases = {str(point.phase): _voltage_rows(spans, k) for k, point in enumerate(site.points) if point.bus == bus}
    if not phases:
        return None
    columns = ["time", "lowest", "mean", "highest", "sd", "off"]
    return as_json({"version": 1, "bus": bus, "period": period, "columns": columns, "phases": phases})


def _voltage_rows(spans: Sequence[Span], point: int) -> list[list[float]]:
    """A span in which the point had no supply at all has zeros for its voltages."""
    rows = []
    for span in spans:
        if span.off[point] or not math.isnan(span.mean[point]):
            columns = (span.lowest, span.mean, span.highest, span.sd, span.off)
            values = [json_number(column[point], 2) or 0.0 for column in columns]
            rows.append([round(span.start, 3), *values])
    return rows


def loading(snapshot: Snapshot) -> bytes:
    site = snapshot.site
    return as_json(
        {
            "version": 1,
            "columns": ["time", "mean", "peak"],
            "day": _currents(site, snapshot.trend.day(snapshot.time), site.report_interval),
            "week": _currents(site, snapshot.trend.week(snapshot.time), HOUR),
        }
    )


def _currents(site: SiteMap, spans: Sequence[Span], period: float) -> dict[str, object]:
    phases = {}
    for k, phase in enumerate(site.supply.phases):
        phases[str(phase)] = [
            [round(span.start, 3), json_number(span.amperes[k], 1), json_number(span.peak_amperes[k], 1)]
            for span in spans
            if not math.isnan(span.amperes[k])
        ]
    return {"period": period, "phases": phases}


def alarms(snapshot: Snapshot) -> bytes:
    return as_json({"version": 1, "alarms": alarm_list(snapshot.health.alarms, snapshot.episodes, snapshot.time)})


def alarm_list(active: Sequence[ActiveAlarm], episodes: Sequence[Episode], now: float) -> list[dict[str, object]]:
    """Those that last, the gravest first. Then those that have ended in the last week, the latest first."""
    entries = [_alarm_entry(alarm, alarm.since, None) for alarm in sorted(active, key=_alarm_rank)]
    for episode in reversed(episodes):
        if episode.until and episode.until.timestamp() >= now - WEEK:
            entries.append(_alarm_entry(*episode))
    return entries


def _alarm_rank(alarm: ActiveAlarm) -> tuple[bool, bool, bool, bool]:
    """A broken neutral comes first, even if it is only possible.

    Otherwise what is likely goes before what is possible. Then losses of supply lead, and then what customers feel.
    """
    is_only_possible = alarm.certainty == "possible"
    is_loss = alarm.kind.endswith("-loss")
    return alarm.kind != AlarmKind.NEUTRAL_BROKEN, is_only_possible, not is_loss, not alarm.customers


def _alarm_entry(condition: Condition, since: datetime | None, until: datetime | None) -> dict[str, object]:
    return condition.model_dump(include=set(Condition.model_fields)) | {
        "customers": condition.customers[:MOST_NAMED],
        "customer_count": len(condition.customers),
        "since": iso(since.timestamp()) if since else None,
        "until": iso(until.timestamp()) if until else None,
    }
