"""What several test modules share."""

import contextlib
import io
import math
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path

import pytest

from agent.cli import main
from agent.estimation.estimator import Estimator, Settings
from agent.files.networks.native import dump_network
from agent.loads.history import DAY, build_history
from agent.measurements.reading import as_reading
from agent.service.clock import Clock
from agent.service.gateway import Gateway
from agent.service.page import Page
from agent.service.polling import poll_meter
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from agent.simulation.servers import MeterServer, encode
from agent.site.assembly import assemble
from agent.site.config import WebConfig, load_site
from agent.storage.database import user_database
from agent.storage.history import import_history
from benchmarks.cases import FIRST_DAY
from benchmarks.rig import MOSQUITTO, Subscriber, wait_for
from drivers.profile import load_profile

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
CASES = ("six-bus", "ieee-european", "australia-j", "australia-4wire", "australia-m", "melbourne")
LONG = bool(os.environ.get("FEEDERLENS_LONG"))
MIDNIGHT = FIRST_DAY * DAY
NOON = MIDNIGHT + DAY / 2
SDM630 = load_profile("eastron-sdm630")

needs_shared = pytest.mark.skipif(not (SHARED / "cases").is_dir(), reason="the published feeders are not here")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")


def slow_case(*values):
    """One case of a test that `make test-slow` runs, while `make test` runs another."""
    return pytest.param(*values, marks=pytest.mark.slow)


def readme_row(words):
    """The numbers that the README's table of figures gives in the row with these words."""
    (row,) = [
        line
        for line in (ROOT / "README.md").read_text().splitlines()
        if line.startswith("|") and words in line.partition(" | ")[0]
    ]
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", row.partition(" | ")[2])]


@dataclass
class Result:
    status: int
    out: str
    err: str


def cli(*arguments):
    out = io.StringIO()
    err = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Result(status, out.getvalue(), err.getvalue())


def trained(plant, days=range(FIRST_DAY - 14, FIRST_DAY), records=None, **settings):
    estimator = Estimator(plant.network, Settings(**settings))
    records = plant.households.history(days) if records is None else records
    estimator.adopt(estimator.train(build_history(estimator.feeder, records, list(days), UTC, MIDNIGHT)))
    return estimator


def minutes(plant, start, count):
    """Times and readings, a minute apart. `plant.truth` follows along."""
    for k in range(count):
        yield start + 60 * k, as_reading(plant.read(start + 60 * k))


def take(estimator, step):
    return estimator.step(step.time, step.seconds, step.reading, remotes=step.remotes)


def mean_error(estimator, estimate, truth):
    return sum(abs(abs(v) - truth[p]) for p, v in zip(estimator.points, estimate.voltages.phasors, strict=True)) / len(
        estimate.voltages.phasors
    )


class FakeClock:
    def __init__(self, wall=NOON):
        self.wall = wall
        self.monotonic = 1000.0
        self.clock = Clock(lambda: self.wall, lambda: self.monotonic, lambda: None)

    def advance(self, seconds):
        self.wall += seconds
        self.monotonic += seconds


class SiteRig:
    """A site folder with a real Modbus server and broker. The gateway runs here on a fake clock, or as a process."""

    def __init__(self, folder, broker, plant=None):
        self.folder = folder
        self.broker = broker
        self.time = FakeClock()
        self.plant = plant or Plant(demo_network(), seed=1, tap=1.0)
        self.values = lambda: self.plant.read(self.time.wall if self.gateway else time.time())
        self.path = folder / "site.toml"
        self.database = folder / "site.db"
        self.gateway = None
        self.page = None
        self.processes = []
        self.profile = "eastron-sdm630"
        self.meter = self.start_meter()
        self.heard = Subscriber(broker.port, session="utility")
        (folder / "network.json").write_text(dump_network(self.plant.network))
        self.write()

    def start_meter(self, port=0):
        return MeterServer({1: lambda: encode(SDM630, self.values())}, port=port)

    def write(self, more="", interval=60, report=60, top="", url=None):
        self.path.write_text(
            f'site = "tx-0417"\nnetwork = "network.json"\ndatabase = "site.db"\ninterval = {interval}\n{top}\n'
            f'[[meters]]\nprofile = "{self.profile}"\nurl = "{self.meter.url}"\n'
            f'[mqtt]\nurl = "{url or self.broker.url}"\nreport_interval = {report}\n{more}\n'
        )

    def add_history(self, today=FIRST_DAY):
        with user_database(self.database, write=True) as db:
            import_history(db, self.plant.households.history(range(today - 14, today)))

    def start(self, connected=True):
        self.assembly = assemble(load_site(self.path))
        for meter in self.assembly.meters.values():
            meter.profile = meter.profile.model_copy(update={"pause": 0})  # it would be real time
        self.gateway = Gateway(self.assembly, self.time.clock)
        if connected:
            self.until(lambda: self.gateway.publisher.live.connected and self.gateway.publisher.records.connected)
            self.gateway.tend()
        return self.gateway

    def serve(self, truth=None, hosts=()):
        """Start the gateway with its page, and return the page's address."""
        self.page = Page(
            WebConfig(listen="127.0.0.1:0", hosts=hosts), self.start(), self.assembly.rule, self.time.clock, truth=truth
        )
        return f"http://127.0.0.1:{self.page.server.server_address[1]}/"

    def stop(self):
        if self.page:
            self.page.close()
        if self.gateway:
            self.gateway.close()
            for meter in self.assembly.meters.values():
                meter.link.close()
        self.gateway = self.page = None

    def step(self, count=1):
        for _ in range(count):
            for name, meter in reversed(self.assembly.meters.items()):
                self.gateway.on_poll(poll_meter(name, meter, self.time.clock)[0])
            self.gateway.tend()
            if self.page:
                self.page.tend()
            self.time.advance(self.gateway.site.interval)

    def until(self, condition, seconds=30):
        return wait_for(condition, seconds=seconds, each=self.gateway.tend if self.gateway else lambda: None)

    def drain(self, seconds=30):
        """Until the broker has every record, and the subscriber has the last."""
        self.until(lambda: not self.gateway.store.backlog, seconds)
        for kind in ("estimate", "alarm"):
            last = self.gateway.store._counters[kind]
            self.until(lambda kind=kind, last=last: not last or any(m["seq"] == last for m in self.heard.on(kind)))

    def alarms(self, kind):
        self.drain()
        unique = {message["seq"]: message for message in self.heard.on("/alarm")}
        return [message for message in unique.values() if message["kind"] == kind]

    def spawn(self, *arguments, **options):
        """The gateway, or another command, as a process. Its log goes to `log`."""
        command = [sys.executable, "-m", "agent", *map(str, arguments or ("run", "--config", self.path))]
        with (self.folder / "log").open("a") as log:
            self.processes.append(subprocess.Popen(command, stderr=log, **options))
        return self.processes[-1]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        self.stop()
        self.heard.close()
        self.meter.close()


def magnitude(pair):
    return math.hypot(*pair)
