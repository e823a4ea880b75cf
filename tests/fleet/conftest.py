import json
import time

import pytest

from agent.fleet import collector
from agent.fleet.collector import Collector
from agent.fleet.routes import FleetRoutes
from agent.fleet.schema import open_fleet
from agent.fleet.upkeep import Retention
from agent.messaging.broker import parse_url
from agent.site.config import WebConfig
from agent.web.server import WebServer
from benchmarks.rig import MOSQUITTO, Subscriber, wait_for
from benchmarks.sites import POSTGRES, postgres_database
from tests.web.awkward import fetch


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    if request.param == "sqlite":
        yield str(tmp_path / "fleet.db")
    elif not POSTGRES:
        pytest.skip("FEEDERLENS_POSTGRES names no server")
    else:
        with postgres_database() as url:
            yield url


class PromptServer(WebServer):
    """It looks more often whether it is to stop, which each test would otherwise wait a second for."""

    def serve_forever(self, poll_interval):
        super().serve_forever(0.02)


class Fleet:
    """A collector in this process, on a clock that a test can move on."""

    def __init__(self, broker, database, closing):
        self.ahead = 0.0
        self.database = database
        self.sent = 0
        self.collector = closing(
            Collector(parse_url(broker.url)[0], database, Retention(30, 400), "test", wall=self.now)
        )
        self.routes = closing(FleetRoutes(database, self.collector, wall=self.now))
        server = closing(PromptServer(WebConfig(listen="127.0.0.1:0"), routes=self.routes))
        self.url = f"http://127.0.0.1:{server.server_address[1]}/"
        self.db = closing(open_fleet(database))
        self._sites = closing(Subscriber(broker.port, pattern="nothing")).client
        self.until(lambda: self.collector.connection.connected and not self.collector.connection.unanswered)

    def now(self):
        return time.time() + self.ahead

    def until(self, condition):
        return wait_for(condition, each=self.collector.tend)

    def send(self, site, kind, *messages):
        for message in messages:
            payload = message if isinstance(message, bytes) else message.encode()
            self._sites.publish(f"feederlens/{site}/{kind}", payload, qos=1)

    def settle(self):
        """Until all that was sent is stored and has had its upkeep. A nameless site's message marks the end."""
        dropped = self.collector.counts["dropped"]
        self.send("", "status", b"end")
        self.until(lambda: self.collector.counts["dropped"] > dropped)
        self.ahead += 2
        due = "SELECT 1 FROM sites WHERE changed_from IS NOT NULL OR tended < ?"
        self.until(lambda: not self.db.run(due, self.now() - 3600))

    def get(self, route):
        self.routes._good_until = 0
        status, body = fetch(self.url + route)
        assert status == 200, body
        return body if route == "metrics" else json.loads(body)

    def needs(self):
        return {site["site"]: [need["kind"] for need in site["needs"]] for site in self.get("api/sites")}


@pytest.fixture
def fleet(broker, database, closing, monkeypatch):
    if not MOSQUITTO:
        pytest.skip("Mosquitto is not installed")
    monkeypatch.setattr(collector, "IDLE_WAIT", 0.01)
    return Fleet(broker, database, closing)
