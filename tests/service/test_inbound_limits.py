"""The sizes and rates of pushes, and of the messages between a gateway and its agents."""

import gzip
import io

import numpy as np
import pytest

from agent.errors import InputError
from agent.messaging.broker import parse_url
from agent.messaging.connection import Inbound
from agent.messaging.pushes import Label, PushMessage, pack, pack_days, read_days, read_label
from agent.moments import moment
from agent.service.subarea import SubareaAgent
from benchmarks.cases import FIRST_DAY
from benchmarks.rig import wait_for
from tests.service.test_inbound_rules import Listener
from tests.support import NOON, FakeClock, needs_mosquitto

KIB = 2**10
MIB = 2**20


@pytest.fixture
def time():
    return FakeClock()


@pytest.fixture
def agent(broker, time, closing):
    agent = SubareaAgent(parse_url(broker.url)[0], "tx-0417", "14", time.clock)
    connection = closing(agent.connection)
    wait_for(lambda: connection.connected and not connection.unanswered, each=agent.tend)
    return agent


def taken_of_a_thousand(send, dropped):
    before = dropped["rate"]
    for _ in range(1000):
        send()
    return 1000 - (dropped["rate"] - before)


@needs_mosquitto
def test_a_push_message_may_have_64_kib(rig):
    rig.write('[remote]\naccept = ["history"]')
    records = rig.start().publisher.records
    rig.until(lambda: not records.unanswered)
    rig.heard.client.publish("feederlens/tx-0417/push", b"{}")
    for name, size in (("too-large", 64 * KIB + 1), ("largest", 64 * KIB)):
        message = PushMessage(time=moment(NOON), id=name)
        rig.heard.client.publish("feederlens/tx-0417/push", message.encode().ljust(size))
    answers = rig.until(lambda: rig.heard.on("/pushed"))
    assert [answer["id"] for answer in answers] == ["largest"]
    assert rig.gateway.health().dropped_messages == {"malformed": 1, "oversize": 1}


@needs_mosquitto
@pytest.mark.parametrize(("kind", "largest"), [("model", 16 * MIB), ("boundary", 256 * KIB)])
def test_an_agent_parses_a_message_only_up_to_its_largest_size(rig, agent, kind, largest):
    dropped = agent._admission.dropped
    for size in (largest, largest + 1):
        rig.heard.client.publish(f"feederlens/tx-0417/{kind}/14", b"{}".ljust(size))
    wait_for(lambda: dropped.total() == 2, each=agent.tend)
    assert dropped == {"malformed": 1, "oversize": 1}


@pytest.mark.parametrize(("kind", "rate"), [("model", 2), ("boundary", 200)])
def test_an_agent_takes_messages_at_their_rate_or_in_a_burst_of_twice_that(agent, time, kind, rate):
    def send():
        agent._receive(Inbound(f"feederlens/tx-0417/{kind}/14", b"{}", False))
        agent.tend()

    dropped = agent._admission.dropped
    assert taken_of_a_thousand(send, dropped) == 2 * rate
    time.advance(1)
    assert taken_of_a_thousand(send, dropped) == rate


def test_a_gateway_takes_200_results_a_second_from_an_agent_or_a_burst_of_twice_that(tmp_path):
    listener = Listener(tmp_path)

    def send():
        listener.ages({}, topic="area/14")

    assert taken_of_a_thousand(send, listener.dropped) == 400
    listener.time.advance(1)
    assert taken_of_a_thousand(send, listener.dropped) == 200


def padded_line(packed, size):
    """A packed line of JSON, with spaces added until it unpacks to `size` bytes."""
    line = gzip.decompress(packed).rstrip()
    return gzip.compress(line.ljust(size - 1) + b"\n", compresslevel=1)


def test_a_parcel_may_unpack_to_256_mib():
    def days_read(excess):
        label = padded_line(pack(Label(site="a", customers={})), MIB + excess)
        day = padded_line(pack_days([("house", FIRST_DAY, np.ones(24))]), MIB)
        return len(list(read_days(io.BytesIO(label + day * 255))))

    assert days_read(excess=0) == 255
    with pytest.raises(InputError, match="256 MiB in all"):
        days_read(excess=1)


def test_a_pushed_network_must_unpack_to_less_than_16_mib():
    def network_read(size):
        label = Label(site="a", customers={}, network="n" * size)
        return read_label(io.BytesIO(pack(label))).network

    assert len(network_read(16 * MIB - KIB)) == 16 * MIB - KIB
    with pytest.raises(InputError, match="16 MiB for a network"):
        network_read(16 * MIB + 1)
