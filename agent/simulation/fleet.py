"""A dozen simulated sites with real gateways, a broker and the collector, all in one process."""

import contextlib
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from agent.errors import InputError
from agent.files.networks.native import dump_network
from agent.fleet.collector import Collector
from agent.fleet.routes import FleetRoutes
from agent.fleet.schema import open_fleet
from agent.fleet.sites import read_sites
from agent.fleet.upkeep import Retention
from agent.loads.history import DAY
from agent.measurements.reading import TRANSFORMER
from agent.messaging.connection import settle
from agent.service.clock import Clock
from agent.service.gateway import Gateway
from agent.service.polling import Poll
from agent.service.supervision import Supervisor
from agent.simulation.demo import midday_offset
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from agent.simulation.servers import LOOPBACK, EmbeddedBroker, free_port
from agent.site.assembly import assemble
from agent.site.config import BrokerConfig, Site, WebConfig, parse_config
from agent.storage.database import user_database
from agent.storage.history import import_history
from agent.web.server import WebServer

PAST_STEP = 1800  # seconds
LIVE_STEP = 5  # seconds


@dataclass(frozen=True)
class Story:
    name: str
    tap: float = 1.01
    pv_share: float = 0.2
    is_overloaded: bool = False
    history_age: int = 0  # days
    is_verified: bool = True
    loses_phase: bool = False
    falls_silent: bool = False


STORIES = (
    Story("tx-01-sunny", tap=1.105, pv_share=0.8),
    Story("tx-02-low-tap", tap=0.89, pv_share=0),
    Story("tx-03-small", is_overloaded=True, pv_share=0.6),
    Story("tx-04-blown-fuse", loses_phase=True),
    Story("tx-05-silent", falls_silent=True),
    Story("tx-06-old-history", history_age=45),
    Story("tx-07-unverified", is_verified=False),
    *(Story(f"tx-{number:02}") for number in range(8, 13)),
)


class _Site:
    """Its readings go straight to the gateway, so it needs no Modbus server."""

    def __init__(self, story: Story, seed: int, folder: Path, broker_url: str, offset: int) -> None:
        network = replace(random_network(14 + seed, seed), transformer_kva=160.0, transformer_ohms=(0.01, 0.03))
        self.story = story
        self._folder = folder
        self._plant = Plant(network, seed, pv_share=story.pv_share, offset=offset, tap=story.tap)
        self._settings = {"site": story.name, "network": "network.json", "database": "site.db"}
        self._settings["timezone"] = f"Etc/GMT{-offset:+d}"
        self._broker_url = broker_url
        if story.is_overloaded:
            now = self._plant.read(time.time())
            amperes = max(now[f"i{k}"] for k in "123")
            # The rating is 70% of what three such currents carry at 0.23 kV.
            network = replace(network, transformer_kva=round(0.7 * 3 * amperes * 0.23, 1))
        folder.mkdir()
        (folder / "network.json").write_text(
            dump_network(replace(network, records="exact" if story.is_verified else "unverified"))
        )
        last_day = int(time.time() // DAY) - 1 - story.history_age
        with user_database(folder / "site.db", write=True) as db:
            import_history(db, self._plant.households.history(range(last_day - 7, last_day)))

    def gateway(self, interval: float, clock: Clock, *, wake: Callable[[], object] = lambda: None) -> Gateway:
        settings = self._settings | {
            "interval": interval,
            "meters": [{"profile": "eastron-sdm630", "url": f"tcp://{LOOPBACK}:502"}],
            "mqtt": {"url": self._broker_url, "report_interval": max(interval, 10), "connections": 1},
            "areas": {"publish": "agents"},
            "alarms": {"hold": 0},
        }
        return Gateway(assemble(parse_config(Site, settings, self._folder / "site.toml")), clock, wake=wake)

    def poll(self, gateway: Gateway, clock: Clock, *, is_past: bool = False) -> None:
        values = self._plant.read(clock.wall())
        if self.story.loses_phase and not is_past:
            values |= {f"{kind}2": 0.0 for kind in "vipq"}
        gateway.on_poll(Poll(TRANSFORMER, clock.wall(), clock.monotonic(), values))

    def live_through_a_day(self) -> None:
        """On a fast clock. The records wait in its outbox."""
        then = time.time() // PAST_STEP * PAST_STEP - DAY
        end = time.time() - PAST_STEP
        clock = Clock(lambda: then, lambda: then, lambda: None)
        with contextlib.closing(self.gateway(PAST_STEP, clock)) as gateway:
            while then < end:
                self.poll(gateway, clock, is_past=True)
                then += PAST_STEP


def _close_all(running: dict[_Site, Gateway]) -> None:
    for gateway in running.values():
        gateway.close()


def run_fleet(seconds: float | None, broker_url: str | None, supervisor: Supervisor) -> None:
    offset = midday_offset()
    clock = Clock(synchronised=lambda: None)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="feederlens-fleet-")))
        url = broker_url or stack.enter_context(contextlib.closing(EmbeddedBroker())).url
        database = str(folder / "fleet.db")
        collector = Collector(
            BrokerConfig(url=url).resolve(), database, Retention(30, 400), "demo", wake=supervisor.wake
        )
        stack.callback(collector.close)
        settle(collector.connection)
        if collector.problems:
            raise InputError(f"{collector.problems[0]}.")
        listen = f"{LOOPBACK}:{free_port()}"
        stack.callback(WebServer(WebConfig(listen=listen), routes=FleetRoutes(database, collector)).close)
        print(f"{len(STORIES)} sites, each with a day behind it. The fleet's page: http://{listen}/", flush=True)
        running: dict[_Site, Gateway] = {}
        for seed, story in enumerate(STORIES, 1):
            if not supervisor.stopping:
                site = _Site(story, seed, folder / story.name, url, offset)
                site.live_through_a_day()
                running[site] = site.gateway(LIVE_STEP, clock, wake=supervisor.wake)
        stack.callback(_close_all, running)
        print("All are running. Ctrl-C stops them.", flush=True)
        start = time.monotonic()
        due = start
        while not supervisor.stopping and (seconds is None or time.monotonic() - start < seconds):
            is_due = time.monotonic() >= due
            if is_due:
                due += LIVE_STEP
            for site, gateway in list(running.items()):
                if is_due:
                    site.poll(gateway, clock)
                gateway.tend()
                if site.story.falls_silent and not gateway.store.backlog and gateway.publisher.records.connected:
                    running.pop(site).close()
            supervisor.wait(collector.tend())
        with contextlib.closing(open_fleet(database)) as db:
            for state in read_sites(db, time.time()):
                print(f"{state.name:20}", "; ".join(need.words for need in state.needs[:2]) or "needs nothing")
