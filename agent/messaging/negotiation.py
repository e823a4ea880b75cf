"""What is settled with a broker when connecting: the version of MQTT, what the broker offers, and the session."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

MOST_IN_FLIGHT = 20
ONLY_QOS_0 = "it offers only QoS 0, which confirms nothing, so the records wait. Allow QoS 1"
OVERHEAD = 10  # bytes of a PUBLISH packet beside its topic and payload
ATTEMPTS_ON_OLD_OFFER = 2  # unanswered ones; after more, the broker's offer is asked for again


class Mode(Enum):
    """A will, and a limit on inbound packets, are sent only once a broker has accepted MQTT 5 without them.

    They make some older brokers hang, and a will must fit what the broker offers.
    """

    V5 = auto()
    V5_FULL = auto()  # with the will and the limit
    V311 = auto()


class Versions:
    """Chooses the version of MQTT for the next attempt to connect.

    MQTT 5 tells when an ACL refuses a record, where 3.1.1 acknowledges it and throws it away. So 3.1.1 is used only
    with a broker that has just shown, while it was up, that it lacks 5.
    """

    def __init__(self, *, needs_full: bool) -> None:
        self.wanted = Mode.V5
        self._needs_full = needs_full
        self._has_5 = False  # it has accepted that
        self._lacks_5 = False  # it has said so; or it was up, and that is being tried once more

    def accepted(self, mode: Mode) -> bool:
        """Whether to keep this connection."""
        if mode is not Mode.V311:
            self._has_5 = True
            self.wanted = Mode.V5_FULL if self._needs_full else Mode.V5
        elif not self._lacks_5:  # the hang-up on 5 may have been a broker that was starting
            self._lacks_5 = True
            self.wanted = Mode.V5
        return self.wanted is mode

    def refused(self, mode: Mode) -> None:
        """The broker has said that it lacks this version."""
        self._has_5 = False
        self._lacks_5 = mode is not Mode.V311
        self.wanted = Mode.V311 if self._lacks_5 else Mode.V5

    def hung_up(self, mode: Mode, attempts: int) -> None:
        """Without an answer, as some brokers that lack MQTT 5 do."""
        if mode is Mode.V311:
            self.start_again()
        elif not self._has_5:
            self.wanted = Mode.V311
        elif attempts > ATTEMPTS_ON_OLD_OFFER:  # its offer may have changed
            self.wanted = Mode.V5

    def start_again(self) -> None:
        self._lacks_5 = False
        self.wanted = Mode.V5


@dataclass(frozen=True)
class Offer:
    """What a broker announces that it can do (MQTT 5, section 3.2.2.3). One that speaks 3.1.1 announces nothing."""

    version: str = "3.1.1"
    in_flight: int = MOST_IN_FLIGHT  # unacknowledged messages
    qos: int = 1
    retain: bool = True
    wildcards: bool = True
    packet_bytes: int = 2**28
    sharing: bool = False  # of a subscription among several clients

    @classmethod
    def of(cls, properties: object) -> "Offer":
        """From the properties of a CONNACK."""
        return cls(
            version="5",
            in_flight=min(getattr(properties, "ReceiveMaximum", MOST_IN_FLIGHT), MOST_IN_FLIGHT),
            qos=min(getattr(properties, "MaximumQoS", 1), 1),
            retain=bool(getattr(properties, "RetainAvailable", True)),
            wildcards=bool(getattr(properties, "WildcardSubscriptionAvailable", True)),
            packet_bytes=getattr(properties, "MaximumPacketSize", cls.packet_bytes),
            sharing=bool(getattr(properties, "SharedSubscriptionAvailable", True)),
        )

    def filters(self, subscriptions: Mapping[str, Sequence[str]]) -> list[str]:
        """What to subscribe to: each filter, or else the plain topics that stand in for it."""
        if self.wildcards:
            return list(subscriptions)
        return [topic for plain_topics in subscriptions.values() for topic in plain_topics]

    def too_large(self, topic: str, size: int) -> str | None:
        """Why a payload of this size cannot be sent, if so."""
        whole = len(topic.encode()) + size + OVERHEAD
        if whole <= self.packet_bytes:
            return None
        return f"{topic} needs {whole} bytes, and its maximum packet size is {self.packet_bytes}. Raise that limit"

    def __str__(self) -> str:
        parts = [f"MQTT {self.version}"]
        if self.in_flight < MOST_IN_FLIGHT:
            parts.append(f"{self.in_flight} in flight")
        if not self.qos:
            parts.append("only QoS 0")
        if not self.retain:
            parts.append("nothing is retained")
        if not self.wildcards:
            parts.append("no wildcards")
        if self.packet_bytes < Offer.packet_bytes:
            parts.append(f"packets up to {self.packet_bytes} bytes")
        return ", ".join(parts)


class Session(NamedTuple):
    """One that the broker keeps while its client is away, with every message that has not been acknowledged."""

    seconds: int
    unacknowledged: int  # the most messages on their way
    group: str  # of the clients that may share topic filters
    shareable: Sequence[str]
    shares: bool

    def filters(self, topics: Sequence[str]) -> tuple[list[str], list[str]]:
        """On a broker that can share: those to subscribe to, and those that an earlier run may have left behind."""
        shared = {topic: f"$share/{self.group}/{topic}" for topic in self.shareable}
        if self.shares:
            return [shared.get(topic, topic) for topic in topics], list(shared)
        return list(topics), list(shared.values())
