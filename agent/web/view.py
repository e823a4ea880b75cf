"""The JSON of the page's routes."""

import json

from agent.moments import iso
from agent.monitoring.day import DAY
from agent.monitoring.snapshot import SiteMap, Snapshot
from agent.network.supply import EVERY_PHASE


def _json(data: object) -> bytes:
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c").encode()


def feeder(site: SiteMap) -> bytes:
    rule, number = site.rule, {bus.name: k for k, bus in enumerate(site.buses)}
    return _json(
        {
            "version": 1,
            "site": site.name,
            "interval": site.interval,
            "limits": {"title": rule.title, "under": rule.under, "over": rule.over, "nominal": rule.nominal_voltage},
            "transformer_kva": site.transformer_kva,
            "buses": [
                {"name": bus.name, "parent": bus.parent, "distance": round(bus.distance, 1), "customers": bus.customers}
                | ({"x": bus.position[0], "y": bus.position[1]} if bus.position else {})
                for bus in site.buses
            ],
            "areas": [{"name": name, "bus": number[name]} for name in site.subareas],
            "sensors": [{"name": name, "bus": number[bus]} for name, bus in site.sensors.items()],
            "points": [{"bus": number[point.bus], "phase": point.phase} for point in site.points],
            "conductors": len(site.supply.phases),
            "scales": dict(zip(map(str, EVERY_PHASE), site.supply.scales(EVERY_PHASE).round(6).tolist(), strict=True)),
            "ties": site.ties,
        }
    )


def health(snapshot: Snapshot) -> bytes:
    return _json(snapshot.health.model_dump(mode="json"))


def state(snapshot: Snapshot) -> bytes:
    found = {"version": 1, "started": snapshot.site.started, "health": snapshot.health.model_dump(mode="json")}
    if latest := snapshot.latest:
        found |= {
            "time": iso(latest.time),
            "voltage": latest.voltage.round(2).tolist(),
            "voltage_sd": latest.voltage_sd.round(3).tolist(),
            "kw": round(latest.kw, 1),
            "kva": round(float(latest.kva.sum()), 1),
            "unbalance_percent": round(latest.worst_unbalance, 2),
        }
        if snapshot.truth:
            found["truth"] = [round(snapshot.truth[point], 2) for point in snapshot.site.points]
    return _json(found)


def day(snapshot: Snapshot, bus: str) -> bytes | None:
    """None for a bus that is not watched."""
    spans = snapshot.day.spans(since=snapshot.time - DAY)
    phases = {
        str(point.phase): [[round(start, 3), *(round(float(v[k]), 2) for v in volts)] for start, *volts in spans]
        for k, point in enumerate(snapshot.site.points)
        if point.bus == bus
    }
    about = {"version": 1, "bus": bus, "period": snapshot.site.report_interval}
    return _json(about | {"columns": ["time", "lowest", "mean", "highest"], "phases": phases}) if phases else None
