"""The office's end of a push. `service/remote.py` describes the exchange."""

import base64
import contextlib
import secrets
import time
from collections import deque
from collections.abc import Iterator, Sequence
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

AT_ONCE = 20  # sites
LARGEST_PIECE, SMALLEST_PIECE, BESIDE_PIECE = 32_768, 256, 256  # bytes
ASK_AGAIN = 3.0  # seconds without an answer, on top of the time that a piece may take
SLOWEST, SLOWEST_CHECK = 4000, 50_000  # bytes a second: on the link, and of a gateway that checks and stores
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
        room = connection.offer.packet_bytes - len(self._topic) - BESIDE_PIECE
        self._piece = max(min(LARGEST_PIECE, room * 3 // 4), SMALLEST_PIECE)
        self._furthest = -1
        self._deadline = time.monotonic() + timeout
        self._under_way: tuple[str, int] | None = None  # the ticket and the offset of a piece that has no answer yet
        self._may_be_whole = False
        self._last_state = ""
        self.outcome: Outcome | None = None
        self._sent = self._send()

    def _send(self, piece: Piece | None = None) -> Outbound:
        """Without a piece it is the offer, which also asks how things stand."""
        message = PushMessage(time=moment(time.time()), id=self._id, offer=None if piece else self._offer, piece=piece)
        self._ask_at = time.monotonic() + ASK_AGAIN + (len(piece.data) / SLOWEST if piece else 0)
        self._under_way = (piece.ticket, piece.offset) if piece else None
        return self._connection.send(self._topic, message.model_dump_json(exclude_none=True).encode())

    def take(self, answer: PushedMessage) -> None:
        if answer.id != self._id:
            return
        if answer.state == "checking" and self._last_state != "checking":
            self._deadline = time.monotonic() + self._timeout + len(self._data) / SLOWEST_CHECK
        self._last_state = answer.state
        if answer.state in ("applied", "refused"):
            self.outcome = Outcome(self._site, "applied" if answer.state == "applied" else "not applied", answer.detail)
        elif answer.state == "checking":
            self._under_way = None
            self._ask_at = time.monotonic() + ASK_AGAIN
        elif answer.state == "unknown":  # the gateway has restarted
            self._sent = self._send()
        elif answer.state == "receiving" and answer.ticket and (answer.ticket, answer.received) != self._under_way:
            if answer.received > self._furthest:
                self._furthest = answer.received
                self._deadline = time.monotonic() + self._timeout
            data = self._data[answer.received : answer.received + self._piece]
            self._may_be_whole |= answer.received + len(data) >= len(self._data)
            self._sent = self._send(
                Piece(ticket=answer.ticket, offset=answer.received, data=base64.b64encode(data).decode())
            )

    def tend(self) -> None:
        now = time.monotonic()
        sent = self._sent
        if sent.state == "barred" or (
            sent.state == "too large" and (not self._under_way or self._piece == SMALLEST_PIECE)
        ):
            self._give_up(f"the broker: {sent.cause}")
        elif now >= self._deadline:
            away = "the gateway does not answer. It may be away, or its site file or the broker's ACL may bar pushes"
            causes = {
                "busy": "the gateway is busy with another push",
                "checking": "the gateway has not finished with it",
            }
            self._give_up(causes.get(self._last_state, away))
        elif self._connection.connected and (now >= self._ask_at or sent.state in ("too large", "lost")):
            if self._under_way:  # a broker may drop what is over a limit that it has not announced
                self._piece = max(self._piece // 4, SMALLEST_PIECE)
            self._sent = self._send()

    def _give_up(self, cause: str) -> None:
        if self._may_be_whole:
            detail = f"all of it was sent, but {cause}. Run the same push again: nothing is applied twice"
            self.outcome = Outcome(self._site, "not confirmed", detail)
        else:
            self.outcome = Outcome(self._site, "not applied", cause)


class Office:
    """One connection for all the sites of a push."""

    def __init__(
        self, connection: BrokerConnection, inbound: SimpleQueue[Inbound | None], sites: Sequence[str]
    ) -> None:
        self._connection = connection
        self._inbound = inbound
        self._sites = {connection.broker.topic(site, kind): site for site in sites for kind in ("status", "pushed")}
        self._transfers: dict[str, _Transfer] = {}
        self.statuses: dict[str, StatusMessage] = {}
        while len(self.statuses) < len(sites) and self._listen(STATUS_WITHIN):
            pass

    def _listen(self, seconds: float) -> bool:
        """False if nothing has happened in that time."""
        try:
            message = self._inbound.get(timeout=seconds)
        except Empty:
            return False
        if message and (site := self._sites.get(message.topic)):
            with contextlib.suppress(ValidationError):
                if message.topic.endswith("/status"):
                    self.statuses[site] = StatusMessage.model_validate_json(message.payload)
                elif site in self._transfers and not message.retained:
                    self._transfers[site].take(PushedMessage.model_validate_json(message.payload))
        return True

    def obstacle(self, site: str, kinds: Sequence[str]) -> str | None:
        """What its status says against a push. A broker may retain none, and then only trying tells."""
        if (status := self.statuses.get(site)) is None:
            return None
        if status.state == "offline":
            return "the gateway is offline. Push again when it is back"
        if status.about is None:
            return "its release of feederlens takes no pushes. Upgrade it on site"
        return next((not_allowed(kind) for kind in kinds if kind not in status.about.accepts), None)

    def push(self, parcels: Sequence[Parcel], timeout: float) -> Iterator[Outcome]:
        waiting = deque(parcels)
        while waiting or self._transfers:
            while waiting and len(self._transfers) < AT_ONCE:
                parcel = waiting.popleft()
                self._transfers[parcel.site] = _Transfer(parcel, self._connection, timeout)
            self._listen(0.05)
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
    topics = {topic: [topic] for site in sites for topic in (broker.topic(site, kind) for kind in ("status", "pushed"))}
    own_id = broker.client_id or f"feederlens-push-{secrets.token_hex(4)}"
    with connected(broker, own_id, topics, on_message=inbound.put) as connection:
        if problem := connection.problem or next(iter(connection.refusals.values()), None):
            raise InputError(f"broker {broker}: {problem}. Nothing was pushed.")
        yield Office(connection, inbound, sites)
