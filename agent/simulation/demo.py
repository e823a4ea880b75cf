"""The whole job on one machine: a simulated feeder behind a Modbus server, a broker, the gateway and its agents."""

import contextlib
import json
import math
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from agent.errors import InputError
from agent.estimation.result import BAND
from agent.files.networks.native import dump_network
from agent.loads.history import DAY
from agent.messaging.broker import topic
from agent.messaging.connection import BrokerConnection, Inbound
from agent.messaging.payloads import AreaMessage
from agent.service.daemon import Daemon
from agent.service.gateway import Gateway
from agent.service.supervision import Supervisor
from agent.simulation.feeders import DEMO_BOUNDARIES, demo_network
from agent.simulation.plant import Plant
from agent.simulation.servers import EmbeddedBroker, MeterServer, encode, free_port
from agent.simulation.street import Street
from agent.site.config import BrokerConfig
from agent.storage.database import user_database
from agent.storage.history import import_history
from drivers.profile import load_profile

SITE = "demo"
SEED = 7
WAIT_FOR_AGENTS = 50  # seconds beyond its end, for which a demo without results goes on
_SITE_FILE = """
site = "{site}"
network = "network.json"
database = "site.db"
timezone = "Etc/GMT{zone:+d}"
[[meters]]
profile = "eastron-sdm630"
url = "{meter}"
[mqtt]
url = {broker}
report_interval = 5
[areas]
boundaries = {areas}
agents = {areas}
[alarms]
hold = 10
[web]
listen = "127.0.0.1:{web}"
"""


class _Screen:
    """Shows each area's furthest customer, as its agent estimated it, beside the truth."""

    def __init__(self, plant: Plant, page: str) -> None:
        self._plant = plant
        self._page = page
        self._connected = plant.feeder.connected()
        self._distance = dict(zip(plant.feeder.buses, plant.feeder.distance, strict=True))
        self._truths: dict[float, dict[tuple[str, int], float]] = {}
        self._rows: dict[str, str] = {}
        self._steps = 0
        self.errors: list[tuple[float, float]] = []

    def on_area(self, inbound: Inbound) -> None:
        message = AreaMessage.model_validate_json(inbound.payload)
        taken = max((then for then in list(self._truths) if then <= message.time.timestamp() + 0.002), default=None)
        if taken is None or message.quality.state == "stale":
            return
        truth = self._truths[taken]
        points = [point for point in message.voltages if (point.bus, point.phase) in self._connected]
        for point in points:
            error = abs(point.voltage - truth[point.bus, point.phase])
            self.errors.append((error, BAND * point.voltage_sd))
        del self.errors[:-100_000]
        far = max(points, key=lambda point: self._distance[point.bus])
        true = truth[far.bus, far.phase]
        self._rows[message.area] = (
            f"{message.area:>5} {far.bus:>4} {far.phase:>6} {far.voltage:>9.2f} V ± {BAND * far.voltage_sd:4.2f}"
            f" {true:>8.2f} V {far.voltage - true:>+7.2f} V"
        )

    def note_truth(self) -> None:
        self._truths = dict(list(self._truths.items())[-20:]) | {time.time(): self._plant.truth}

    def draw(self, gateway: Gateway) -> None:
        if gateway.stepper.steps == self._steps or not self._rows or gateway.stepper.latest is None:
            return
        self._steps = gateway.stepper.steps
        if sys.stdout.isatty():
            print(f"\x1b[H\x1b[JStatus page: {self._page}   (Ctrl-C stops the demo)")
        print(f"\nreading {gateway.stepper.steps}: the transformer carries {gateway.stepper.latest.kw:+.1f} kW")
        print(" area  bus  phase   estimated    95%       true     error")
        print("\n".join(self._rows[area] for area in DEMO_BOUNDARIES if area in self._rows), flush=True)


def midday_offset() -> int:
    """The hours from UTC of a time zone in which it is midday."""
    return (12 - datetime.now(UTC).hour + 11) % 24 - 11


def run_demo(seconds: float | None, broker_url: str | None, supervisor: Supervisor) -> None:
    start = time.time()
    offset = midday_offset()
    plant = Plant(demo_network(), SEED, offset=offset, tap=1.035, street=Street())
    profile = load_profile("eastron-sdm630")
    web = free_port()
    screen = _Screen(plant, f"http://127.0.0.1:{web}/")

    def registers() -> dict[int, int]:
        # The loads swing through the hours around now, fast enough to watch.
        values = plant.read(time.time() + 3000 * math.sin((time.time() - start) / 150))
        screen.note_truth()
        return encode(profile, values)

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="feederlens-demo-")))
        url = broker_url or stack.enter_context(contextlib.closing(EmbeddedBroker())).url
        broker = BrokerConfig(url=url).resolve()
        (folder / "network.json").write_text(dump_network(plant.network))
        with user_database(folder / "site.db", write=True) as db:
            import_history(db, plant.households.history(range(int(start // DAY) - 14, int(start // DAY))))
        meter = stack.enter_context(contextlib.closing(MeterServer({1: registers})))
        site = folder / "site.toml"
        areas = json.dumps(DEMO_BOUNDARIES)
        site.write_text(
            _SITE_FILE.format(site=SITE, zone=-offset, meter=meter.url, broker=json.dumps(url), areas=areas, web=web)
        )
        print(f"A 23-bus feeder with PV. Meter: {meter.url}. Broker: {broker}. Agents: {', '.join(DEMO_BOUNDARIES)}.")
        print(f"Status page: http://127.0.0.1:{web}/", flush=True)
        for area in DEMO_BOUNDARIES:
            command = [sys.executable, "-m", "agent", "subarea", "--config", str(site), "--area", area]
            agent = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=folder))
            stack.callback(agent.terminate)
        watcher = BrokerConnection(
            broker,
            "feederlens-demo-screen",
            lambda: None,
            subscriptions={topic(SITE, "area") + "/+": []},
            on_message=screen.on_area,
        )
        stack.callback(watcher.close)

        def on_turn(gateway: Gateway) -> None:
            watcher.tend()
            screen.draw(gateway)
            if seconds is None:
                return
            # A short demo on a slow machine still waits for its agents' first results.
            end = seconds if screen.errors else seconds + WAIT_FOR_AGENTS
            if time.time() - start >= end:
                supervisor.stopping = True

        Daemon(site, supervisor, truth=lambda: plant.truth, on_turn=on_turn).run()
    if not screen.errors:
        raise InputError(f"no agent gave an estimate. The broker at {broker}: {watcher.problem or 'connected'}.")
    mean = sum(error for error, _ in screen.errors) / len(screen.errors)
    inside = sum(error <= band for error, band in screen.errors) / len(screen.errors)
    print(f"\n{len(screen.errors)} estimates: mean error {mean:.2f} V; {inside:.0%} of true voltages inside the band.")
