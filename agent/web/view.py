"""The JSON of the gateway's routes."""

import math
from collections.abc import Sequence

from agent.loads.history import HOUR
from agent.moments import iso
from agent.monitoring.advice import advise
from agent.monitoring.snapshot import Bus, SiteMap, Snapshot
from agent.monitoring.trend import Span
from agent.network.supply import EVERY_PHASE
from agent.web import shown
from agent.web.shown import as_json, number


def feeder(site: SiteMap) -> bytes:
    rule = site.rule
    supply = site.supply
    bus_number = {bus.name: k for k, bus in enumerate(site.buses)}
    fed_by = {bus.line: k for k, bus in enumerate(site.buses)}
    point_number: dict[tuple[str, int], int] = {point: k for k, point in enumerate(site.points)}
    names: dict[str, list[str]] = {bus.name: [] for bus in site.buses}
    for customer in site.customers:
        names[customer.bus].append(customer.name)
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
            "calibrated_on": site.calibrated_on and [*map(iso, site.calibrated_on)],
            "buses": [_bus(bus, names[bus.name]) for bus in site.buses],
            "customers": [
                {"name": c.name, "bus": bus_number[c.bus], "points": [point_number[c.bus, p] for p in c.phases]}
                for c in site.customers
            ],
            "areas": [{"name": name, "bus": bus_number[name]} for name in site.subareas],
            "sensors": [{"name": name, "bus": bus_number[bus]} for name, bus in site.sensors.items()],
            "points": [{"bus": bus_number[point.bus], "phase": point.phase} for point in site.points],
            "branches": [{"bus": fed_by[branch.line], "phase": branch.phase} for branch in site.branches],
            "conductors": len(supply.phases),
            "scales": dict(zip(map(str, EVERY_PHASE), supply.scales(EVERY_PHASE).round(6).tolist(), strict=True)),
            "ties": site.ties,
        }
    )


def _bus(bus: Bus, customers: list[str]) -> dict[str, object]:
    found = {"name": bus.name, "parent": bus.parent, "distance": round(bus.distance, 1), "customers": customers}
    found |= {"line": bus.line, "ampacity": number(bus.ampacity, 1)}
    if bus.position:
        found |= {"x": bus.position[0], "y": bus.position[1], "bends": [] if bus.bends is None else bus.bends.tolist()}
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
        "sensors": [
            pair._asdict()
            | {"taken": iso(pair.taken), "age": round(snapshot.time - pair.taken)}
            | {"reading": number(pair.reading, 2), "estimate": number(pair.estimate, 2), "sd": number(pair.sd, 3)}
            for pair in snapshot.sensors
        ],
    }
    if scored := snapshot.validation:
        is_current = (scored.network, scored.method) == (site.network_digest, site.method)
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


def day(snapshot: Snapshot, bus: str) -> bytes | None:
    return _voltages(snapshot.site, bus, snapshot.trend.day(snapshot.time), snapshot.site.report_interval)


def week(snapshot: Snapshot, bus: str) -> bytes | None:
    return _voltages(snapshot.site, bus, snapshot.trend.week(snapshot.time), HOUR)


def _voltages(site: SiteMap, bus: str, spans: Sequence[Span], period: float) -> bytes | None:
    """None for a bus that is not watched."""
    phases = {
        str(point.phase): [
            [round(s.start, 3), *(number(each[k], 2) or 0.0 for each in (s.lowest, s.mean, s.highest, s.sd, s.off))]
            for s in spans
            if s.off[k] or not math.isnan(s.mean[k])
        ]
        for k, point in enumerate(site.points)
        if point.bus == bus
    }
    about = {"version": 1, "bus": bus, "period": period, "columns": ["time", "lowest", "mean", "highest", "sd", "off"]}
    return as_json(about | {"phases": phases}) if phases else None


def loading(snapshot: Snapshot) -> bytes:
    def by_phase(spans: Sequence[Span], period: float) -> dict[str, object]:
        phases = {
            str(phase): [
                [round(s.start, 3), number(s.amperes[k], 1), number(s.peak_amperes[k], 1)]
                for s in spans
                if not math.isnan(s.amperes[k])
            ]
            for k, phase in enumerate(snapshot.site.supply.phases)
        }
        return {"period": period, "phases": phases}

    trend = snapshot.trend
    now = snapshot.time
    spans = {"day": by_phase(trend.day(now), snapshot.site.report_interval), "week": by_phase(trend.week(now), HOUR)}
    return as_json({"version": 1, "columns": ["time", "mean", "peak"], **spans})


def alarms(snapshot: Snapshot) -> bytes:
    return as_json({"version": 1, "alarms": shown.alarms(snapshot.health.alarms, snapshot.episodes, snapshot.time)})
