"""The table of a broker connection's states, its back-off and its queue, without a broker."""

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from agent.messaging.broker import Broker
from agent.messaging.connection_state import STATE_CHANGES, Backoff, StateMachine
from agent.messaging.connection_state import ConnectionEvent as Event
from agent.messaging.connection_state import ConnectionState as State
from agent.messaging.negotiation import Offer
from agent.messaging.outbound import Outbound, SendQueue, TopicRefusals

CONNECTING = [Event.SOCKET_OPENED, Event.ANSWERED, Event.ACCEPTED]


def after(state, events):
    machine = StateMachine()
    machine.state = state
    for event in events:
        machine.report(event)
    return machine.state


def test_every_state_has_a_row_and_can_be_reached_and_every_event_is_used():
    assert set(STATE_CHANGES) == set(State)
    assert {state for row in STATE_CHANGES.values() for state in row.values()} == set(State)
    assert {event for row in STATE_CHANGES.values() for event in row} == set(Event)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        pytest.param([Event.FAILED], State.DOWN, id="unreachable"),
        pytest.param([Event.SOCKET_OPENED, Event.FAILED], State.UNANSWERED, id="hung up on"),
        pytest.param([Event.SOCKET_OPENED, Event.ANSWERED, Event.FAILED], State.DOWN, id="refused"),
        pytest.param([Event.SOCKET_OPENED, Event.ANSWERED], State.ANSWERED, id="another version is wanted"),
        pytest.param(CONNECTING, State.CONNECTED, id="accepted"),
        pytest.param([*CONNECTING, Event.FAILED], State.DOWN, id="lost"),
        pytest.param([*CONNECTING, Event.SOCKET_OPENED], State.UNANSWERED, id="lost without a report"),
    ],
)
def test_how_an_attempt_ends(events, expected):
    assert after(StateMachine().state, [Event.STARTED, *events]) is expected


@pytest.mark.parametrize("state", [state for state in State if state is not State.CLOSED])
def test_an_attempt_can_succeed_whatever_came_before(state):
    assert after(state, CONNECTING) is State.CONNECTED


def test_only_an_accepted_answer_connects():
    ways = [
        (state, event) for state in State for event in STATE_CHANGES[state] if after(state, [event]) is State.CONNECTED
    ]
    assert ways == [(State.ANSWERED, Event.ACCEPTED)]


@pytest.mark.parametrize("state", State)
def test_closing_holds_against_late_reports_until_the_next_start(state):
    assert after(state, [Event.CLOSED, *CONNECTING]) is State.CLOSED
    assert after(state, [Event.CLOSED, Event.FAILED]) is State.CLOSED
    assert after(state, [Event.CLOSED, Event.STARTED]) is State.DOWN


def test_a_report_returns_the_state_before_it():
    machine = StateMachine()
    assert machine.report(Event.STARTED) is State.CLOSED
    assert machine.report(Event.CLOSED) is State.DOWN


def test_brief_connections_slow_the_attempts_and_a_lasting_one_ends_that():
    backoff = Backoff()
    reconnect_delays = []
    restart_delays = []
    for seconds in [0.1] * 8 + [60]:
        backoff.note_connected(100)
        backoff.note_lost(100 + seconds)
        backoff.count_brief_as_attempts()
        reconnect_delays.append(backoff.reconnect_delay)
        restart_delays.append(backoff.restart_delay)
    assert reconnect_delays == [1, 1, 2, 4, 8, 16, 20, 20, 1]
    assert restart_delays == [0, 2, 4, 8, 16, 16, 16, 16, 0]


def test_an_answer_that_comes_before_publish_returns_is_not_lost():
    queue = SendQueue(TopicRefusals(Broker("unused", 1883)))
    message = Outbound("topic", b"payload", retain=False)

    def publish(_message, _offer):
        queue.post_answer(7, ReasonCode(PacketTypes.PUBACK))
        return 7

    queue.queued.append(message)
    queue.send_queued(Offer(), publish)
    queue.take_answers()
    assert message.state == "accepted"
