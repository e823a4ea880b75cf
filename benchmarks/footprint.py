"""The running gateway's start-up, memory, CPU, writes, traffic and latency: python -m benchmarks.footprint [MODEL]"""

import argparse
import bisect
import contextlib
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import psutil

from agent.files.networks.native import dump_network, load_network
from agent.loads.history import DAY
from agent.monitoring.records import roll_up
from agent.network.model import Network
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from agent.simulation.servers import MeterServer, encode
from agent.storage.database import user_database
from agent.storage.history import import_history
from agent.storage.retention import Policy, stored_estimates
from agent.storage.store import Store
from benchmarks.cases import command, print_markdown
from benchmarks.rig import Mosquitto, Relay, Subscriber, unit_environment, wait_for
from drivers.profile import load_profile

WORK = Path(__file__).with_name("work")  # on a real disk: the kernel counts no writes to a tmpfs
BACKLOG = 30 * 1440
MIB = 2**20


class Bench:
    def __init__(self, folder: Path, stack: contextlib.ExitStack, *, python: str = sys.executable) -> None:
        self.folder = folder
        self._python = python
        self.replies = list[float]()
        plant = Plant(load_network(folder / "network.json"), seed=1)
        profile = load_profile("eastron-sdm630")
        today = int(time.time() // DAY)
        with user_database(folder / "site.db", write=True) as db:
            import_history(db, plant.households.history(range(today - 56, today)))
        words = [encode(profile, plant.read(time.time() + 60 * minute)) for minute in range(100)]

        def registers() -> dict[int, int]:
            self.replies.append(time.monotonic())
            return words[len(self.replies) % len(words)]

        self.meter = stack.enter_context(contextlib.closing(MeterServer({1: registers})))
        self.broker = stack.enter_context(contextlib.closing(Mosquitto(folder)))

    @contextlib.contextmanager
    def gateway(
        self, interval: float, url: str, *, more: str = ""
    ) -> Iterator[tuple[psutil.Process, Subscriber, float]]:
        """The process, a subscriber to its boundaries, and the seconds to the first of them."""
        site = self.folder / "site.toml"
        site.write_text(
            f'site = "bench"\nnetwork = "network.json"\ndatabase = "site.db"\ninterval = {interval}\n'
            f'[[meters]]\nprofile = "eastron-sdm630"\nurl = "{self.meter.url}"\n[mqtt]\nurl = "{url}"\n{more}'
        )
        with contextlib.closing(Subscriber(self.broker.port, pattern="feederlens/bench/boundary/+")) as subscriber:
            start = time.monotonic()
            command = [self._python, "-m", "agent", "run", "--config", str(site)]
            with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=unit_environment()) as process:
                try:
                    yield psutil.Process(process.pid), subscriber, wait_for(lambda: subscriber.received)[0][0] - start
                finally:
                    process.terminate()

    def steady(self, seconds: float) -> list[tuple[str, str]]:
        """Live traffic goes to a second address, so that each kind of traffic can be counted."""
        with (
            contextlib.closing(Relay(self.broker.port)) as records,
            contextlib.closing(Relay(self.broker.port)) as live,
            self.gateway(1, records.url, more=f'[mqtt.local]\nurl = "{live.url}"') as (process, _, started),
        ):

            def counters() -> np.ndarray:
                return np.array(
                    [sum(process.cpu_times()[:2]), process.io_counters().write_bytes, records.bytes, live.bytes]
                )

            time.sleep(10)
            before = counters()
            time.sleep(seconds)
            cpu, written, record_bytes, live_bytes = (counters() - before) / seconds
            memory = process.memory_info().rss / MIB
            peak = _peak(process)
        return [
            ("start to first boundary", f"{started:.2f} s"),
            ("resident memory (peak)", f"{memory:.1f} MiB ({peak:.1f})"),
            ("CPU at 1 Hz", f"{100 * cpu:.2f}% of a core"),
            ("storage writes", f"{written * DAY / MIB:.0f} MiB a day"),
            ("MQTT: records and status", f"{record_bytes * DAY / MIB:.1f} MiB a day"),
            ("MQTT: boundaries", f"{live_bytes * DAY / MIB:.0f} MiB a day"),
        ]

    def load_page(self, port: int) -> float:
        """Twenty clients fetch without a pause for 20 s, while five more never finish their request.

        Returns the longest time between two polls meanwhile.
        """
        first = len(self.replies)
        end = time.monotonic() + 20

        def fetch(route: str) -> None:
            while time.monotonic() < end:
                with urlopen(f"http://127.0.0.1:{port}/{route}") as reply:
                    reply.read()

        with contextlib.ExitStack() as stalled, ThreadPoolExecutor(20) as pool:
            for _ in range(5):
                stalled.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(b"GET /")
            list(pool.map(fetch, ["map.js", "api/feeder", "api/state", "metrics", "api/loading"] * 4))
        return float(np.diff(self.replies[first:]).max())

    def latency(self, name: str, seconds: float) -> tuple[str, str]:
        with self.gateway(0.05, self.broker.url) as (_, subscriber, _):
            time.sleep(seconds)
            # The last of a reading's boundaries is the one that counts.
            delays = {self.replies[bisect.bisect(self.replies, at) - 1]: at for at, _, _ in subscriber.received}
        late = np.array([at - reply for reply, at in delays.items()]) * 1000
        return (
            name,
            f"median {np.median(late):.1f} ms, 99th percentile {np.percentile(late, 99):.1f} ms (n = {len(late)})",
        )

    def store(self) -> contextlib.AbstractContextManager[Store]:
        return contextlib.closing(Store(self.folder / "site.db", Policy(7, 30, 400, 2**32, roll_up), time.monotonic))

    def first_record(self) -> bytes:
        with user_database(self.folder / "site.db") as db:
            return next(stored_estimates(db))

    def fill_outbox(self, count: int) -> None:
        record = self.first_record()
        with self.store() as store:
            for _ in range(count):
                store.add("estimate", lambda seq: record)

    def backlog(self) -> int:
        with self.store() as store:
            return store.backlog


def network_in(folder: Path, model: Path | None, *, customers: int = 60) -> Network:
    """Writes network.json, from an OpenDSS model or else with generated customers."""
    path = folder / "network.json"
    if model:
        command("network", "import", model, "--exact", "--out", path)
    else:
        path.write_text(dump_network(random_network(customers, seed=1)))
    return load_network(path)


def _peak(process: psutil.Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="an OpenDSS model; default: 60 generated customers")
    parser.add_argument("--minutes", type=int, default=5, help="of steady running at 1 Hz")
    parser.add_argument("--python", default=sys.executable, help="of the environment in which to run the gateway")
    arguments = parser.parse_args()
    WORK.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as scratch, contextlib.ExitStack() as stack:
        name = network_in(Path(scratch), arguments.model).name
        bench = Bench(Path(scratch), stack, python=arguments.python)
        rows = [*bench.steady(60 * arguments.minutes), bench.latency("Modbus reply to subscriber", 20)]
        bench.fill_outbox(4 * BACKLOG)
        rows.append(bench.latency("the same while a backlog drains", 12))
        left = bench.backlog()
        assert left, "the backlog ran out before the measurement ended"
        rows.append(("backlog drained in those 12 s", f"{4 * BACKLOG - left:,} of {4 * BACKLOG:,} records"))
        print_markdown([name, "Measured"], rows)


if __name__ == "__main__":
    main()
