"""The payloads of a push. `service/remote.py` describes the exchange."""

from typing import Literal

from pydantic import Field

from agent.messaging.payloads import Payload
from agent.wire import Plain

PushKind = Literal["history", "network"]
PushState = Literal["receiving", "checking", "busy", "unknown", "applied", "refused"]


class Offered(Plain):
    kinds: list[PushKind]
    size: int = Field(gt=0, lt=2**50, description="In bytes")
    sha256: str


class Piece(Plain):
    ticket: str
    offset: int
    data: str = Field(description="In base64")


class PushMessage(Payload):
    """From the office: the offer of a parcel, which may be repeated to ask how it stands, or its next piece."""

    id: str = Field(min_length=1, max_length=64)
    offer: Offered | None = None
    piece: Piece | None = None


class PushedMessage(Payload):
    """The gateway's answer to each of those."""

    id: str
    state: PushState
    detail: str = Field(default="", description="What was applied, or why it was refused")
    ticket: str | None = None
    received: int = Field(default=0, ge=0, description="Bytes so far")
