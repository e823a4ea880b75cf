"""How each topic is delivered, and what an agent says when it cannot estimate."""

import json

import pytest

from agent.messaging.broker import parse_url
from agent.service.subarea import SubareaAgent
from benchmarks.rig import Mosquitto, Subscriber, wait_for
from tests.service.test_subarea import agent_for
from tests.support import SiteRig, cli, needs_mosquitto

pytestmark = needs_mosquitto
HANDED_OVER = '[areas]\nboundaries = ["14"]\nagents = ["14"]'


def test_only_the_status_and_the_models_are_retained(rig, closing):
    rig.write(HANDED_OVER)
    rig.start()
    rig.step(2)
    rig.drain()
    rig.until(lambda: rig.heard.on("/boundary/14") and rig.heard.on("/model/14") and rig.heard.on("/status"))
    late = closing(Subscriber(rig.broker.port))
    late.client.publish("feederlens/end", "1")
    wait_for(lambda: late.on("/end"))
    topics = {topic for _, topic, _ in late.received}
    assert topics == {"feederlens/tx-0417/status", "feederlens/tx-0417/model/14", "feederlens/end"}


def test_the_status_is_repeated_every_five_minutes_while_nothing_changes(rig):
    rig.write("[alarms]\nhold = 3600")
    rig.start()
    rig.step(13)
    rig.stop()
    wait_for(lambda: rig.heard.on("/status") and rig.heard.on("/status")[-1]["state"] == "offline")
    *_, first, second, third, _ = rig.heard.on("/status")
    assert second["health"]["uptime"] - first["health"]["uptime"] == 300
    assert third["health"]["uptime"] - second["health"]["uptime"] == 300


@pytest.mark.parametrize("limit", ["max_qos 0", "max_inflight_messages 1", "retain_available false"])
def test_an_agent_works_on_a_strict_broker(tmp_path, closing, limit):
    broker = closing(Mosquitto(tmp_path, settings=f"allow_anonymous true\n{limit}"))
    rig = closing(SiteRig(tmp_path, broker))
    rig.write(HANDED_OVER, interval=10)
    agent = SubareaAgent(parse_url(broker.url)[0], "tx-0417", "14", rig.time.clock)
    closing(agent.connection)
    wait_for(lambda: agent.connection.connected and not agent.connection.unanswered, each=agent.tend)
    rig.start()
    wait_for(lambda: agent._model, each=lambda: (rig.gateway.tend(), agent.tend()))
    rig.step()
    result, *_ = wait_for(lambda: rig.heard.on("/area/14"), each=agent.tend)
    assert result["boundary_seq"] == 1
    assert result["quality"]["state"] != "stale"


def test_an_agent_without_a_model_says_so(rig, closing):
    agent = SubareaAgent(parse_url(rig.broker.url)[0], "tx-0417", "14", rig.time.clock)
    closing(agent.connection)
    rig.time.advance(11)
    (result,) = wait_for(lambda: rig.heard.on("/area/14"), each=agent.tend)
    assert result["quality"]["state"] == "stale"
    assert "model-missing" in result["quality"]["flags"]
    assert result["voltages"] == []


def test_an_agent_that_gets_only_another_models_boundaries_says_so(rig, closing):
    rig.write(HANDED_OVER, interval=1)
    rig.start()
    agent = agent_for(rig, closing, "14")
    rig.step()
    wait_for(lambda: rig.heard.on("/area/14"), each=agent.tend)
    (boundary,) = rig.heard.on("/boundary/14")
    rig.heard.client.publish("feederlens/tx-0417/boundary/14", json.dumps(boundary | {"model": "another"}))
    wait_for(lambda: agent._admission.dropped, each=agent.tend)
    rig.time.advance(5)
    (result,) = wait_for(lambda: rig.heard.on("/area/14")[1:], each=agent.tend)
    assert result["quality"]["state"] == "stale"
    assert "model-mismatch" in result["quality"]["flags"]


@pytest.mark.parametrize("source", ["a backup", "an image of the card"])
def test_a_gateway_that_is_restored_has_a_new_stream(rig, source):
    def stream():
        rig.heard.received.clear()
        rig.start()
        rig.step(2)
        rig.drain()
        newest = rig.heard.on("/estimate")[-1]
        rig.stop()
        return newest["stream"]

    before = stream()
    if source == "a backup":
        assert cli("backup", "--config", rig.path, "--out", rig.folder / "backup.db").status == 0
        for path in rig.folder.glob("site.db*"):
            path.unlink()
        (rig.folder / "backup.db").rename(rig.database)
    else:
        (rig.folder / "site.db.lock").unlink()
    assert stream() != before
