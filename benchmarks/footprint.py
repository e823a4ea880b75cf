"""The running gateway's start-up, memory, CPU, writes, traffic and latency.

python -m benchmarks.footprint [MODEL] [--beside CHECKOUT]
"""

import argparse
import bisect
import contextlib
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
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
THIS_CHECKOUT = Path(__file__).parents[1]
BACKLOG = 30 * 1440  # records: a month of them
MIB = 2**20
WARM_UP = 10  # seconds that are left out of the steady figures


class Footprint(NamedTuple):
    """Of a gateway that runs steadily at 1 Hz."""

    start_up: float  # seconds to the first boundary
    memory: float  # bytes
    peak_memory: float
    cpu: float  # as a share of one core
    written: float  # bytes a second
    record_traffic: float
    live_traffic: float

    def in_words(self) -> dict[str, str]:
        return {
            "start to first boundary": f"{self.start_up:.2f} s",
            "resident memory (peak)": f"{self.memory / MIB:.1f} MiB ({self.peak_memory / MIB:.1f})",
            "CPU at 1 Hz": f"{100 * self.cpu:.3f}% of a core",
            "storage writes": f"{self.written * DAY / MIB:.0f} MiB a day",
            "MQTT: records and status": f"{self.record_traffic * DAY / MIB:.1f} MiB a day",
            "MQTT: boundaries": f"{self.live_traffic * DAY / MIB:.0f} MiB a day",
        }


class _Running(NamedTuple):
    """A gateway whose records and live traffic go through a relay each, so that each kind can be counted."""

    process: psutil.Process
    start_up: float
    records: Relay
    live: Relay

    def counters(self) -> np.ndarray:
        written = self.process.io_counters().write_bytes
        return np.array([_cpu_seconds(self.process), written, self.records.bytes, self.live.bytes])


class Bench:
    """A site with its history, its meter and its broker. `checkout` has the code of the gateway to run there."""

    def __init__(
        self, folder: Path, stack: contextlib.ExitStack, *, python: str = sys.executable, checkout: Path = THIS_CHECKOUT
    ) -> None:
        self.folder = folder.resolve()
        self._python = str(Path(shutil.which(python) or python).absolute())
        self._checkout = checkout.resolve()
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
            # With -m, Python takes the package from the working folder before any that is installed.
            with subprocess.Popen(
                command, stderr=subprocess.DEVNULL, env=unit_environment(), cwd=self._checkout
            ) as process:
                try:
                    first_boundary_at = wait_for(lambda: subscriber.received)[0][0]
                    yield psutil.Process(process.pid), subscriber, first_boundary_at - start
                finally:
                    process.terminate()

    @contextlib.contextmanager
    def running(self) -> Iterator[_Running]:
        with (
            contextlib.closing(Relay(self.broker.port)) as records,
            contextlib.closing(Relay(self.broker.port)) as live,
            self.gateway(1, records.url, more=f'[mqtt.local]\nurl = "{live.url}"') as (process, _, start_up),
        ):
            yield _Running(process, start_up, records, live)

    def steady(self, seconds: float) -> list[tuple[str, str]]:
        (footprint,) = side_by_side([self], seconds)
        return list(footprint.in_words().items())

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


def _peak_memory(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def _cpu_seconds(process: psutil.Process) -> float:
    """The scheduler counts each thread's nanoseconds. psutil's times come in ticks of 10 ms, which is several steps."""
    threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def side_by_side(benches: Sequence[Bench], seconds: float) -> list[Footprint]:
    """The gateways run at the same time, so that whatever else the machine does weighs on all alike."""
    with contextlib.ExitStack() as stack:
        gateways = [stack.enter_context(bench.running()) for bench in benches]
        time.sleep(WARM_UP)
        before = [gateway.counters() for gateway in gateways]
        time.sleep(seconds)
        footprints = []
        for gateway, counted in zip(gateways, before, strict=True):
            rates = (gateway.counters() - counted) / seconds
            memory = gateway.process.memory_info().rss
            footprints.append(Footprint(gateway.start_up, memory, _peak_memory(gateway.process), *rates))
    return footprints


def compare(ours: Bench, theirs: Bench, seconds: float) -> list[tuple[str, str, str]]:
    own, other = side_by_side([ours, theirs], seconds)
    rows = [(name, figure, other.in_words()[name]) for name, figure in own.in_words().items()]
    rows.append(("ratio of CPU", f"{own.cpu / other.cpu:.2f}", "1"))
    return rows


def measure(bench: Bench, seconds: float) -> list[tuple[str, str]]:
    rows = bench.steady(seconds)
    rows.append(bench.latency("Modbus reply to subscriber", 20))
    bench.fill_outbox(4 * BACKLOG)
    rows.append(bench.latency("the same while a backlog drains", 12))
    left = bench.backlog()
    assert left, "the backlog ran out before the measurement ended"
    rows.append(("backlog drained in those 12 s", f"{4 * BACKLOG - left:,} of {4 * BACKLOG:,} records"))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="an OpenDSS model; default: 60 generated customers")
    parser.add_argument("--minutes", type=int, default=5, help="of steady running at 1 Hz")
    parser.add_argument("--python", default=sys.executable, help="of the environment in which to run the gateway")
    parser.add_argument(
        "--beside", type=Path, help="a checkout of another release, whose gateway runs at the same time"
    )
    arguments = parser.parse_args()
    if arguments.beside and not (arguments.beside / "agent" / "__main__.py").exists():
        parser.error(f"{arguments.beside} is not a checkout of feederlens")
    seconds = 60 * arguments.minutes
    WORK.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=WORK)))
        name = network_in(folder, arguments.model).name
        bench = Bench(folder, stack, python=arguments.python)
        if arguments.beside:
            other_folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=WORK)))
            shutil.copy(folder / "network.json", other_folder)
            other = Bench(other_folder, stack, python=arguments.python, checkout=arguments.beside)
            print_markdown([name, "This checkout", arguments.beside.name], compare(bench, other, seconds))
        else:
            print_markdown([name, "Measured"], measure(bench, seconds))


if __name__ == "__main__":
    main()
