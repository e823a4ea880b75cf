"""Brokers that allow less than Mosquitto does by default."""

import signal
import socket
import ssl
import subprocess

import pytest
import trustme

from agent.messaging import connection
from agent.messaging.broker import parse_url
from agent.service.subarea import SubareaAgent
from agent.simulation.servers import EmbeddedBroker
from benchmarks.rig import NATS, Mosquitto, Nats, Relay, Subscriber, wait_for
from tests.service.mock_broker import MockBroker
from tests.service.test_outages import first_arrivals
from tests.support import SiteRig, cli, needs_mosquitto

SENSOR = '[[sensors]]\nname = "end"\nbus = "22"'


def mosquitto(settings):
    return pytest.param(
        lambda folder: Mosquitto(folder, settings=f"allow_anonymous true\n{settings}"),
        marks=needs_mosquitto,
        id=settings,
    )


def outage(rig, link):
    """Forty records, of which most are made while the link is silent."""
    rig.write(url=link.url)
    rig.start()
    rig.step(4)
    rig.until(lambda: not rig.gateway.store.backlog)
    link.silent = True
    rig.step(37)
    link.silent = False
    rig.until(lambda: not rig.gateway.store.backlog, 60)


def part(rig, name="broker"):
    rig.time.advance(0.5)
    rig.gateway.tend()
    return rig.gateway.health().parts[name]


@pytest.fixture(autouse=True)
def short_keepalive(monkeypatch):
    monkeypatch.setattr(connection, "KEEPALIVE", 1)


@pytest.mark.parametrize(
    "start",
    [
        *map(mosquitto, ("max_inflight_messages 1", "retain_available false", "max_packet_size 9000")),
        pytest.param(lambda folder: EmbeddedBroker(), id="amqtt"),
        pytest.param(Nats, marks=pytest.mark.skipif(not NATS, reason="nats-server is not installed"), id="nats"),
    ],
)
def test_no_record_is_missing_after_an_outage_on_any_broker(tmp_path, closing, start):
    rig = closing(SiteRig(tmp_path, broker := closing(start(tmp_path))))
    outage(rig, closing(Relay(broker.port)))
    rig.drain()
    assert sorted(first_arrivals(rig, "estimate")) == list(range(1, 41))
    assert rig.heard.on("/status") and any("/boundary/" in topic for _, topic, _ in rig.heard.received)


@pytest.mark.parametrize("most", [10, 1])
def test_receive_maximum_is_obeyed(rig, closing, most):
    broker = closing(MockBroker(receive_maximum=most))
    outage(rig, closing(Relay(int(broker.url.rpartition(":")[2]))))
    assert [*dict.fromkeys(broker.seqs())] == list(range(1, 41))
    assert broker.violations == 0
    assert f"connected (MQTT 5, {most} in flight)" in part(rig).detail


@needs_mosquitto
@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("max_qos 0", "only QoS 0"),
        ("max_packet_size 3000", "maximum packet size is 3000"),
        ("message_size_limit 3000", "Packet too large"),
    ],
)
def test_records_wait_for_a_limit_to_be_raised_and_block_nothing_else(rig, tmp_path, closing, limit, cause):
    strict = closing(Mosquitto(tmp_path, settings=f"allow_anonymous true\n{limit}"))
    heard = closing(Subscriber(strict.port))
    rig.write("[alarms]\nhold = 0", url=(link := closing(Relay(strict.port))).url)
    assert cause in cli("check", "--config", rig.path).out
    rig.add_history()  # without it, the wide band would raise an alarm before the first estimate
    rig.start()
    rig.step(4)
    rig.plant.tap = 1.2
    rig.step(2)
    rig.until(lambda: heard.on("/status") and ("qos" in limit or heard.on("/alarm")))
    rig.until(lambda: cause in part(rig).detail and rig.gateway.publisher.records.connected)
    assert heard.on("/estimate") == []
    assert rig.gateway.store.delivered == 0
    assert not part(rig).ok
    link.target = rig.broker.port
    waiting = rig.gateway.store._counters["estimate"]
    strict.close()
    rig.until(lambda: part(rig).ok)
    rig.drain()
    arrived = rig.until(
        lambda: (
            len(first_arrivals(rig, "estimate")) == rig.gateway.store._counters["estimate"]
            and first_arrivals(rig, "estimate")
        )
    )
    # One that is made meanwhile may pass those that are held.
    assert [seq for seq in arrived if seq <= waiting] == list(range(1, waiting + 1))


@needs_mosquitto
def test_an_agent_that_starts_late_gets_its_model_from_a_broker_that_retains_nothing(tmp_path, closing):
    broker = closing(
        Mosquitto(tmp_path, settings="allow_anonymous true\nretain_available false\nmax_inflight_messages 1")
    )
    rig = closing(SiteRig(tmp_path, broker))
    rig.write('[areas]\nboundaries = ["14"]\nagents = ["14"]', interval=20)
    rig.start()
    rig.until(lambda: rig.heard.on("/model/14"))
    agent = SubareaAgent(parse_url(broker.url)[0], "tx-0417", "14", rig.time.clock)
    closing(agent.connection)
    wait_for(lambda: agent.connection.connected and not agent.connection.unanswered, each=agent.tend)
    rig.step(3)
    wait_for(lambda: len(rig.heard.on("/model/14")) == 2, each=rig.gateway.tend)
    wait_for(lambda: agent._model, each=agent.tend)
    rig.step()
    wait_for(lambda: any(message["voltages"] for message in rig.heard.on("/area/14")), each=agent.tend)


@pytest.mark.parametrize("hang_ups", [1, 2])
def test_a_broker_that_hangs_up_while_it_starts_is_still_spoken_to_in_version_5(rig, closing, hang_ups):
    broker = closing(MockBroker(hang_ups=hang_ups))
    rig.write("connections = 1", url=broker.url)
    rig.start()
    assert broker.versions[-1] == 5
    assert "MQTT 5" in part(rig).detail


@needs_mosquitto
def test_connections_that_evict_each_other_become_one(rig, tmp_path, closing):
    broker = closing(Mosquitto(tmp_path, settings="allow_anonymous true\nuse_username_as_clientid true"))
    heard = closing(Subscriber(broker.port, user="utility"))
    rig.write('username = "tx-0417"\n[areas]\nboundaries = ["14"]', url=broker.url)
    publisher = rig.start(connected=False).publisher
    rig.until(lambda: publisher.live is publisher.records and publisher.live.connected)
    rig.step(4)
    rig.until(lambda: len(heard.on("/boundary/14")) == 4 and len(heard.on("/estimate")) == 3)
    assert heard.on("/status")[-1]["state"] == "online"
    assert bool(heard.on("/model/14"))
    assert "would evict the running gateway" in cli("check", "--config", rig.path).out


@needs_mosquitto
def test_a_broker_that_restarts_twice_keeps_both_connections(rig):
    publisher = rig.start().publisher
    for count in (2, 3):
        rig.broker.close()
        rig.broker.start()
        rig.until(lambda count=count: min(publisher.live.connections, publisher.records.connections) == count)
    assert publisher.live is not publisher.records


def test_a_barred_topic_holds_its_own_records_and_no_others(rig, closing):
    broker = closing(MockBroker())
    broker.answer = lambda topic, payload: 0x87 * topic.endswith("/estimate")
    rig.write(url=broker.url)
    rig.start()
    rig.step(25)
    rig.meter.close()
    rig.step(6)
    rig.until(lambda: any(b'"kind":"meter"' in payload for topic, payload in broker.accepted if "alarm" in topic))
    assert rig.gateway.store.delivered == 0
    assert "estimate: Not authorized" in part(rig).detail
    broker.answer = lambda topic, payload: 0
    rig.until(lambda: part(rig).ok and not rig.gateway.store.backlog)
    assert [*dict.fromkeys(broker.seqs())][:30] == list(range(1, 31))


def test_a_second_connection_that_is_turned_down_is_given_up(rig, closing):
    rig.write(url=(broker := closing(MockBroker(one_connection=True))).url)
    publisher = rig.start(connected=False).publisher
    rig.until(lambda: publisher.live is publisher.records and publisher.live.connected)
    rig.step(3)
    rig.until(lambda: broker.seqs() == [1, 2])


def test_a_record_refused_for_a_quota_is_tried_again_soon(rig, closing):
    broker = closing(MockBroker())
    refusals = [0x97] * 2
    broker.answer = lambda topic, payload: refusals.pop() if refusals and b'"seq":3' in payload else 0
    rig.write(url=broker.url, interval=1, report=1)
    rig.start()
    rig.step(5)
    rig.until(lambda: not refusals and 4 in broker.seqs())
    rig.time.advance(1)
    rig.until(lambda: not rig.gateway.store.backlog)
    assert sorted(broker.seqs()) == [1, 2, 3, 4]
    assert rig.gateway.publisher.records.connections == 1


def test_a_refusal_is_named_by_its_own_cause(rig, closing):
    broker = closing(MockBroker(properties=b"\x28\x00"))  # no wildcards
    broker.suback = 0x87
    broker.answer = lambda topic, payload: 0x97 * topic.endswith("/estimate")
    rig.write(SENSOR, url=broker.url)
    refused = "refuses the subscription to feederlens/tx-0417/sensor/end: Not authorized"
    assert refused in cli("check", "--config", rig.path).out
    rig.start()
    rig.step(2)
    wait_for(lambda: "Quota exceeded" in part(rig).detail and refused in part(rig, "live broker").detail)
    assert not rig.gateway.health().ok


def test_check_sends_the_largest_size_but_no_record_and_predicts_the_traffic(rig, closing):
    rig.write(url=(broker := closing(MockBroker())).url)
    said = cli("check", "--config", rig.path).out
    ((topic, trial),) = broker.accepted
    rig.start()
    rig.step(3)
    rig.until(lambda: broker.seqs())
    sizes = {topic: len(payload) for topic, payload in broker.accepted[1:]}
    assert topic == "feederlens/tx-0417/status"
    assert len(trial) == pytest.approx(max(sizes.values()), rel=0.1)
    total, for_agents = (int(said.partition(words)[2].split()[0]) for words in ("about ", "of which "))
    assert total - for_agents == pytest.approx(
        30 * (1440 * sizes["feederlens/tx-0417/estimate"] + 288 * 1700) / 2**20, rel=0.1
    )
    broker.answer = lambda topic, payload: 0x95
    rig.stop()
    assert "Packet too large" in cli("check", "--config", rig.path).out


def test_a_slow_handshake_with_alpn_a_fixed_id_and_a_prefix(rig, tmp_path, closing):
    ca = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    context.set_alpn_protocols(["x-mqtt"])
    broker = closing(MockBroker(tls=context, handshake=6))
    rig.write(
        f'ca_file = "ca.pem"\nalpn = "x-mqtt"\nclient_id = "thing-7"\ntopic_prefix = "grid/lv"\n{SENSOR}',
        url=broker.url,
    )
    rig.start(connected=False)
    rig.step(2)
    wait_for(lambda: broker.client_ids)
    broker.handshake = 0
    rig.until(lambda: broker.seqs() and broker.subscribed)
    assert {*broker.protocols} == {"x-mqtt"}
    assert {*broker.client_ids} == {"thing-7"}
    assert broker.subscribed == ["grid/lv/tx-0417/sensor/+"]
    assert all(topic.startswith("grid/lv/tx-0417/") for topic, _ in broker.accepted)


def test_a_ca_without_key_usage_is_named_under_strict_checks(rig, tmp_path, closing):
    """It is made as mosquitto-tls(7) says."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 9"
    for command in (
        f"req -x509 {key} -subj /CN=ca -keyout ca.key -out ca.pem",
        f"req -x509 {key} -subj /CN=b -addext subjectAltName=IP:127.0.0.1 "
        "-CA ca.pem -CAkey ca.key -keyout b.key -out b.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(tmp_path / "b.pem", tmp_path / "b.key")
    broker = closing(MockBroker(tls=context))
    for strict, said in (("true", "or set strict_certificates = false"), ("false", "connected (MQTT 5)")):
        rig.write(f'ca_file = "ca.pem"\nstrict_certificates = {strict}', url=broker.url)
        assert said in cli("check", "--config", rig.path).out


def test_websockets(rig, closing):
    broker = closing(EmbeddedBroker(websockets=True))
    rig.write(url=f"{broker.url}/mqtt")
    store = rig.start().store
    rig.step(3)
    rig.until(lambda: store.delivered == 2)
    assert "MQTT 3.1.1" in part(rig).detail


def test_records_name_their_stream_and_network(rig):
    def record():
        rig.heard.received.clear()
        rig.start()
        rig.step(2)
        rig.stop()
        return wait_for(lambda: rig.heard.on("/estimate"))[0]

    first = record()
    restarted = record()
    for path in rig.folder.glob("site.db*"):
        path.unlink()
    (network := rig.folder / "network.json").write_text(network.read_text().replace('"length": ', '"length": 1', 1))
    replaced = record()
    assert restarted["stream"] == first["stream"]
    assert restarted["network"] == first["network"]
    assert restarted["seq"] > 1
    assert replaced["seq"] == 1
    assert replaced["stream"] != first["stream"]
    assert replaced["network"] != first["network"]


def test_a_renamed_site_goes_offline_under_its_old_name_and_leaves_no_profiles(rig, closing):
    rig.write('[areas]\nboundaries = ["14"]', interval=0.1)
    process = rig.spawn()
    wait_for(lambda: rig.heard.on("tx-0417/model/14"))
    rig.path.write_text(rig.path.read_text().replace("tx-0417", "tx-9"))
    process.send_signal(signal.SIGHUP)
    wait_for(lambda: rig.heard.on("tx-9/model/14") and rig.heard.on("tx-9/status"))
    late = closing(Subscriber(rig.broker.port))
    wait_for(lambda: late.on("tx-9/model/14") and late.on("tx-0417/status"))
    assert late.on("tx-0417/model/14") == []
    assert late.on("tx-0417/status")[-1]["state"] == "offline"


def test_nothing_optional_stops_the_measuring(rig, closing):
    taken = closing(socket.create_server(("127.0.0.1", 0)))
    broken = '[mqtt.local]\nurl = "mqtts://127.0.0.1:1"\nca_file = "gone.pem"\n'
    broken += '[[sensors]]\nname = "moved"\nbus = "nowhere"\n'
    rig.write(f'{broken}{SENSOR}\n[web]\nlisten = "127.0.0.1:{taken.getsockname()[1]}"', interval=0.1, report=0.2)
    process = rig.spawn()
    wait_for(lambda: rig.heard.on("/estimate") and len(rig.heard.on("/alarm")) >= 3)
    alarms = {alarm["subject"]: alarm["message"] for alarm in rig.heard.on("/alarm") if alarm["kind"] == "left-out"}
    assert alarms.keys() == {"page", "local broker", "sensor moved"}
    assert "gone.pem" in alarms["local broker"] and "nowhere" in alarms["sensor moved"]
    assert not any("/model/" in topic for _, topic, _ in rig.heard.received)
    process.send_signal(signal.SIGHUP)
    wait_for(lambda: "reloading" in rig.log)
