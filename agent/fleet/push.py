"""The office's end of a push. `service/remote.py` describes the exchange."""

import base64
import contextlib
import secrets
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from queue import Empty, SimpleQueue
from typing import Literal, NamedTuple

from pydantic import ValidationError

from agent.errors import InputError
from agent.fleet.parcels import Parcel
from agent.messaging.broker import Broker
from agent.messaging.connection import BrokerConnection, Inbound, connected
from agent.messaging.outbound import Outbound
from agent.messaging.payloads import StatusMessage
from agent.messaging.pushes import Piece, PushedMessage, PushMessage
from agent.moments import moment
from agent.site.update import not_allowed

MOST_SITES_AT_ONCE = 20
LARGEST_PIECE = 32_768  # bytes
SMALLEST_PIECE = 256  # bytes
PIECE_OVERHEAD = 256  # bytes of a packet, beside its topic and its piece
ASK_AGAIN = 3.0  # seconds without an answer, on top of the time that a piece may take
SLOWEST_TRANSFER = 4000  # bytes a second
SLOWEST_CHECK = 50_000  # bytes a second, of a gateway that checks and stores
LISTEN_SLICE = 0.05  # seconds between looks at the transfers
STATUS_WITHIN = 1.0  # seconds after the last retained status


class Outcome(NamedTuple):
    site: str
    state: Literal["applied", "not applied", "not confirmed"]
    detail: str


class _Transfer:
    def __init__(self, parcel: Parcel, connection: BrokerConnection, timeout: float) -> None:
        self._site = parcel.site
        self._connection = connection
        self._timeout = timeout
        self._topic = connection.broker.topic(parcel.site, "push")
        self._id = secrets.token_hex(8)
        self._offer, self._data = parcel.content()
        room = connection.offer.packet_bytes - len(self._topic) - PIECE_OVERHEAD
        self._piece_bytes = max(min(LARGEST_PIECE, room * 3 // 4), SMALLEST_PIECE)  # base64 makes 4 bytes of 3
        self._furthest = -1  # the most bytes that the gateway has said it has
        self._deadline = time.monotonic() + timeout
        self._under_way: tuple[str, int] | None = None  # the ticket and the offset of a piece that has no answer yet
        self._may_be_whole = False
        self._last_state = ""
        self.outcome: Outcome | None = None
        self._sent = self._send()

    def _send(self, piece: Piece | None = None) -> Outbound:
        """Without a piece it is the offer, which also asks how things stand."""
        message = PushMessage(time=moment(time.time()), id=self._id, offer=None if piece else self._offer, piece=piece)
        self._ask_at = time.monotonic() + ASK_AGAIN
        self._under_way = None
        if piece:
            self._ask_at += len(piece.data) / SLOWEST_TRANSFER
            self._under_way = (piece.ticket, piece.offset)
        return self._connection.send(self._topic, message.model_dump_json(exclude_none=True).encode())

    def take(self, answer: PushedMessage) -> None:
        if answer.id != self._id:
            return
        if answer.state == "checking" and self._last_state != "checking":
            self._deadline = time.monotonic() + self._timeout + len(self._data) / SLOWEST_CHECK
        self._last_state = answer.state
        if answer.state == "applied":
            self.outcome = Outcome(self._site, "applied", answer.detail)
        elif answer.state == "refused":
            self.outcome = Outcome(self._site, "not applied", answer.detail)
        elif answer.state == "checking":
            self._under_way = None
            self._ask_at = time.monotonic() + ASK_AGAIN
        elif answer.state == "unknown":  # the gateway has restarted
            self._sent = self._send()
        elif answer.state == "receiving" and answer.ticket and (answer.ticket, answer.received) != self._under_way:
            self._send_piece(answer.ticket, answer.received)

    def _send_piece(self, ticket: str, offset: int) -> None:
        if offset > self._furthest:
            self._furthest = offset
            self._deadline = time.monotonic() + self._timeout
        data = self._data[offset : offset + self._piece_bytes]
        if offset + len(data) >= len(self._data):
            self._may_be_whole = True
        self._sent = self._send(Piece(ticket=ticket, offset=offset, data=base64.b64encode(data).decode()))

    def tend(self) -> None:
        now = time.monotonic()
        sent = self._sent
        can_shrink = self._under_way is not None and self._piece_bytes != SMALLEST_PIECE
        if sent.state == "barred" or (sent.state == "too large" and not can_shrink):
            self._give_up(f"the broker: {sent.cause}")
        elif now >= self._deadline:
            self._give_up(self._cause_of_timeout())
        elif self._connection.connected and (now >= self._ask_at or sent.state in ("too large", "lost")):
            if self._under_way:  # a broker may drop what is over a limit that it has not announced
                self._piece_bytes = max(self._piece_bytes // 4, SMALLEST_PIECE)
            self._sent = self._send()

    def _cause_of_timeout(self) -> str:
        if self._last_state == "busy":
            return "the gateway is busy with another push"
        if self._last_state == "checking":
            return "the gateway has not finished with it"
        return "the gateway does not answer. It may be away, or its site file or the broker's ACL may bar pushes"

    def _give_up(self, cause: str) -> None:
        if self._may_be_whole:
            detail = f"all of it was sent, but {cause}. Run the same push again: nothing is applied twice"
            self.outcome = Outcome(self._site, "not confirmed", detail)
        else:
            self.outcome = Outcome(self._site, "not applied", cause)


class Office:
    """One connection for all the sites of a push."""

    def __init__(
        self, connection: BrokerConnection, inbound: SimpleQueue[Inbound | None], sites: Mapping[str, str]
    ) -> None:
        self._connection = connection
        self._inbound = inbound
        self._sites = sites  # by the topics on which they answer
        self._transfers: dict[str, _Transfer] = {}
        self.statuses: dict[str, StatusMessage] = {}

    def await_statuses(self, count: int) -> None:
        """Until that many sites' retained statuses have come, or the broker has no more."""
        while len(self.statuses) < count:
            if not self._listen(STATUS_WITHIN):
                return

    def _listen(self, seconds: float) -> bool:
        """False if nothing has happened in that time."""
        try:
            message = self._inbound.get(timeout=seconds)
        except Empty:
            return False
        if message and message.topic in self._sites:
            site = self._sites[message.topic]
            with contextlib.suppress(ValidationError):
                if message.topic.endswith("/status"):
                    self.statuses[site] = StatusMessage.model_validate_json(message.payload)
                elif site in self._transfers and not message.retained:
                    self._transfers[site].take(PushedMessage.model_validate_json(message.payload))
        return True

    def obstacle(self, site: str, kinds: Sequence[str]) -> str | None:
        """What its status says against a push. A broker may retain none, and then only trying tells."""
        status = self.statuses.get(site)
        if status is None:
            return None
        if status.state == "offline":
            return "the gateway is offline. Push again when it is back"
        if status.about is None:
            return "its release of feederlens takes no pushes. Upgrade it on site"
        for kind in kinds:
            if kind not in status.about.accepts:
                return not_allowed(kind)
        return None

    def push(self, parcels: Sequence[Parcel], timeout: float) -> Iterator[Outcome]:
        waiting = deque(parcels)
        while waiting or self._transfers:
            while waiting and len(self._transfers) < MOST_SITES_AT_ONCE:
                parcel = waiting.popleft()
                self._transfers[parcel.site] = _Transfer(parcel, self._connection, timeout)
            self._listen(LISTEN_SLICE)
            self._connection.tend()
            for site, transfer in list(self._transfers.items()):
                if transfer.outcome is None:
                    transfer.tend()
                if transfer.outcome:
                    del self._transfers[site]
                    yield transfer.outcome


@contextlib.contextmanager
def office(broker: Broker, sites: Sequence[str]) -> Iterator[Office]:
    inbound = SimpleQueue[Inbound | None]()
    by_topic = {broker.topic(site, kind): site for site in sites for kind in ("status", "pushed")}
    topics = {topic: [topic] for topic in by_topic}
    own_id = broker.client_id or f"feederlens-push-{secrets.token_hex(4)}"
    with connected(broker, own_id, topics, on_message=inbound.put) as connection:
        problem = connection.problem or next(iter(connection.refusals.values()), None)
        if problem:
            raise InputError(f"broker {broker}: {problem}. Nothing was pushed.")
        link = Office(connection, inbound, by_topic)
        link.await_statuses(len(sites))
        yield link
