"""Prometheus metrics."""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.monitoring.snapshot import Snapshot

Samples = Iterable[tuple[Sequence[object], float]]


def _family(name: str, text: str, labels: Sequence[str], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"feederlens_{name}", text, labels=labels)
    for values, number in samples:
        family.add_metric([str(value) for value in values], number)
    return family


def _single(name: str, text: str, number: float) -> Metric:
    return _family(name, text, (), [((), number)])


class _Collector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        snapshot = self._snapshot
        health, latest, site = snapshot.health, snapshot.latest, snapshot.site
        stale = health.quality is None or health.quality.state == "stale"
        yield _single("healthy", "1 if estimates are live and every part works", health.ok)
        yield _single("estimate_stale", "1 if there is no live estimate", stale)
        yield _single("estimate_age_seconds", "Time since the last step", snapshot.estimate_age)
        yield _single("steps_total", "Steps since the start", snapshot.steps)
        yield _single("outbox_records", "Records not yet acknowledged", health.outbox)
        yield _single("outbox_dropped_total", "Records lost past the outbox's cap", health.outbox_dropped)
        yield _single("database_bytes", "Space in use in the database", health.database_bytes)
        yield _family("part_ok", "1 if the part works", ["part"], (([name], p.ok) for name, p in health.parts.items()))
        dropped = (([reason], count) for reason, count in health.dropped_messages.items())
        yield _family("messages_dropped_total", "Inbound messages refused", ["reason"], dropped)
        yield _family("alarm", "1 while raised", ["kind", "subject"], (([a.kind, a.subject], 1) for a in health.alarms))
        offsets = (([name], offset.volts) for name, offset in health.offsets.items())
        yield _family("sensor_offset_volts", "Learned offset against the transformer's meter", ["sensor"], offsets)
        if latest and not stale:  # a series that stops is plainer than one that freezes
            for name, text, values in (
                ("voltage_volts", "Estimated voltage to neutral, or between two phases", latest.voltage),
                ("voltage_sd_volts", "Its standard deviation", latest.voltage_sd),
            ):
                yield _family(name, text, ["bus", "phase"], zip(site.points, values.tolist(), strict=True))
            branches = zip(site.branches, latest.current.tolist(), strict=True)
            yield _family("line_current_amperes", "Estimated current", ["line", "phase"], branches)
            yield _single("transformer_watts", "Active power; negative for export", 1000 * latest.kw)
            yield _single("transformer_voltamperes", "Apparent power", 1000 * float(latest.kva.sum()))
            yield _single(
                "unbalance_percent", "Negative over positive sequence at the worst bus", latest.worst_unbalance
            )


def render(snapshot: Snapshot) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Collector(snapshot))
    return generate_latest(registry)
