"""Many sites, one Mosquitto and a collector: python -m benchmarks.fleet

Each site has the gateway's own store, connection and delivery, and sends records of a 55-customer feeder. With
FEEDERLENS_POSTGRES set, the collector is measured on that server too.
"""

import argparse
import contextlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.synchronize import Barrier
from pathlib import Path
from urllib.request import urlopen

import psutil

from agent.fleet.rows import RecordRow
from agent.fleet.schema import open_fleet
from agent.messaging.payloads import StatusMessage
from agent.simulation.servers import free_port
from benchmarks.cases import print_markdown
from benchmarks.footprint import MIB, WORK, Bench, network_in
from benchmarks.rig import Mosquitto, Subscriber, wait_for
from benchmarks.sites import POSTGRES, Sender, postgres_database, record

SITES_PER_PROCESS = 100  # paho cannot use a file number over 1023
LONGEST = 900  # seconds
ROUTES = ("api/fleet", "api/sites", "metrics", "api/site?site=site-7")


def run_sites(names: list[str], folder: Path, port: int, payloads: list[bytes], together: Barrier) -> None:
    sites = [Sender(name, folder, port) for name in names]
    for site in sites:
        for _ in payloads:
            site.store.add("estimate", lambda seq: payloads[seq - 1])
        site.store.commit()
    wait_for(lambda: all(site.connection.connected for site in sites), seconds=LONGEST)
    together.wait(LONGEST)

    def pump() -> None:
        for site in sites:
            site.delivery.pump()

    wait_for(lambda: not any(site.store.backlog for site in sites), seconds=LONGEST, each=pump)


def real_status(folder: Path) -> bytes:
    network_in(folder, None)
    with contextlib.ExitStack() as stack:
        bench = Bench(folder, stack)
        heard = stack.enter_context(contextlib.closing(Subscriber(bench.broker.port)))
        with bench.gateway(1, bench.broker.url):
            return StatusMessage.model_validate(wait_for(lambda: heard.on("/status"))[-1]).encode()


class Office:
    """A collector as a process, which may be away while the sites deliver."""

    def __init__(self, broker: Mosquitto, database: str) -> None:
        port = free_port()
        self.page = f"http://127.0.0.1:{port}/"
        self.database = database
        self._command = [sys.executable, "-m", "agent", "collect", "--broker", broker.url, "--database", database]
        self._command += ["--listen", f"127.0.0.1:{port}"]

    @contextlib.contextmanager
    def running(self) -> Iterator[psutil.Process]:
        def is_up() -> bool:
            with contextlib.suppress(OSError):
                return self.seconds("healthz") > 0
            return False

        with subprocess.Popen(self._command, stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(is_up)
                yield psutil.Process(process.pid)
            finally:
                process.terminate()

    def seconds(self, route: str) -> float:
        start = time.monotonic()
        with urlopen(self.page + route) as reply:
            reply.read()
        return time.monotonic() - start

    def wait_until(self, query: str, expected: int) -> None:
        with contextlib.closing(open_fleet(self.database)) as db:
            wait_for(lambda: db.run(query) == [(expected,)], seconds=LONGEST, each=lambda: time.sleep(0.25))

    def catch_up(self, total: int) -> list[str]:
        start = time.monotonic()
        with self.running() as process:
            self.wait_until("SELECT count(*) FROM records", total)
            seconds = time.monotonic() - start
            cpu = sum(process.cpu_times()[:2])
            return [
                f"{total / seconds:,.0f}",
                f"{cpu / total * 1e6:.0f} µs",
                f"{process.memory_info().rss / MIB:.0f} MiB",
            ]

    def extend_to_a_day(self, records: int) -> None:
        """With earlier copies of what is stored, in the order in which they would have come."""
        moved = {"start": "start - {0} * 60", "time": "time - {0} * 60", "seq": "seq - {0}", "first_seq": "seq - {0}"}
        columns = ", ".join(moved.get(name, name) for name in RecordRow._fields)
        with contextlib.closing(open_fleet(self.database, write=True)) as db:
            db.run("CREATE TEMPORARY TABLE sent AS SELECT * FROM records ORDER BY start, site")
            for earlier in reversed(range(records, 1440, records)):
                db.run(f"INSERT INTO records SELECT {columns.format(earlier)} FROM sent")
            db.run("UPDATE sites SET tended = 0, changed_from = latest_time - 60")
            db.run("ANALYZE")

    def on_a_day(self, sites: int) -> list[str]:
        with self.running():
            start = time.monotonic()
            slowest = dict.fromkeys(ROUTES, 0.0)
            for route in ROUTES * 3:
                time.sleep(3)  # so that no answer comes from a cache
                slowest[route] = max(slowest[route], self.seconds(route))
            self.wait_until("SELECT count(*) FROM sites WHERE tended = 0", 0)
            upkeep = time.monotonic() - start
        with contextlib.closing(open_fleet(self.database)) as db:
            is_file = Path(self.database).exists()
            size = (
                Path(self.database).stat().st_size
                if is_file
                else db.run("SELECT pg_total_relation_size('records')")[0][0]
            )
        pages = [f"{seconds:.2f} s" for seconds in slowest.values()]
        return [*pages, f"{upkeep:.0f} s or less", f"{size / 1440 / sites / 1000:.1f} kB"]


def deliver(broker: Mosquitto, folder: Path, names: list[str], payloads: list[bytes]) -> list[tuple[str, object]]:
    groups = [names[start : start + SITES_PER_PROCESS] for start in range(0, len(names), SITES_PER_PROCESS)]
    context = multiprocessing.get_context("spawn")
    total = len(names) * len(payloads)
    together = context.Barrier(len(groups) + 1)
    server = psutil.Process(broker.process.pid)
    workers = [context.Process(target=run_sites, args=(g, folder, broker.port, payloads, together)) for g in groups]
    for worker in workers:
        worker.start()
    together.wait(LONGEST)
    start = time.monotonic()
    memory = server.memory_info().rss
    for worker in workers:
        worker.join()
    return [
        ("records sent", f"{total:,} of {len(payloads[0]):,} bytes"),
        ("time to deliver", f"{time.monotonic() - start:.1f} s"),
        ("broker memory with all connected", f"{memory / MIB:.1f} MiB"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--records", type=int, default=30, help="per site")
    arguments = parser.parse_args()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    names = [f"site-{k}" for k in range(arguments.sites)]
    count = arguments.records
    now = time.time() // 60 * 60
    total = len(names) * count
    WORK.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=WORK)))
        status = real_status(folder)
        broker = stack.enter_context(contextlib.closing(Mosquitto(folder)))
        offices = {"SQLite": Office(broker, str(folder / "fleet.db"))}
        if POSTGRES:
            offices["PostgreSQL"] = Office(broker, stack.enter_context(postgres_database()))
        for office in offices.values():
            with office.running():
                time.sleep(0.5)  # it has a session at the broker now
        client = stack.enter_context(contextlib.closing(Subscriber(broker.port, pattern="nothing"))).client
        for name in names:
            client.publish(f"feederlens/{name}/status", status, qos=1)
        rows = deliver(broker, folder, names, [record(k + 1, now - 60 * (count - k)).encode() for k in range(count)])
        columns = {name: office.catch_up(total) for name, office in offices.items()}
        broker_cpu = sum(psutil.Process(broker.process.pid).cpu_times()[:2]) / total
        rows.append(("broker CPU", f"{broker_cpu * 1e6:.0f} µs a record, in and out to {len(offices)}"))
        print_markdown([f"{len(names):,} sites", "Measured"], rows)
        headings = ["records stored a second", "the collector's CPU for each", "its memory"]
        print_markdown(["Catching up", *columns], list(zip(headings, *columns.values(), strict=True)))
        for name, office in offices.items():
            office.extend_to_a_day(count)
            columns[name] = office.on_a_day(len(names))
    headings = [*(f"`/{route}`" for route in ROUTES), "upkeep of every site", "disk for each record"]
    print_markdown(["On a day of records", *columns], list(zip(headings, *columns.values(), strict=True)))


if __name__ == "__main__":
    main()
