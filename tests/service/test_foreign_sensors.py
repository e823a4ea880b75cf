"""Sensors with topics and payloads of their own. The examples are those of the manual."""

import json
import re
from datetime import datetime

import pytest

from agent.errors import InputError
from agent.measurements.reading import as_values
from agent.moments import find_zone
from agent.site.config import SensorConfig, load_site
from agent.site.sensor_payloads import ForeignPayload
from tests.support import ROOT

MANUAL = (ROOT / "docs" / "sensors.md").read_text()
EXAMPLES = {
    title: (settings, payload)
    for title, settings, payload in re.findall(
        r"^### (.*?)\n.*?```toml\n(.*?)```.*?```json\n(.*?)```", MANUAL, re.S | re.M
    )
}
EXPECTED = {
    "Shelly": ({"v1": 230.6, "v2": 231.2, "v3": 229.4}, 9.75),
    "Tasmota": ({"v2": 231}, 10),
    "DSMR-reader": ({"v2": 231, "p": -1644}, 10),
    "A LoRaWAN uplink": ({"v2": 231.3}, 9.877),
    "A bare number": ({"v2": 231.4}, 0),
}


def listening(rig, settings):
    rig.write(settings, top='timezone = "Europe/Brussels"')
    gateway = rig.start()
    rig.until(lambda: not gateway.publisher.live.unanswered)
    return gateway.inbox, lambda payload: rig.heard.client.publish(gateway.site.sensors[0].topic, payload)


@pytest.mark.parametrize("title", EXPECTED)
def test_each_device_of_the_manual_is_read_as_it_comes(rig, title):
    (settings, payload) = EXAMPLES[title]
    (values, age) = EXPECTED[title]
    inbox, send = listening(rig, settings)
    send(payload)
    (remote,) = rig.until(lambda: inbox.take(rig.time.monotonic))
    assert as_values(remote.reading) == pytest.approx(values)
    assert remote.age == pytest.approx(age, abs=0.001)
    assert inbox.problems == {}
    assert EXAMPLES.keys() == EXPECTED.keys()


def test_other_news_on_the_topic_is_no_fault_once_values_have_come(rig):
    settings, payload = EXAMPLES["Shelly"]
    inbox, send = listening(
        rig, settings + '[[sensors]]\nname = "second"\nbus = "5"\n' + settings.partition('bus = "23"\n')[2]
    )
    other = json.dumps({"method": "NotifyStatus", "params": {"ts": 1773057590, "wifi": {"rssi": -60}}})
    send(other)
    assert "has none of" in rig.until(lambda: inbox.problems.get("cabinet"))
    for each in (payload, other, payload.replace("590.25", "595").replace("231.2", "232")):
        send(each)
    rig.until(lambda: [232 in reading for reading, _ in [*inbox._waiting.values()]] == [True, True])
    assert inbox.problems == {}


def test_phases_that_come_in_messages_of_their_own_make_one_reading(rig):
    inbox, send = listening(rig, EXAMPLES["Shelly"][0])
    for phase, volts in zip("abc", (231, 232, 233), strict=True):
        send(json.dumps({"params": {"ts": rig.time.wall, "em:0": {f"{phase}_voltage": volts}}}))
    rig.until(lambda: any(233 in reading for reading, _ in [*inbox._waiting.values()]))
    assert as_values(inbox.take(0)[0].reading) == {"v2": 231, "v3": 232, "v1": 233}


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"231 V", "neither JSON nor a number"),
        (b"[" * 50_000, "neither JSON nor a number"),
        (b'{"Time": "2026-03-09T12:59:50", "ENERGY": {"Voltage": [231, 229]}}', "ENERGY.Voltage holds no number"),
        (b'{"Time": "2026-03-09T12:59:50", "ENERGY": {"Voltage": true}}', "holds no number"),
        (b'{"Time": "2026-03-09T12:59:50", "ENERGY": {"Voltage": "nan"}}', "malformed"),
        (b'{"ENERGY": {"Voltage": 231}}', "Time holds no time"),
        (b'{"Time": "2026-03-09T11:59:50", "ENERGY": {"Voltage": 231}}', "3610 s behind"),
        (b" " * 70_000, "over the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_payload_of_no_use_is_named_and_never_becomes_a_reading(rig, payload, cause):
    inbox, send = listening(rig, EXAMPLES["Tasmota"][0])
    send(payload)
    assert cause in rig.until(lambda: inbox.problems.get("plug"))
    assert inbox.take(0) == []


@pytest.mark.parametrize("utc", ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z"])
def test_a_local_time_that_occurs_twice_is_taken_as_the_nearer(utc):
    reader = ForeignPayload(SensorConfig(name="a", bus="1", time="t", values={"v1": "v"}), find_zone("Europe/Brussels"))
    now = datetime.fromisoformat(utc)
    for given in ("2026-10-25T02:30:00", 1000 * now.timestamp(), str(int(now.timestamp()))):
        assert reader.read(json.dumps({"t": given, "v": 230}).encode(), now.timestamp() + 5)["time"] == now


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ('topic = "tele/+/SENSOR"', "without \\+ or #"),
        ('values = { v1 = "em:0.voltage" }', "not a JMESPath"),
        ('values = { volts = "a" }', "there is no channel volts"),
        ('time = "ts"', "time needs values"),
    ],
)
def test_a_mistake_in_its_settings_is_named(rig, setting, said):
    rig.write(f'[[sensors]]\nname = "a"\nbus = "23"\n{setting}')
    with pytest.raises(InputError, match=said):
        load_site(rig.path)
