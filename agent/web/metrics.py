"""Prometheus metrics."""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.monitoring.snapshot import Snapshot

Samples = Iterable[tuple[Sequence[object], float]]


def family(name: str, text: str, labels: Sequence[str], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    found = kind(f"feederlens_{name}", text, labels=labels)
    for values, number in samples:
        found.add_metric([str(value) for value in values], number)
    return found


def single(name: str, text: str, number: float) -> Metric:
    return family(name, text, (), [((), number)])


class _Collector(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


def as_text(metrics: Iterable[Metric]) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Collector(metrics))
    return generate_latest(registry)


def of_gateway(snapshot: Snapshot) -> Iterator[Metric]:
    health = snapshot.health
    latest = snapshot.latest
    site = snapshot.site
    stale = health.quality is None or health.quality.state == "stale"
    yield single("healthy", "1 if estimates are live and every part works", health.ok)
    yield single("estimate_stale", "1 if there is no live estimate", stale)
    yield single("estimate_age_seconds", "Time since the last step", snapshot.estimate_age)
    yield single("steps_total", "Steps since the start", snapshot.steps)
    yield single("outbox_records", "Records not yet acknowledged", health.outbox)
    yield single("outbox_dropped_total", "Records lost past the outbox's cap", health.outbox_dropped)
    yield single("database_bytes", "Space in use in the database", health.database_bytes)
    parts = (([name], part.ok) for name, part in health.parts.items())
    yield family("part_ok", "1 if the part works", ["part"], parts)
    dropped = (([reason], count) for reason, count in health.dropped_messages.items())
    yield family("messages_dropped_total", "Inbound messages refused", ["reason"], dropped)
    raised = (([alarm.kind, alarm.subject], 1) for alarm in health.alarms)
    yield family("alarm", "1 while raised", ["kind", "subject"], raised)
    offsets = (([name], offset.volts) for name, offset in health.offsets.items())
    yield family("sensor_offset_volts", "Learned offset against the transformer's meter", ["sensor"], offsets)
    if latest and not stale:  # a series that stops is plainer than one that freezes
        for name, text, values in (
            ("voltage_volts", "Estimated voltage to neutral, or between two phases", latest.voltage),
            ("voltage_sd_volts", "Its standard deviation", latest.voltage_sd),
        ):
            yield family(name, text, ["bus", "phase"], zip(site.points, values.tolist(), strict=True))
        branches = zip(site.branches, latest.current.tolist(), strict=True)
        yield family("line_current_amperes", "Estimated current", ["line", "phase"], branches)
        yield single("transformer_watts", "Active power; negative for export", 1000 * latest.kw)
        yield single("transformer_voltamperes", "Apparent power", 1000 * float(latest.kva.sum()))
        yield single("unbalance_percent", "Negative over positive sequence at the worst bus", latest.worst_unbalance)
