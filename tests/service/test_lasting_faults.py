"""What an operator is told when a meter, a sensor or the supply fails."""

import json
from dataclasses import replace

import numpy as np
import pytest

from agent.estimation.learned.filter import CHECK_EVERY
from agent.files.networks.native import dump_network
from agent.loads.history import DAY
from agent.messaging.broker import topic
from benchmarks.rig import wait_for
from tests.monitoring.test_alarms import changes, steady
from tests.service.test_end_to_end import send_sensor
from tests.service.test_subarea import CUTS, agent_for
from tests.support import NOON

END = '[[sensors]]\nname = "end"\nbus = "18"\nphases = [2]\n'


def times(rig, **factors):
    rig.values = lambda: {name: value * factors.get(name, 1) for name, value in rig.plant.read(rig.time.wall).items()}


def quality(rig):
    return rig.gateway.stepper.latest.quality


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ({"i2": 0, "p2": 0, "q2": 0}, "no current is measured on phase 2"),
        ({"p2": -1, "q2": -1}, "the CT on phase 2 is reversed"),
        ({"v2": 0, "p2": 0, "q2": 0}, "the voltage input of phase 2 is lost"),
    ],
)
def test_a_meters_fault_raises_one_alarm_that_outlives_a_restart_and_is_no_outage(rig, factors, words):
    rig.add_history()
    rig.time.wall = NOON + 7 * 3600
    rig.start()
    rig.step(3)
    times(rig, **factors)
    rig.step(20)
    rig.stop()
    rig.start()
    rig.step(20)
    health = rig.gateway.health()
    assert not health.ok
    assert words in health.parts["meter"].detail
    assert quality(rig).state == "degraded"
    assert rig.gateway.stepper.latest.voltage.min() > 200
    times(rig)
    rig.step(40)
    raised, cleared = rig.alarms("bad-data")
    assert words in raised["message"]
    assert raised["phase"] == 2
    assert cleared["state"] == "cleared"
    assert changes(rig, "phase-loss") == []
    assert rig.gateway.health().ok
    assert str(quality(rig)) == "good history-coarse"


def test_a_wrong_ratio_is_remembered_across_a_restart(rig):
    rig.write(interval=600, report=600)
    rig.add_history()
    times(rig, i1=5, p1=5, q1=5)
    rig.start()
    rig.step(24)
    rig.stop()
    rig.start()
    rig.step()
    assert quality(rig).rejected["i1"] == "ct-ratio"


def test_the_live_phases_stay_watched_while_one_is_dead(rig):
    rig.write("[alarms]\nhold = 60")
    steady(rig)
    rig.start()
    read = rig.values
    rig.plant.tap = 265 / 230
    rig.values = lambda: read() | dict.fromkeys(("v3", "i3", "p3", "q3"), 0)
    rig.step(10)
    assert {alarm.kind for alarm in rig.gateway.health().alarms} <= {"phase-loss", "overvoltage", "bad-data"}
    assert {alarm["phase"] for alarm in rig.alarms("overvoltage")} in ({1}, {2}, {1, 2})
    rig.values = lambda: dict.fromkeys(read(), 0)
    rig.step(10)
    assert [alarm.kind for alarm in rig.gateway.health().alarms] == ["phase-loss"]


def test_a_sensor_at_zero_raises_a_loss_of_supply_at_its_place_and_beyond(rig, closing):
    rig.write(CUTS + 'agents = ["17", "21"]\n' + END, interval=10)
    rig.add_history()
    gateway = rig.start()
    agents = [agent_for(rig, closing, area) for area in ("17", "21")]
    for count in range(1, 5):
        send_sensor(rig, "end", v2=0)
        rig.step(1 + (count == 4))  # it holds between messages
        wait_for(lambda count=count: len(rig.heard.on("/area/21")) >= count, each=lambda: [a.tend() for a in agents])
    beyond = {(str(bus), 2) for bus in range(18, 24)}
    volts = dict(zip(gateway.stepper.points.names, gateway.stepper.latest.voltage, strict=True))
    assert {point for point, value in volts.items() if value < 200} == beyond & volts.keys() != set()
    from_agents = [point for area in ("17", "21") for point in rig.heard.on(f"/area/{area}")[-1]["voltages"]]
    assert {(point["bus"], point["phase"]) for point in from_agents if point["voltage"] == 0} == beyond
    assert quality(rig).state == "degraded"
    assert "supply-lost" in quality(rig).flags

    rig.stop()
    rig.time.advance(7200)
    rig.start()
    rig.step(3)
    assert "supply-lost" in quality(rig).flags  # neither silence nor a restart ends it
    send_sensor(rig, "end", v2=rig.plant.truth["18", 2])
    rig.step()
    raised, cleared = rig.alarms("supply-loss")
    assert raised["place"] == "18"
    assert raised["phase"] == 2
    assert "line-7" in raised["message"]
    feeder = rig.plant.feeder
    beyond = {c.name for c in feeder.customers if 2 in c.phases and feeder.feeds("18", c.bus)}
    on_its_feeder = {c.name for c in feeder.customers if 2 in c.phases and feeder.feeds("7", c.bus)}
    assert set(raised["customers"][: len(beyond)]) == beyond != set()
    assert set(raised["customers"]) == set(cleared["customers"]) == on_its_feeder  # the others may be dead too
    assert cleared["state"] == "cleared"
    assert changes(rig, "undervoltage") == []
    assert quality(rig).state == "good"


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"231.5 V", "malformed"),
        (b'{"v2": "high"}', "v2: input should be a valid number"),
        (b'{"v1": 231.5}', "it sends v1, but its place has v2"),
        (b'{"volts": 231.5}', "it sends no known channel"),
        (b'{"v2": 231.5, "time": "2026-03-09T14:00:00Z"}', "7200 s ahead"),
        (json.dumps({"v2": 231.5, "log": "x" * 5000}).encode(), "over the limit"),
    ],
)
def test_health_and_log_name_a_sensor_that_sends_the_wrong_thing(rig, caplog, payload, cause):
    rig.write(END)
    gateway = rig.start()
    rig.heard.client.publish(topic("tx-0417", "sensor", name="end"), payload)
    rig.until(lambda: gateway.inbox.problems)
    rig.step(4)
    assert cause in gateway.health().parts["sensor end"].detail
    assert [text for text in caplog.messages if text.startswith("sensor end:") and cause in text]
    send_sensor(rig, "end", v2=231.5)
    rig.step(2)
    assert changes(rig, "sensor") == ["raised", "cleared"]
    assert gateway.health().parts["sensor end"].ok


def test_one_useless_message_raises_no_alarm_and_does_not_hide_a_later_silence(rig):
    rig.write(END + "timeout = 600")
    gateway = rig.start()
    send_sensor(rig, "end", v2=231.5)
    rig.heard.client.publish(topic("tx-0417", "sensor", name="end"), b'{"battery": 97}')
    rig.until(lambda: gateway.inbox.problems)
    rig.step(5)
    assert changes(rig, "sensor") == []
    rig.step(10)
    assert ["silent" in alarm["message"] for alarm in rig.alarms("sensor")] == [True]


def test_an_outage_that_reads_nearly_zero_blames_no_ct(rig):
    rig.add_history()
    rig.start()
    rig.step(3)
    rig.values = lambda: {name: 0.7 if name[0] == "v" else 0.01 for name in rig.plant.read(rig.time.wall)}
    rig.step(5)
    assert changes(rig, "phase-loss") == ["raised"]
    assert "CT" not in str(rig.alarms("bad-data"))


def rewrite_network(rig, **changed):
    network = rig.plant.network
    lines = tuple(replace(line, **changed) if line.name == "line-7" else line for line in network.lines)
    (rig.folder / "network.json").write_text(dump_network(replace(network, lines=lines)))


def test_the_alarm_of_a_renamed_line_is_cleared_and_raised_under_its_new_name(rig):
    rig.write("[alarms]\nhold = 60\nover = 220")
    rig.start()
    rig.step(4)
    rig.stop()
    rewrite_network(rig, name="way-b")
    rig.start()
    rig.step(4)
    assert sorted(a.subject for a in rig.gateway.health().alarms if a.kind == "overvoltage") == ["line-2", "way-b"]
    assert [a["subject"] for a in rig.alarms("overvoltage") if a["state"] == "cleared"] == ["line-7"]


@pytest.mark.parametrize(("changed", "kept"), [({"name": "way-b"}, True), ({"length": 90.0}, False)])
def test_offsets_start_afresh_when_the_network_changes(rig, changed, kept):
    rig.write(END)
    rig.add_history()
    rig.time.wall = NOON + 14 * 3600
    rig.start()
    for _ in range(30):
        rig.plant.read(rig.time.wall)
        send_sensor(rig, "end", v2=rig.plant.truth["18", 2] + 1)
        rig.step()
    rig.stop()
    rewrite_network(rig, **changed)
    assert rig.start().health().offsets["end/v2"].volts == pytest.approx(1 if kept else 0, abs=0.4)


def test_a_filter_that_starts_afresh_is_logged_and_flagged(rig, caplog):
    rig.add_history()
    gateway = rig.start()
    flagged = []
    rig.step(2)
    gateway.estimator.state.belief.x[:] = 1e9
    gateway.estimator.state.steps = CHECK_EVERY - 1
    with np.errstate(all="ignore"):
        for _ in range(15):
            rig.step()
            flagged.append("filter-restarted" in quality(rig).flags)
    assert flagged == [True] * 10 + [False] * 5
    assert caplog.text.count("the filter has started afresh") == 1
    assert quality(rig).state == "good"


def test_a_failed_relearn_is_flagged_and_tried_again_in_minutes(rig, monkeypatch, caplog):
    rig.add_history()
    gateway = rig.start()

    def pass_minutes(count):
        for _ in range(count):
            rig.step()
            if gateway.learner.thread:
                gateway.learner.thread.join()

    with monkeypatch.context() as patch:
        patch.setattr(gateway.estimator, "train", lambda history: 1 / 0)
        rig.time.advance(DAY)
        pass_minutes(3)
    assert quality(rig).state == "degraded"
    assert "history-not-learned" in quality(rig).flags
    assert "learning from the history failed" in caplog.text
    pass_minutes(6)
    assert quality(rig).state == "good"
    assert changes(rig, "estimate") == ["raised"]
