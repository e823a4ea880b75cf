"""Many sites deliver their outboxes through one Mosquitto: python -m benchmarks.fleet

Each site has the gateway's own store, connection and delivery, and sends records of a 55-customer feeder.
"""

import argparse
import contextlib
import json
import multiprocessing
import resource
import tempfile
import time
from multiprocessing.synchronize import Barrier
from pathlib import Path

import psutil

from agent.messaging.broker import Broker
from agent.messaging.connection import Connection
from agent.messaging.payloads import EstimateMessage, QualityField, VoltageRange
from agent.moments import moment
from agent.monitoring.records import roll_up
from agent.service.delivery import Delivery
from agent.simulation.servers import LOOPBACK
from agent.storage.retention import Policy
from agent.storage.store import Store
from benchmarks.cases import print_markdown
from benchmarks.rig import Mosquitto, Subscriber, wait_for

SITES_PER_PROCESS = 100
LONGEST = 300  # seconds


def record(seq: int) -> bytes:
    point = VoltageRange(bus="123", phase=1, lowest=238.123, mean=239.456, highest=240.789, sd=0.321)
    return EstimateMessage(
        time=moment(time.time()),
        seq=seq,
        start=moment(time.time() - 60),
        readings=60,
        valid_seconds=60,
        meter={f"{kind}{phase}": 1234.567 for kind in "vipq" for phase in "123"},
        mean_kva=40,
        peak_kva=50,
        unbalance_percent=0.3,
        voltages=[point] * 58,
        quality=QualityField(state="good"),
    ).encode()


def run_sites(names: list[str], folder: Path, port: int, records: int, together: Barrier) -> None:
    sites = []
    for name in names:
        store = Store(folder / f"{name}.db", Policy(7, 30, 400, 2**30, roll_up), time.monotonic)
        for _ in range(records):
            store.add("estimate", record)
        store.commit()
        connection = Connection(Broker(LOOPBACK, port), f"feederlens-{name}", lambda: None)
        sites.append((store, connection, Delivery(name, store, connection, time.monotonic)))
    wait_for(lambda: all(connection.connected for _, connection, _ in sites), LONGEST)
    together.wait(LONGEST)

    def pump() -> None:
        for _, _, delivery in sites:
            delivery.pump()

    wait_for(lambda: not any(store.backlog for store, *_ in sites), LONGEST, pump)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--records", type=int, default=60, help="per site")
    arguments = parser.parse_args()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    names, total = [f"site-{k}" for k in range(arguments.sites)], arguments.sites * arguments.records
    groups = [names[start : start + SITES_PER_PROCESS] for start in range(0, len(names), SITES_PER_PROCESS)]
    context = multiprocessing.get_context("spawn")
    together = context.Barrier(len(groups) + 1)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(contextlib.closing(Mosquitto(folder)))
        utility = stack.enter_context(contextlib.closing(Subscriber(broker.port, "feederlens/+/estimate")))
        for group in groups:
            worker = context.Process(target=run_sites, args=(group, folder, broker.port, arguments.records, together))
            worker.start()
            stack.callback(worker.join)
        together.wait(LONGEST)
        server, start = psutil.Process(broker.process.pid), time.monotonic()
        idle_memory, idle_cpu = server.memory_info().rss, sum(server.cpu_times()[:2])
        with contextlib.suppress(TimeoutError):
            wait_for(lambda: len(utility.received) >= total, LONGEST)
        seconds, cpu = time.monotonic() - start, sum(server.cpu_times()[:2]) - idle_cpu
        distinct = {(topic, json.loads(payload)["seq"]) for _, topic, payload in utility.received}
    rows = [
        ("records sent", f"{total:,} of {len(record(1)):,} bytes"),
        ("records lost", total - len(distinct)),
        ("time to deliver", f"{seconds:.1f} s ({total / seconds:,.0f} a second)"),
        ("broker CPU", f"{cpu / total * 1e6:.0f} µs a record, in and out"),
        ("broker memory with all connected", f"{idle_memory / 2**20:.1f} MiB"),
    ]
    print_markdown([f"{arguments.sites:,} sites", "Measured"], rows)


if __name__ == "__main__":
    main()
