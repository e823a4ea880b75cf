import json
import time
from urllib.parse import unquote

import pytest

from agent.messaging.broker import parse_url, topic
from agent.service.subarea import SubareaAgent
from agent.simulation.servers import MeterServer, encode
from benchmarks.rig import wait_for
from tests.service.test_end_to_end import send_sensor
from tests.support import SDM630, cli

AREAS = ("2", "14", "17", "21")
CUTS = f"[areas]\nboundaries = {json.dumps(AREAS)}\n"


def last_name(full_topic):
    return unquote(full_topic.rpartition("/")[2])


def agent_for(rig, closing, area):
    agent = SubareaAgent(parse_url(rig.broker.url)[0], "tx-0417", area, rig.time.clock)
    closing(agent.connection)
    wait_for(lambda: agent._model, each=agent.tend)
    return agent


@pytest.mark.parametrize(
    ("method", "records"), [("learned", "exact"), ("learned", "unverified"), ("paper", "unverified")]
)
def test_agents_over_mqtt_give_the_same_numbers_as_the_layers_in_one_process(rig, closing, method, records):
    network = rig.folder / "network.json"
    network.write_text(network.read_text().replace('"exact"', f'"{records}"'))
    sensor = '[[sensors]]\nname = "end"\nbus = "23"\nphases = [1]'
    rig.write(CUTS + f"agents = {json.dumps(AREAS)}\n{sensor}", interval=20, top=f'method = "{method}"')
    rig.add_history()
    rig.time.advance(1700)  # the run crosses into the next time slot
    estimator = rig.start().estimator
    estimates = []
    step = estimator.step
    estimator.step = lambda *arguments, **more: estimates.append(step(*arguments, **more)) or estimates[-1]
    agents = [agent_for(rig, closing, area) for area in AREAS]
    for count in range(1, 11):
        rig.plant.read(rig.time.wall)
        send_sensor(rig, "end", v1=rig.plant.truth["23", 1])
        rig.step()
        wait_for(
            lambda count=count: all(len(rig.heard.on(f"/area/{a}")) == count for a in AREAS),
            each=lambda: [a.tend() for a in agents],
        )
    for area in AREAS:
        assert [message["seq"] for message in rig.heard.on(f"/boundary/{area}")] == list(range(1, 11))
        for estimate, message in zip(estimates, rig.heard.on(f"/area/{area}"), strict=True):
            volts = dict(
                zip(
                    estimator.points,
                    zip(abs(estimate.voltages.phasors), estimate.voltages.sd, strict=True),
                    strict=True,
                )
            )
            for point in message["voltages"]:
                assert (point["voltage"], point["voltage_sd"]) == pytest.approx(
                    volts[point["bus"], point["phase"]], abs=3e-4
                )
            current, sd = estimate.currents
            amperes = dict(zip(estimator.branches, zip(abs(current), sd, strict=True), strict=True))
            for branch in message["currents"]:
                assert (branch["current"], branch["current_sd"]) == pytest.approx(
                    amperes[branch["line"], branch["phase"]], abs=5e-3
                )


@pytest.fixture
def running(rig, closing):
    """An agent that has estimated once, and the boundary that it used."""
    rig.write(CUTS + 'agents = ["17"]', interval=1)
    rig.start()
    agent = agent_for(rig, closing, "17")
    rig.step()
    wait_for(lambda: rig.heard.on("/area/17"), each=agent.tend)
    return agent, rig.heard.on("/boundary/17")[0]


def test_results_turn_stale_when_boundaries_stop_and_recover_when_they_return(rig, running):
    agent, _ = running
    rig.time.advance(5)
    first, stale = wait_for(lambda: rig.heard.on("/area/17")[1:] and rig.heard.on("/area/17"), each=agent.tend)
    assert stale["quality"]["state"] == "stale"
    assert stale["time"] == first["time"]
    assert stale["voltages"] == first["voltages"]
    rig.step()
    wait_for(lambda: rig.heard.on("/area/17")[-1]["quality"]["state"] != "stale", each=agent.tend)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model": "another"}, "other-model"),
        ({"time": "2026-03-09T11:00:00Z"}, "stale"),
        ({"time": "2026-03-09T13:00:00Z"}, "future"),
        ({"state": "AAAA"}, "malformed"),
        ({"state": "A" * 400}, "malformed"),
        ({"voltage": [[1e300, 0]] * 3}, "malformed"),
        ({"version": 2}, "malformed"),
        ({"state": "A" * 300_000}, "oversize"),
    ],
)
def test_a_boundary_that_does_not_fit_is_counted_and_dropped(rig, running, change, reason):
    agent, boundary = running
    rig.heard.client.publish("feederlens/tx-0417/boundary/17", json.dumps(boundary | change))
    wait_for(lambda: agent._admission.dropped, each=agent.tend)
    rig.step()
    results = wait_for(lambda: rig.heard.on("/area/17")[1:], each=agent.tend)
    assert [(message["boundary_seq"], message["dropped"]) for message in results] == [(2, {reason: 1})]


def test_a_damaged_model_leaves_the_old_one_in_use(rig, running):
    agent, _ = running
    model = rig.heard.on("/model/17")[0]
    rig.heard.client.publish(
        "feederlens/tx-0417/model/17", json.dumps(model | {"id": "x", "data": model["data"][:400]})
    )
    wait_for(lambda: agent._admission.dropped, each=agent.tend)
    assert agent._model.message.id == model["id"]


def test_the_gateway_raises_an_alarm_for_a_silent_agent_and_keeps_its_customers_in_the_record(rig, running):
    rig.step(70)
    assert [(alarm["subject"], alarm["state"]) for alarm in rig.alarms("agent")] == [("17", "raised")]
    assert "23" in {point["bus"] for point in rig.heard.on("/estimate")[-1]["voltages"]}


def test_the_gateway_feeds_the_areas_below_a_dead_agent_until_it_is_back(rig, closing):
    rig.write(CUTS + 'agents = ["14", "17"]', interval=1)
    assert rig.start().estimator.parents["17"] == "14"
    upper, lower = (agent_for(rig, closing, area) for area in ("14", "17"))

    def boundaries_from(agents, readings):
        before = len(rig.heard.on("/boundary/17"))
        heard = rig.gateway.inbox.agents_heard
        for _ in range(readings):
            results = len(rig.heard.on("/area/17"))
            now = rig.time.monotonic
            rig.step()
            wait_for(
                lambda results=results, now=now: (
                    len(rig.heard.on("/area/17")) > results and (upper not in agents or heard.get("14", 0) >= now)
                ),
                each=lambda: [agent.tend() for agent in agents],
            )
        return len(rig.heard.on("/boundary/17")) - before

    assert boundaries_from([upper, lower], 4) == 4
    rig.step(4)  # nobody tends the upper agent
    wait_for(lambda: lower._waiting)
    lower.tend()
    wait_for(lambda: len(rig.heard.on("/area/17")) == len(rig.heard.on("/boundary/17")) == 5)
    assert boundaries_from([lower], 5) == 5
    assert {message["quality"]["state"] for message in rig.heard.on("/area/17")} == {"degraded"}
    upper._waiting.clear()
    boundaries_from([upper, lower], 2)
    rig.drain()
    assert boundaries_from([upper, lower], 4) in (4, 5)  # the last of the two before may come late


def test_an_agent_process_needs_only_broker_site_and_area_and_can_bring_its_own_meter(rig, closing):
    rig.write(CUTS + '[[sensors]]\nname = "cabinet"\nbus = "17"', interval=0.1)
    own = closing(MeterServer({1: lambda: encode(SDM630, {f"v{k}": 231 + time.time() % 1 for k in "123"})}))
    (rig.folder / "agent.toml").write_text(
        f'site = "tx-0417"\narea = "17"\ninterval = 0.1\n[mqtt]\nurl = "{rig.broker.url}"\n'
        f'[[meters]]\nname = "cabinet"\nprofile = "eastron-sdm630"\nurl = "{own.url}"'
    )
    agents = (
        rig.spawn("subarea", "--broker", rig.broker.url, "--site", "tx-0417", "--area", "2"),
        rig.spawn("subarea", "--config", rig.folder / "agent.toml"),
    )
    rig.spawn()
    wait_for(lambda: all(any(message["voltages"] for message in rig.heard.on(f"/area/{area}")) for area in ("2", "17")))
    count = len(rig.heard.on("/sensor/cabinet"))
    wait_for(lambda: len(rig.heard.on("/sensor/cabinet")) > count + 10)
    rig.processes[-1].terminate()
    rig.processes[-1].wait()
    assert len(cli("export", "sensors", "--config", rig.path).out.splitlines()) > 1
    for agent in agents:
        agent.terminate()
        assert agent.wait(10) == 0


def test_only_agents_areas_are_published_when_that_is_asked_for(rig):
    rig.write(CUTS + 'agents = ["17"]\npublish = "agents"')
    rig.start()
    rig.step(2)
    rig.drain()
    rig.until(lambda: rig.heard.on("/boundary/17"))
    assert {last_name(name) for _, name, _ in rig.heard.received if "/model/" in name or "/boundary/" in name} == {"17"}


def test_a_name_stays_one_level_of_a_topic():
    name = topic("a/b", "boundary", name="#+/ é")
    assert name.count("/") == 3
    assert set(name) & set("#+ ") == set()
    assert last_name(name) == "#+/ é"
