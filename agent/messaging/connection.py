"""One long-lived MQTT connection, which keeps within what its broker offers. All use of paho is here."""

import contextlib
import logging
import math
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from agent.messaging import broker_errors
from agent.messaging.broker import Broker
from agent.messaging.negotiation import Mode, Offer, Session, Versions
from agent.messaging.outbound import Outbound

log = logging.getLogger(__name__)
KEEPALIVE = 20  # seconds; a link that has gone silent is dropped within twice this
HANDSHAKE = 30.0  # seconds for each step of connecting, which is slow on a poor mobile link
LONGEST_RETRY = 20
#: Seconds. Some brokers that lack MQTT 5 hang on a request for a session, and a trial without one would end it.
MUTE = 3.0
BRIEF = 2.0  # seconds; a connection that ends sooner counts as a failed attempt
UNTRIED = "not connected yet"
MOST_UNSENT = 500  # live messages; past it, newer ones are dropped and not queued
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


class _Oversize(NamedTuple):
    """A limit that the broker did not announce. It may hang up on each message past it."""

    size: int
    connection: int  # on which it showed
    cause: str


class BrokerConnection:
    """Callbacks run in paho's thread. They only note what happened and `wake` the owner, who then calls `tend`."""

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
        self._session = session
        self.broker = broker
        self._client_id = client_id
        self._wake = wake
        self._will = will
        self._subscriptions = subscriptions or {}
        self._on_message = on_message
        self._largest = largest_message
        self.connected = False
        self.problem = UNTRIED
        self.offer = Offer()
        self.refusals: dict[str, str] = {}  # by topic: why it does not get through. It is replaced, never changed.
        self.connections = 0  # rises at each connect, when retained messages should be sent again
        self.rebuffs = 0  # attempts that the broker turned down
        self.accepted_at = self.lost_at = -math.inf  # the latest such moments, by the monotonic clock
        self.unanswered: dict[int, str] = {}  # subscriptions, by their packet's id
        self._queued = deque[Outbound]()
        self._flying = dict[int, Outbound]()
        self._flying_on = 0
        self._answers: deque[tuple[int, Any]] = deque()  # a packet's id, and its reason code
        self._oversize: _Oversize | None = None
        self._versions = Versions(needs_full=bool(will or subscriptions) and not session)
        self._attempts = 0
        self._brief = 0
        self._connected_at = 0.0
        self._opened = 0.0
        self._start()

    def _start(self) -> None:
        self._mode = self._versions.wanted
        self._thread = threading.current_thread()
        broker = self.broker
        self._sent = self._finished = 0
        self._started = time.monotonic()
        self._answered = True
        self._hurry = False
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=False if self._session and self._mode is Mode.V311 else None,
            manual_ack=bool(self._session),
            protocol=mqtt.MQTTv311 if self._mode is Mode.V311 else mqtt.MQTTv5,
            transport="websockets" if broker.path else "tcp",
        )
        events = (
            "pre_connect",
            "socket_open",
            "connect",
            "connect_fail",
            "disconnect",
            "publish",
            "subscribe",
            "message",
        )
        for name in events:
            setattr(client, f"on_{name}", self._guarded(getattr(self, f"_when_{name}")))
        client.reconnect_delay_set(1, LONGEST_RETRY)
        client.max_inflight_messages, client.connect_timeout = 0, HANDSHAKE  # `_exchange` keeps the count
        if broker.path:
            client.ws_set_options(broker.path)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        if self._mode is Mode.V5_FULL:
            properties.MaximumPacketSize = self._largest + 1024
        if self._mode is Mode.V311:
            client.connect_async(broker.host, broker.port, KEEPALIVE)
        elif session := self._session:
            properties.SessionExpiryInterval = session.seconds
            properties.ReceiveMaximum = session.unacknowledged
            client.connect_async(broker.host, broker.port, KEEPALIVE, clean_start=False, properties=properties)
        else:
            client.connect_async(broker.host, broker.port, KEEPALIVE, properties=properties)
        client.loop_start()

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
        self._thread = threading.current_thread()
        self._attempts = self._attempts + 1
        self._client.drop_out_messages()  # they may not fit the next offer
        if self._will and self._mode is not Mode.V5:
            offer = self.offer if self._mode is Mode.V5_FULL else Offer()
            self._client.will_set(*self._will(), qos=offer.qos, retain=offer.retain)

    def _when_socket_open(self, opened: object) -> None:
        if isinstance(opened, socket.socket):
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._answered = False
        self._opened = time.monotonic()

    def _when_connect(self, _flags: object, reason: Any, properties: object) -> None:
        self._answered = True
        if reason == broker_errors.UNSUPPORTED_VERSION:
            self._versions.refused(self._mode)
            self._hurry = self._mode is not Mode.V311
            if self._mode is Mode.V311:
                self._fail(f"it refuses this client: {reason}")
        elif reason in (broker_errors.NO_RETAIN, broker_errors.NO_SUCH_QOS) and self._mode is Mode.V5_FULL:
            self._versions.start_again()  # to learn its new offer
        elif reason.is_failure:
            self.rebuffs += 1
            self._fail(f"it refuses this client: {broker_errors.refusal(reason, of_login=True)}")
        else:
            self.accepted_at = time.monotonic()
            self.offer = Offer() if self._mode is Mode.V311 else Offer.of(properties)
            if self._versions.accepted(self._mode):
                self._begin()
            else:
                self._hurry = True
        self._wake()

    def _begin(self) -> None:
        self.refusals = {}
        self.unanswered = {}
        wildcards = self.offer.wildcards
        session = self._session
        topics = [
            topic for wanted, plain in self._subscriptions.items() for topic in ([wanted] if wildcards else plain)
        ]
        topics, given_up = session.filters(topics) if session and self.offer.sharing else (topics, [])
        for topic in topics:
            self.unanswered[self._client.subscribe(topic, qos=1 if session else 0)[1] or 0] = topic
        if given_up:
            self._client.unsubscribe(given_up)
        self._finished = self._sent
        self._attempts = 0
        self._connected_at = time.monotonic()
        self.connections += 1
        self.connected = True
        self.problem = ""
        log.info("%s is connected to the broker at %s (%s)", self._client_id, self.broker, self.offer)

    def _when_subscribe(self, packet: int, reasons: Sequence[Any], _properties: object) -> None:
        if (topic := self.unanswered.get(packet)) and reasons[0].is_failure:
            cause = "Check its ACL" if self._mode is Mode.V311 else broker_errors.refusal(reasons[0])
            self._note(topic, f"it refuses the subscription to {topic}: {cause}")
        elif topic and self._session and reasons[0].value == 0:
            self._note(topic, f"it grants only QoS 0 for {topic}, so messages can be lost. Allow QoS 1")
        self.unanswered.pop(packet, None)

    def _when_connect_fail(self) -> None:
        self._fail(broker_errors.unreachable(sys.exception()))

    def _when_disconnect(self, flags: Any, reason: Any, _properties: object) -> None:
        if self.connected:
            # paho forgets its back-off at each connect, so a broker that hangs up at once would be called every second.
            self._brief = self._brief + 1 if time.monotonic() - self._connected_at < BRIEF else 0
            self._client.reconnect_delay_set(min(2 ** max(self._brief - 2, 0), LONGEST_RETRY), LONGEST_RETRY)
            self.lost_at = time.monotonic()
            if self._oversize and self._oversize.connection != self.connections:  # it may have been raised
                self._oversize = None
            if self._mode is Mode.V311:
                self._versions.start_again()
                self._started = time.monotonic()
                self._attempts = 2 ** min(self._brief, 5) // 4
            if flags.is_disconnect_packet_from_server and reason.is_failure:
                self._fail(f"it ended the connection: {broker_errors.refusal(reason)}")
            elif self._brief > 2:
                self._fail("it keeps hanging up. Check its ACL and size limit, and that no other client has this id")
            else:
                self._fail(f"the connection was lost ({reason})")
        elif not self._answered:
            self._versions.hung_up(self._mode, self._attempts)
            self._hurry = self._versions.wanted is Mode.V311
            if not self._hurry:
                self.rebuffs += 1
                needs = "a valid client certificate (cert_file)" if self.broker.tls else "TLS (mqtts://)"
                self._fail(f"it closed the connection without an answer. It may need {needs}")
            self._wake()

    def _fail(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("broker %s: %s", self.broker, problem)
        self.connected = False
        self.problem = problem
        self._wake()

    def _note(self, topic: str, refusal: str | None) -> None:
        """None says that a message on this topic has got through."""
        if refusal and topic not in self.refusals:
            log.warning("broker %s: %s", self.broker, refusal)
        if refusal or topic in self.refusals:
            others = {name: text for name, text in self.refusals.items() if name != topic}
            self.refusals = others | {topic: refusal} if refusal else others

    def _when_publish(self, packet: int, reason: Any, _properties: object) -> None:
        self._finished += 1
        if self._queued or self._flying:  # a message stays queued until it is known as flying
            self._answers.append((packet, reason))
            self._wake()

    def _when_message(self, message: mqtt.MQTTMessage) -> None:
        if self._on_message:
            receipt = (self.connections, message.mid) if self._session and message.qos and self.connected else None
            self._on_message(Inbound(message.topic, bytes(message.payload), bool(message.retain), receipt))

    def acknowledge(self, message: Inbound) -> None:
        """One that came on an earlier connection is sent again, and is acknowledged then."""
        if message.receipt and self.connected and message.receipt[0] == self.connections:
            self._client.ack(message.receipt[1], 1)

    def _too_large(self, topic: str, payload: bytes) -> str | None:
        if (known := self._oversize) and len(payload) > 0.95 * known.size:
            return f"it refuses {topic}: {known.cause}"
        return self.offer.too_large(topic, len(payload))

    def forget_size_limit(self) -> None:
        """One that was not announced."""
        self._oversize = None

    def send_live(self, topic: str, payload: bytes) -> bool:
        """Now or never."""
        if not self.connected or self._sent - self._finished >= MOST_UNSENT:
            return False
        self._note(topic, too_large := self._too_large(topic, payload))
        if too_large:
            return False
        self._sent += 1
        return self._client.publish(topic, payload).rc == mqtt.MQTT_ERR_SUCCESS

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> Outbound:
        """At QoS 1, and retained, as far as the broker offers those. `tend` keeps its state up to date."""
        self._exchange()
        self._queued.append(message := Outbound(topic, payload, retain))
        self._exchange()
        return message

    def _exchange(self) -> None:
        """Take in the broker's answers, and send as much as it has room for."""
        while self._answers:
            packet, reason = self._answers.popleft()
            if message := self._flying.pop(packet, None):
                self._settle(message, reason)
        if not self.connected or self._flying_on != self.connections:
            for message in (*self._flying.values(), *self._queued):
                message.state = "lost"
            self._queued = deque()
            self._flying = {}
            self._flying_on = self.connections
        while self._queued and len(self._flying) < self.offer.in_flight:
            message = self._queued[0]
            offer = self.offer
            if too_large := self._too_large(message.topic, message.payload):
                message.state = "too large"
                message.cause = too_large
                self._note(message.topic, too_large)
            else:
                self._sent += 1
                sent = self._client.publish(message.topic, message.payload, offer.qos, message.retain and offer.retain)
                self._flying[sent.mid] = message
            self._queued.popleft()

    def _settle(self, message: Outbound, reason: Any) -> None:
        if reason.is_failure:
            message.state = "barred" if reason == broker_errors.NOT_AUTHORISED else "refused"
            message.cause = f"it refuses {message.topic}: {broker_errors.refusal(reason)}"
            if reason == broker_errors.PACKET_TOO_LARGE:
                message.state = "too large"
                self._oversize = _Oversize(len(message.payload), self._flying_on, broker_errors.refusal(reason))
            self._note(message.topic, message.cause)
        else:
            message.state = "accepted"
            self._note(message.topic, None)

    def tend(self) -> None:
        """Also starts a new client if another version is to be tried, or if paho's thread has died."""
        self._exchange()
        if self._session and self._mode is Mode.V5 and not self._answered and time.monotonic() - self._opened > MUTE:
            self._versions.hung_up(self._mode, self._attempts)
            self._hurry = self._versions.wanted is Mode.V311
        rested = self._hurry or time.monotonic() - self._started >= min(2 * self._attempts, LONGEST_RETRY)
        if rested and (self._versions.wanted is not self._mode or not self._thread.is_alive()):
            self.restart()

    def restart(self) -> None:
        self.close(0)
        self._start()

    def close(self, seconds: float = 1.0) -> None:
        """Wait up to `seconds` for what is on its way, and never for a connection attempt that hangs."""
        deadline = time.monotonic() + seconds
        while self.connected and (self._queued or self._finished < self._sent) and time.monotonic() < deadline:
            time.sleep(0.005)
            self._exchange()
        was_connected = self.connected
        self.connected = False
        self._answered = True
        with contextlib.suppress(OSError):
            self._client.disconnect()
        stopper = threading.Thread(target=self._client.loop_stop, daemon=True)
        stopper.start()
        stopper.join(0.5 if was_connected else 0)
        self._exchange()


ANSWER_WITHIN = 10.0  # seconds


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
    with contextlib.closing(
        BrokerConnection(broker, client_id, lambda: None, subscriptions=subscriptions, on_message=on_message)
    ) as connection:
        settle(connection)
        yield connection
