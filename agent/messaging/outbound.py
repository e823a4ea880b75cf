"""Messages on their way to a broker: their queue, the broker's answers, and what does not get through."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from agent.messaging import broker_errors
from agent.messaging.broker import Broker
from agent.messaging.negotiation import Offer

log = logging.getLogger("agent.messaging.connection")  # one name for all that concerns a connection
NEARLY_AS_LARGE = 0.95  # of a size that was refused; a payload beyond this is not tried


@dataclass
class Outbound:
    """A message that wants an answer. None is sent a second time: one that is lost is its sender's to repeat."""

    topic: str
    payload: bytes
    retain: bool
    state: Literal["pending", "accepted", "refused", "too large", "barred", "lost"] = "pending"
    cause: str = ""


class _Oversize(NamedTuple):
    """A limit that the broker did not announce. It may hang up on each message past it."""

    size: int
    connection: int  # on which it showed
    cause: str


class TopicRefusals:
    """Why each topic does not get through. Both threads write `by_topic`, so it is replaced, and never changed."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self.by_topic: dict[str, str] = {}

    def note(self, topic: str, refusal: str) -> None:
        if topic not in self.by_topic:
            log.warning("broker %s: %s", self._broker, refusal)
        self.by_topic = self._without(topic) | {topic: refusal}

    def clear(self, topic: str) -> None:
        """A message on this topic has got through."""
        if topic in self.by_topic:
            self.by_topic = self._without(topic)

    def clear_all(self) -> None:
        self.by_topic = {}

    def _without(self, topic: str) -> dict[str, str]:
        return {name: text for name, text in self.by_topic.items() if name != topic}


@dataclass
class PublishCount:
    """Of one client's messages, live ones too. Each number is raised by one thread only, so none is missed."""

    sent: int = 0  # given to paho, by the owner
    finished: int = 0  # reported back, by paho's thread

    @property
    def unfinished(self) -> int:
        return self.sent - self.finished


class SendQueue:
    """It belongs to the owner's thread. paho's thread calls only `post_answer` and `doubt_size_limit`."""

    def __init__(self, refusals: TopicRefusals) -> None:
        self._refusals = refusals
        self.queued = deque[Outbound]()
        self.connection = 0  # the number of the one that the messages in flight were sent on
        self._in_flight = dict[int, Outbound]()  # by their packet's id
        self._answers: deque[tuple[int, Any]] = deque()  # a packet's id, and its reason code
        self._oversize: _Oversize | None = None

    def post_answer(self, packet: int, reason: Any) -> bool:
        """Leave an answer for the owner. False if no message can be waiting for one."""
        if not self.queued and not self._in_flight:
            return False
        self._answers.append((packet, reason))
        return True

    def take_answers(self) -> None:
        while self._answers:
            packet, reason = self._answers.popleft()
            if message := self._in_flight.pop(packet, None):
                self._settle(message, reason)

    def _settle(self, message: Outbound, reason: Any) -> None:
        if not reason.is_failure:
            message.state = "accepted"
            self._refusals.clear(message.topic)
            return
        refusal = broker_errors.refusal(reason)
        if reason == broker_errors.NOT_AUTHORISED:
            message.state = "barred"
        elif reason == broker_errors.PACKET_TOO_LARGE:
            message.state = "too large"
            self._oversize = _Oversize(len(message.payload), self.connection, refusal)
        else:
            message.state = "refused"
        message.cause = f"it refuses {message.topic}: {refusal}"
        self._refusals.note(message.topic, message.cause)

    def start_afresh(self, connection: int) -> None:
        """No answer can come for what was meant for an earlier connection."""
        for message in (*self._in_flight.values(), *self.queued):
            message.state = "lost"
        self.queued = deque()
        self._in_flight = {}
        self.connection = connection

    def send_queued(self, offer: Offer, publish: Callable[[Outbound, Offer], int]) -> None:
        """As many as the broker has room for. `publish` returns the packet's id."""
        while self.queued and len(self._in_flight) < offer.in_flight:
            # Its answer may come before `publish` returns. It stays queued until it is in flight, for `post_answer`.
            message = self.queued[0]
            if too_large := self.too_large(message.topic, message.payload, offer):
                message.state = "too large"
                message.cause = too_large
                self._refusals.note(message.topic, too_large)
            else:
                packet = publish(message, offer)
                self._in_flight[packet] = message
            self.queued.popleft()

    def too_large(self, topic: str, payload: bytes, offer: Offer) -> str | None:
        """Why this payload cannot be sent, if so."""
        known = self._oversize  # read once, as paho's thread may clear it
        if known and len(payload) > NEARLY_AS_LARGE * known.size:
            return f"it refuses {topic}: {known.cause}"
        return offer.too_large(topic, len(payload))

    def doubt_size_limit(self, lost_connection: int) -> None:
        """When a connection ends that the limit did not end, the broker may be restarting with a higher one."""
        known = self._oversize
        if known and known.connection != lost_connection:
            self.forget_size_limit()

    def forget_size_limit(self) -> None:
        self._oversize = None
