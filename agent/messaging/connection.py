"""One long-lived MQTT connection, which keeps within what its broker offers. All use of paho is here.

Two threads share it. The owner's calls the public methods. paho's runs the `_when_...` callbacks, which note what
happened and wake the owner, who then calls `tend`. Neither waits for the other: only a change of state takes a lock.

    part          written by   how
    `_settings`   nobody
    `_machine`    both         under its lock, by the table in `connection_state.py`
    `_client`     the owner    replaced at each start; from then on the old client's callbacks are ignored
    `_run`        both         replaced with the client; each field is set whole
    `_versions`   paho         and by the owner while the broker is mute, when paho has nothing to report
    `_backoff`    paho
    `_sending`    the owner    paho only posts answers to it, and may clear its size limit
    `_refusals`   both         its dictionary is replaced, and never changed
    public ones   paho         but the owner may reset `rebuffs`, and `settle` may give the `problem`
"""

import contextlib
import logging
import math
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from agent.messaging import broker_errors
from agent.messaging.broker import Broker
from agent.messaging.connection_state import LONGEST_RETRY, Backoff, ConnectionEvent, ConnectionState, StateMachine
from agent.messaging.negotiation import Mode, Offer, Session, Versions
from agent.messaging.outbound import Outbound, PublishCount, SendQueue, TopicRefusals

log = logging.getLogger(__name__)
KEEPALIVE = 20  # seconds; a link that has gone silent is dropped after about twice this
HANDSHAKE = 30.0  # seconds for each step of connecting, which is slow on a poor mobile link
ANSWER_WITHIN = 10.0  # seconds that a command waits for an answer
#: Seconds. Some brokers that lack MQTT 5 hang on a request for a session, and a trial without one would end it.
MUTE = 3.0
UNTRIED = "not connected yet"
MOST_UNSENT = 500  # live messages; past it, newer ones are dropped and not queued
ROOM_FOR_HEADER = 1024  # bytes of an inbound packet beside its payload
#: Each topic filter, with the plain topics that stand in for it on a broker without wildcards.
Subscriptions = Mapping[str, Sequence[str]]

# Mosquitto answers so past its message_size_limit. The standard does not list that, and paho would hang up on it.
ReasonCode.names[broker_errors.PACKET_TOO_LARGE]["Packet too large"].append(PacketTypes.PUBACK)


@dataclass(frozen=True)
class Inbound:
    topic: str
    payload: bytes
    retained: bool
    receipt: tuple[int, int] | None = None  # in a lasting session: the connection and the packet, for `acknowledge`


class _Settings(NamedTuple):
    client_id: str
    wake: Callable[[], object]
    will: Callable[[], tuple[str, bytes]] | None  # gives its topic and payload
    subscriptions: Subscriptions
    on_message: Callable[[Inbound], object] | None
    largest_message: int  # bytes
    session: Session | None


@dataclass
class _ClientRun:
    """What lasts as long as one paho client, which speaks one version of MQTT. Times are by the monotonic clock."""

    mode: Mode
    rests_from: float = field(default_factory=time.monotonic)  # it is not replaced until a while after this
    replace_at_once: bool = False
    thread: threading.Thread = field(default_factory=threading.current_thread)  # the owner's, until paho's runs
    socket_opened_at: float = 0.0
    count: PublishCount = field(default_factory=PublishCount)


class _Client(mqtt.Client):
    def loop_forever(self, *_: Any, **options: Any) -> MQTTErrorCode:
        """Traffic wakes paho's thread. Without any, only the keep-alive needs it, and not once a second."""
        return super().loop_forever(timeout=KEEPALIVE / 5, **options)


def _new_client(broker: Broker, settings: _Settings, mode: Mode) -> mqtt.Client:
    """One that will connect when its thread is started."""
    session = settings.session
    client = _Client(
        CallbackAPIVersion.VERSION2,
        settings.client_id,
        clean_session=False if session and mode is Mode.V311 else None,
        manual_ack=bool(session),
        protocol=mqtt.MQTTv311 if mode is Mode.V311 else mqtt.MQTTv5,
        transport="websockets" if broker.path else "tcp",
    )
    client.reconnect_delay_set(1, LONGEST_RETRY)
    client.max_inflight_messages = 0  # no limit, as the `SendQueue` keeps the count
    client.connect_timeout = HANDSHAKE
    if broker.path:
        client.ws_set_options(broker.path)
    if broker.tls:
        client.tls_set_context(broker.tls)
    if broker.username:
        client.username_pw_set(broker.username, broker.password)

    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    if mode is Mode.V5_FULL:
        properties.MaximumPacketSize = settings.largest_message + ROOM_FOR_HEADER
    if mode is Mode.V311:
        client.connect_async(broker.host, broker.port, KEEPALIVE)
    elif session:
        properties.SessionExpiryInterval = session.seconds
        properties.ReceiveMaximum = session.unacknowledged
        client.connect_async(broker.host, broker.port, KEEPALIVE, clean_start=False, properties=properties)
    else:
        client.connect_async(broker.host, broker.port, KEEPALIVE, properties=properties)
    return client


class BrokerConnection:
    """It starts to connect at once, and goes on trying until it is closed."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        wake: Callable[[], object],
        *,
        will: Callable[[], tuple[str, bytes]] | None = None,
        subscriptions: Subscriptions | None = None,
        on_message: Callable[[Inbound], object] | None = None,
        largest_message: int = 2**21,
        session: Session | None = None,
    ) -> None:
        self.broker = broker
        self.problem = UNTRIED
        self.offer = Offer()
        self.connections = 0  # rises at each connect, when retained messages should be sent again
        self.rebuffs = 0  # attempts that the broker turned down
        self.accepted_at = -math.inf  # the latest such moment, by the monotonic clock
        self.lost_at = -math.inf  # likewise
        self.unanswered: dict[int, str] = {}  # subscriptions, by their packet's id

        self._settings = _Settings(client_id, wake, will, subscriptions or {}, on_message, largest_message, session)
        self._machine = StateMachine()
        self._versions = Versions(needs_full=bool(will or subscriptions) and not session)
        self._backoff = Backoff()
        self._refusals = TopicRefusals(broker)
        self._sending = SendQueue(self._refusals)
        self._start()

    @property
    def connected(self) -> bool:
        return self._machine.state is ConnectionState.CONNECTED

    @property
    def refusals(self) -> dict[str, str]:
        """By topic: why it does not get through."""
        return self._refusals.by_topic

    # In the owner's thread

    def send_live(self, topic: str, payload: bytes) -> bool:
        """Now or never."""
        if not self.connected or self._run.count.unfinished >= MOST_UNSENT:
            return False
        if too_large := self._sending.too_large(topic, payload, self.offer):
            self._refusals.note(topic, too_large)
            return False
        self._refusals.clear(topic)
        self._run.count.sent += 1
        return self._client.publish(topic, payload).rc == mqtt.MQTT_ERR_SUCCESS

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> Outbound:
        """At QoS 1, and retained, as far as the broker offers those. `tend` keeps its state up to date."""
        self._exchange()  # what was meant for an earlier connection is given up first
        message = Outbound(topic, payload, retain)
        self._sending.queued.append(message)
        self._exchange()
        return message

    def acknowledge(self, message: Inbound) -> None:
        """One that came on an earlier connection is sent again, and is acknowledged then."""
        if message.receipt and self.connected:
            connection, packet = message.receipt
            if connection == self.connections:
                self._client.ack(packet, qos=1)

    def forget_size_limit(self) -> None:
        """One that was not announced."""
        self._sending.forget_size_limit()

    def tend(self) -> None:
        """Also starts a new client if another version is to be tried, or if paho's thread has died."""
        self._exchange()
        if self._is_mute():
            self._note_no_answer()
        run = self._run
        has_rested = run.replace_at_once or time.monotonic() - run.rests_from >= self._backoff.restart_delay
        if has_rested and (self._versions.wanted is not run.mode or not run.thread.is_alive()):
            self.restart()

    def restart(self) -> None:
        self.close(0)
        self._start()

    def close(self, seconds: float = 1.0) -> None:
        """Wait up to `seconds` for what is on its way, and never for a connection attempt that hangs."""
        deadline = time.monotonic() + seconds
        while self.connected and self._is_sending() and time.monotonic() < deadline:
            time.sleep(0.005)
            self._exchange()
        before = self._machine.report(ConnectionEvent.CLOSED)
        with contextlib.suppress(OSError):
            self._client.disconnect()
        stopper = threading.Thread(target=self._client.loop_stop, daemon=True)
        stopper.start()
        if before is ConnectionState.CONNECTED:
            stopper.join(timeout=0.5)
        self._exchange()

    def _start(self) -> None:
        mode = self._versions.wanted
        client = _new_client(self.broker, self._settings, mode)
        client.on_pre_connect = self._guarded(self._when_pre_connect)
        client.on_socket_open = self._guarded(self._when_socket_open)
        client.on_connect = self._guarded(self._when_connect)
        client.on_connect_fail = self._guarded(self._when_connect_fail)
        client.on_disconnect = self._guarded(self._when_disconnect)
        client.on_publish = self._guarded(self._when_publish)
        client.on_subscribe = self._guarded(self._when_subscribe)
        client.on_message = self._guarded(self._when_message)
        self._client = client  # first, so that the old client's callbacks cannot reach the new run
        self._run = _ClientRun(mode)
        self._machine.report(ConnectionEvent.STARTED)
        client.loop_start()

    def _exchange(self) -> None:
        """Take in the broker's answers, and send as much as it has room for."""
        self._sending.take_answers()
        if not self.connected or self._sending.connection != self.connections:
            self._sending.start_afresh(self.connections)
        self._sending.send_queued(self.offer, self._publish)

    def _publish(self, message: Outbound, offer: Offer) -> int:
        self._run.count.sent += 1
        retain = message.retain and offer.retain
        return self._client.publish(message.topic, message.payload, qos=offer.qos, retain=retain).mid

    def _is_sending(self) -> bool:
        return bool(self._sending.queued) or self._run.count.unfinished > 0

    def _is_mute(self) -> bool:
        if not self._settings.session or self._run.mode is not Mode.V5:
            return False
        is_waiting = self._machine.state is ConnectionState.UNANSWERED
        return is_waiting and time.monotonic() - self._run.socket_opened_at > MUTE

    # In either thread

    def _note_no_answer(self) -> None:
        self._versions.hung_up(self._run.mode, self._backoff.attempts)
        self._run.replace_at_once = self._versions.wanted is Mode.V311

    # In paho's thread

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """An exception would end paho's thread, while the client went on claiming to be connected."""

        def guarded(client: mqtt.Client, _userdata: object, *arguments: Any) -> None:
            try:
                if client is self._client:
                    callback(*arguments)
            except Exception:
                log.exception("an MQTT callback failed")

        return guarded

    def _when_pre_connect(self) -> None:
        self._run.thread = threading.current_thread()
        self._backoff.attempts += 1
        self._client.drop_out_messages()  # they may not fit the next offer
        if self._settings.will and self._run.mode is not Mode.V5:
            offer = self.offer if self._run.mode is Mode.V5_FULL else Offer()
            topic, payload = self._settings.will()
            self._client.will_set(topic, payload, qos=offer.qos, retain=offer.retain)

    def _when_socket_open(self, opened: object) -> None:
        if isinstance(opened, socket.socket):
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._run.socket_opened_at = time.monotonic()
        self._machine.report(ConnectionEvent.SOCKET_OPENED)

    def _when_connect(self, _flags: object, reason: Any, properties: object) -> None:
        self._machine.report(ConnectionEvent.ANSWERED)
        mode = self._run.mode
        if reason == broker_errors.UNSUPPORTED_VERSION:
            self._versions.refused(mode)
            self._run.replace_at_once = mode is not Mode.V311
            if mode is Mode.V311:
                self._fail(f"it refuses this client: {reason}")
        elif reason in (broker_errors.NO_RETAIN, broker_errors.NO_SUCH_QOS) and mode is Mode.V5_FULL:
            self._versions.start_again()  # to learn its new offer
        elif reason.is_failure:
            self.rebuffs += 1
            self._fail(f"it refuses this client: {broker_errors.refusal(reason, of_login=True)}")
        else:
            self.accepted_at = time.monotonic()
            self.offer = Offer() if mode is Mode.V311 else Offer.of(properties)
            if self._versions.accepted(mode):
                self._begin()
            else:
                self._run.replace_at_once = True
        self._settings.wake()

    def _begin(self) -> None:
        self._refusals.clear_all()
        self._subscribe()
        self._run.count.finished = self._run.count.sent  # paho will not report on what it has dropped
        self._backoff.note_connected(time.monotonic())
        self.connections += 1
        # The owner may send from here on, so all that it needs is set above.
        self._machine.report(ConnectionEvent.ACCEPTED)
        self.problem = ""
        log.info("%s is connected to the broker at %s (%s)", self._settings.client_id, self.broker, self.offer)

    def _subscribe(self) -> None:
        self.unanswered = {}
        session = self._settings.session
        topics = self.offer.filters(self._settings.subscriptions)
        given_up: list[str] = []
        if session and self.offer.sharing:
            topics, given_up = session.filters(topics)
        for topic in topics:
            _, packet = self._client.subscribe(topic, qos=1 if session else 0)
            self.unanswered[packet or 0] = topic
        if given_up:
            self._client.unsubscribe(given_up)

    def _when_subscribe(self, packet: int, reasons: Sequence[Any], _properties: object) -> None:
        topic = self.unanswered.get(packet)
        if topic and reasons[0].is_failure:
            cause = "Check its ACL" if self._run.mode is Mode.V311 else broker_errors.refusal(reasons[0])
            self._refusals.note(topic, f"it refuses the subscription to {topic}: {cause}")
        elif topic and self._settings.session and reasons[0].value == 0:
            self._refusals.note(topic, f"it grants only QoS 0 for {topic}, so messages can be lost. Allow QoS 1")
        self.unanswered.pop(packet, None)

    def _when_connect_fail(self) -> None:
        self._fail(broker_errors.unreachable(sys.exception()))

    def _when_disconnect(self, flags: Any, reason: Any, _properties: object) -> None:
        state = self._machine.state
        if state is ConnectionState.CONNECTED:
            self._note_loss()
            self._fail(self._cause_of_loss(flags, reason))
        elif state is ConnectionState.UNANSWERED:
            self._note_no_answer()
            if not self._run.replace_at_once:
                self.rebuffs += 1
                needs = "a valid client certificate (cert_file)" if self.broker.tls else "TLS (mqtts://)"
                self._fail(f"it closed the connection without an answer. It may need {needs}")
            self._settings.wake()

    def _note_loss(self) -> None:
        now = time.monotonic()
        self._backoff.note_lost(now)
        # paho forgets its back-off at each connect, so a broker that hangs up at once would be called every second.
        self._client.reconnect_delay_set(self._backoff.reconnect_delay, LONGEST_RETRY)
        self.lost_at = now
        self._sending.doubt_size_limit(self.connections)
        if self._run.mode is Mode.V311:  # the broker may come back with MQTT 5
            self._versions.start_again()
            self._run.rests_from = now
            self._backoff.count_brief_as_attempts()

    def _cause_of_loss(self, flags: Any, reason: Any) -> str:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            return f"it ended the connection: {broker_errors.refusal(reason)}"
        if self._backoff.keeps_hanging_up:
            return "it keeps hanging up. Check its ACL and size limit, and that no other client has this id"
        return f"the connection was lost ({reason})"

    def _fail(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("broker %s: %s", self.broker, problem)
        self._machine.report(ConnectionEvent.FAILED)
        self.problem = problem
        self._settings.wake()

    def _when_publish(self, packet: int, reason: Any, _properties: object) -> None:
        self._run.count.finished += 1
        if self._sending.post_answer(packet, reason):
            self._settings.wake()

    def _when_message(self, message: mqtt.MQTTMessage) -> None:
        if not self._settings.on_message:
            return
        receipt = None
        if self._settings.session and message.qos and self.connected:
            receipt = (self.connections, message.mid)
        self._settings.on_message(Inbound(message.topic, bytes(message.payload), bool(message.retain), receipt))


# Waiting for a broker, as a command does and a service never may


def wait(connection: BrokerConnection, done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        time.sleep(0.02)
        connection.tend()


def settle(connection: BrokerConnection) -> None:
    """Until it is up and subscribed, or else has its `problem`."""
    wait(connection, lambda: connection.problem != UNTRIED, HANDSHAKE + 5)
    if connection.problem == UNTRIED:
        connection.problem = "it does not answer. Check its address"
    wait(connection, lambda: not connection.connected or not connection.unanswered, ANSWER_WITHIN)


@contextlib.contextmanager
def connected(
    broker: Broker,
    client_id: str,
    subscriptions: Subscriptions,
    *,
    on_message: Callable[[Inbound], object] | None = None,
) -> Iterator[BrokerConnection]:
    connection = BrokerConnection(broker, client_id, lambda: None, subscriptions=subscriptions, on_message=on_message)
    with contextlib.closing(connection):
        settle(connection)
        yield connection
