"""A session that the broker keeps while its client is away, with every message that has not been acknowledged."""

from collections.abc import Sequence
from typing import NamedTuple


class Session(NamedTuple):
    seconds: int
    unacknowledged: int  # the most messages on their way
    group: str  # of the clients that may share topic filters
    shareable: Sequence[str]
    shares: bool

    def filters(self, topics: Sequence[str]) -> tuple[list[str], list[str]]:
        """On a broker that can share: those to subscribe to, and those that an earlier run may have left behind."""
        shared = {topic: f"$share/{self.group}/{topic}" for topic in self.shareable}
        if self.shares:
            return [shared.get(topic, topic) for topic in topics], [*shared]
        return [*topics], [*shared.values()]
