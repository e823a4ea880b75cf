"""Messages on their way to a broker."""

from dataclasses import dataclass
from typing import Literal


@dataclass
class Outbound:
    """A message that wants an answer. None is sent a second time: one that is lost is its sender's to repeat."""

    topic: str
    payload: bytes
    retain: bool
    state: Literal["pending", "accepted", "refused", "too large", "barred", "lost"] = "pending"
    cause: str = ""
