"""One long-lived MQTT connection. All use of paho is here."""

import contextlib
import logging
import socket
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from agent.messaging.broker import Broker

log = logging.getLogger(__name__)
KEEPALIVE = 20  # seconds; a link that has gone silent is dropped within twice this
LONGEST_RETRY = 20
BRIEF = 2.0  # seconds; a connection that ends sooner counts as a failed attempt
UNTRIED = "not connected yet"
MOST_UNSENT = 500  # live messages; past it, newer ones are dropped and not queued
_UNSUPPORTED_VERSION = 132


class Mode(Enum):
    """MQTT 5 tells when an ACL refuses a record, where 3.1.1 acknowledges it and throws it away.

    It also lets a subscriber refuse huge packets. That option and a will make some older brokers hang, so they are
    sent only to a broker that has accepted MQTT 5 without them.
    """

    V5 = auto()
    V5_FULL = auto()
    V311 = auto()


@dataclass(frozen=True)
class Inbound:
    topic: str
    payload: bytes
    retained: bool


def _explain(error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = "Check that ca_file is the CA that signed it"
        if "expired" in str(error) or "not yet valid" in str(error):
            remedy = f"Renew it, or set this machine's clock, which says {time.strftime('%Y-%m-%d', time.gmtime())}"
        elif "mismatch" in str(error):
            remedy = "Use the host name that is in the certificate"
        return f"its certificate is refused: {error.verify_message.rstrip('.')}. {remedy}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason or error}. Check the port and the client certificate"
    return f"{getattr(error, 'strerror', None) or error}. Check its address and that it is running"


class Connection:
    """Callbacks run in paho's thread. They only note what happened and `wake` the owner, who then calls `tend`."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        wake: Callable[[], object],
        will: Callable[[], tuple[str, bytes]] | None = None,
        subscriptions: Sequence[str] = (),
        on_message: Callable[[Inbound], object] | None = None,
        largest_message: int = 2**21,
    ) -> None:
        self.broker, self._client_id, self._wake, self._will = broker, client_id, wake, will
        self._subscriptions, self._on_message, self._largest = subscriptions, on_message, largest_message
        self.connected = False
        self.problem = UNTRIED
        self.connections = 0  # rises at each connect, when retained messages should be sent again
        self.restarts = 0  # rises when unacknowledged messages are forgotten
        self.acknowledged: deque[tuple[int, bool]] = deque(maxlen=1000)  # message id, and whether it was accepted
        self._mode = self._wanted_mode = Mode.V5
        self._brief, self._connected_at = 0, 0.0
        self._start()

    def _start(self) -> None:
        self._mode, self._thread = self._wanted_mode, threading.current_thread()
        self._sent = self._finished = 0
        self._started = time.monotonic()
        self._answered = True
        protocol = mqtt.MQTTv311 if self._mode is Mode.V311 else mqtt.MQTTv5
        self._client = client = mqtt.Client(CallbackAPIVersion.VERSION2, self._client_id, protocol=protocol)
        for name in ("pre_connect", "socket_open", "connect", "connect_fail", "disconnect", "publish", "message"):
            setattr(client, f"on_{name}", self._guarded(getattr(self, f"_when_{name}")))
        client.reconnect_delay_set(1, LONGEST_RETRY)
        client.max_queued_messages_set(2000)
        if self.broker.tls:
            client.tls_set_context(self.broker.tls)
        if self.broker.username:
            client.username_pw_set(self.broker.username, self.broker.password)
        properties = None
        if self._mode is Mode.V5_FULL:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = self._largest + 1024
        client.connect_async(self.broker.host, self.broker.port, KEEPALIVE, properties=properties)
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
        if self._will and self._mode is not Mode.V5:
            self._client.will_set(*self._will(), qos=1, retain=True)

    def _when_socket_open(self, opened: socket.socket) -> None:
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._answered = False

    def _when_connect(self, _flags: object, reason: Any, _properties: object) -> None:
        self._answered = True
        if reason == _UNSUPPORTED_VERSION:
            self._try_other_protocol(f"it refuses this client: {reason}")
        elif reason.is_failure:
            self._fail(f"it refuses this client: {reason}. Check the user name, password and certificate")
        elif self._mode is Mode.V5 and (self._subscriptions or self._will):
            self._wanted_mode = Mode.V5_FULL
        else:
            for subscription in self._subscriptions:
                self._client.subscribe(subscription)
            self._finished, self.connected, self.problem = self._sent, True, ""
            self.connections += 1
            self._wanted_mode, self._connected_at = self._mode, time.monotonic()
            log.info("%s is connected to the broker at %s", self._client_id, self.broker)
        self._wake()

    def _when_connect_fail(self) -> None:
        self._fail(_explain(sys.exception()))

    def _when_disconnect(self, _flags: object, reason: Any, _properties: object) -> None:
        if self.connected:
            # paho forgets its back-off at each connect, so a broker that hangs up at once would be called every second.
            self._brief = self._brief + 1 if time.monotonic() - self._connected_at < BRIEF else 0
            self._client.reconnect_delay_set(min(2 ** max(self._brief - 2, 0), LONGEST_RETRY), LONGEST_RETRY)
            again = "it keeps hanging up. Check its ACL, and that no other client has this site's name"
            self._fail(again if self._brief > 2 else f"the connection was lost ({reason})")
        elif not self._answered:
            needs = "a valid client certificate (cert_file)" if self.broker.tls else "TLS (mqtts://)"
            self._try_other_protocol(f"it closed the connection without an answer. It may need {needs}")

    def _try_other_protocol(self, problem: str) -> None:
        """Some brokers that lack MQTT 5 just hang up. A protocol that has worked once is kept."""
        if not self.connections:
            self._wanted_mode = Mode.V5 if self._mode is Mode.V311 else Mode.V311
        if self.connections or self.restarts:
            self._fail(problem)
        self._wake()

    def _fail(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("broker %s: %s", self.broker, problem)
        self.connected, self.problem = False, problem
        self._wake()

    def _when_publish(self, message_id: int, reason: Any, _properties: object) -> None:
        self._finished += 1
        self.acknowledged.append((message_id, not reason.is_failure))
        if not self._subscriptions:
            self._wake()

    def _when_message(self, message: mqtt.MQTTMessage) -> None:
        if self._on_message:
            self._on_message(Inbound(message.topic, bytes(message.payload), bool(message.retain)))

    def send_live(self, topic: str, payload: bytes) -> bool:
        """Now or never."""
        if not self.connected or self._sent - self._finished >= MOST_UNSENT:
            return False
        self._sent += 1
        return self._client.publish(topic, payload).rc == mqtt.MQTT_ERR_SUCCESS

    def send(self, topic: str, payload: bytes, retain: bool = False) -> int | None:
        """At QoS 1; paho sends it again after a reconnection. Returns the id that `acknowledged` will show."""
        if not self.connected:
            return None
        self._sent += 1
        info = self._client.publish(topic, payload, qos=1, retain=retain)
        return None if info.rc == mqtt.MQTT_ERR_QUEUE_SIZE else info.mid

    def tend(self) -> None:
        """Start a new client if another protocol is to be tried, or if paho's thread has died."""
        upgrading = (self._mode, self._wanted_mode) == (Mode.V5, Mode.V5_FULL)
        rested = time.monotonic() - self._started >= min(2 * self.restarts, LONGEST_RETRY)
        if upgrading or (rested and (self._wanted_mode is not self._mode or not self._thread.is_alive())):
            self.restart()

    def restart(self) -> None:
        self.close(0)
        self.acknowledged.clear()
        self.restarts += 1
        self._start()

    def close(self, seconds: float = 1.0) -> None:
        """Wait up to `seconds` for what is in flight, and never for a connection attempt that hangs."""
        deadline = time.monotonic() + seconds
        while self.connected and self._finished < self._sent and time.monotonic() < deadline:
            time.sleep(0.005)
        was_connected, self.connected, self._answered = self.connected, False, True
        with contextlib.suppress(OSError):
            self._client.disconnect()
        stopper = threading.Thread(target=self._client.loop_stop, daemon=True)
        stopper.start()
        stopper.join(0.5 if was_connected else 0)
