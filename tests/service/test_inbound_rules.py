"""The rules for a sensor's time and phases, and the limits on inbound messages."""

import json
from datetime import timedelta, timezone

import pytest

from agent.measurements.signals import find_signals
from agent.messaging.connection import Inbound
from agent.moments import iso, moment
from agent.network.reduction import build_feeder
from agent.service.inbox import Inbox
from agent.simulation.feeders import demo_network
from agent.site.config import load_site
from tests.support import NOON, FakeClock

SITE = """
site = "a"
network = "network.json"
database = "site.db"
meters = [{ profile = "eastron-sdm630", url = "tcp://127.0.0.1:5020" }]
mqtt = { url = "mqtt://127.0.0.1:18830" }
areas = { agents = ["14"] }
sensors = [
    { name = "end", bus = "23", phases = [2] },
    { name = "shed", bus = "22", phases = [2], values = { v2 = "volts" } },
]
"""


class Listener:
    def __init__(self, folder):
        (folder / "site.toml").write_text(SITE)
        site = load_site(folder / "site.toml")
        self.time = FakeClock()
        self.signals = find_signals(build_feeder(demo_network()), site.places)
        self.inbox = Inbox(site, self.signals, self.time.clock)
        self.dropped = self.inbox.admission.dropped

    def ages(self, message, retained=False, topic="sensor/end", size=0):
        """Those of the readings that a message gives. It is padded to `size` bytes."""
        self.inbox.receive(Inbound(f"feederlens/a/{topic}", json.dumps(message).encode().ljust(size), retained))
        return [remote.age for remote in self.inbox.take(self.time.monotonic)]


@pytest.fixture
def listener(tmp_path):
    return Listener(tmp_path)


@pytest.mark.parametrize(
    ("late", "ages", "dropped"),
    [(1799, [1799], {}), (1801, [], {"stale": 1}), (-59, [0], {}), (-61, [], {"future": 1})],
)
def test_a_message_may_be_thirty_minutes_late_or_a_minute_ahead(listener, late, ages, dropped):
    assert listener.ages({"v2": 231, "time": iso(NOON - late)}) == ages
    assert listener.dropped == dropped


def test_a_time_may_have_an_offset(listener):
    local = moment(NOON - 20).astimezone(timezone(timedelta(hours=1)))
    assert listener.ages({"v2": 231, "time": local.isoformat()}) == [20]


def test_a_message_without_a_time_counts_as_taken_on_arrival_unless_it_is_retained(listener):
    assert listener.ages({"v2": 231}, retained=True) == []
    assert listener.ages({"v2": 231}) == [0]


def test_a_retained_message_with_a_recent_time_is_used(listener):
    assert listener.ages({"v2": 231, "time": iso(NOON - 90)}, retained=True) == [90]


def test_a_message_that_is_no_newer_than_the_last_is_dropped(listener):
    ages = [listener.ages({"v2": 231, "time": iso(NOON - late)}) for late in (30, 30, 40, 29)]
    assert ages == [[30], [], [], [29]]
    assert listener.dropped == {"stale": 2}


def test_channels_of_other_phases_are_not_used(listener):
    assert [signal.name for signal in listener.signals] == ["end/v2", "shed/v2"]
    assert listener.ages({"v1": 231}) == []
    assert "it sends v1, but its place has v2" in listener.inbox.problems["end"]


@pytest.mark.parametrize(
    ("topic", "message", "largest"),
    [("sensor/end", {"v2": 231}, 4 * 1024), ("sensor/shed", {"volts": 231}, 64 * 1024), ("area/14", {}, 2 * 2**20)],
)
def test_each_topic_has_its_largest_size(listener, topic, message, largest):
    listener.ages(message, topic=topic, size=largest)
    assert listener.dropped["oversize"] == 0
    listener.ages(message, topic=topic, size=largest + 1)
    assert listener.dropped["oversize"] == 1


def test_a_sensor_may_send_twenty_a_second_or_a_burst_of_twice_that_and_costs_the_others_nothing(listener):
    def taken_of_a_hundred():
        return sum(len(listener.ages({"v2": 231})) for _ in range(100))

    assert taken_of_a_hundred() == 40
    listener.time.advance(1)
    assert taken_of_a_hundred() == 20
    assert listener.dropped == {"rate": 140}
    assert listener.ages({"volts": 231}, topic="sensor/shed") == [0]
