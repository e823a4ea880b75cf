"""Limits on what arrives from the broker."""

from collections import Counter
from collections.abc import Callable

SENSOR_BYTES = 4096
FOREIGN_SENSOR_BYTES = 2**16  # a LoRaWAN uplink lists every gateway that has heard it
PUSH_BYTES = 2**16
RECORD_BYTES = 2**22
AREA_BYTES = 2**21
BOUNDARY_BYTES = 2**18
MODEL_BYTES = 2**24
RATE = 20.0  # messages a second on each topic
BURST = 40.0  # messages at once, at that rate
AHEAD_SECONDS = 60.0  # a message dated further ahead is from the future


class Admission:
    """Checks size and rate before anything is parsed, and counts every message that is dropped."""

    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._monotonic = monotonic
        self._buckets: dict[str, tuple[float, float]] = {}  # by topic: its tokens, and when they were counted
        self.dropped = Counter[str]()

    def admits(self, topic: str, size: int, largest: int, *, rate: float = RATE) -> bool:
        """`topic` must be one of a known few."""
        if size > largest:
            return self.drop("oversize")
        # A token bucket: it fills at the rate, up to the burst, and each message takes one token.
        now = self._monotonic()
        burst = rate * BURST / RATE
        tokens, counted_at = self._buckets.get(topic, (burst, now))
        tokens = min(tokens + (now - counted_at) * rate, burst)
        if tokens >= 1:
            self._buckets[topic] = (tokens - 1, now)
            return True
        self._buckets[topic] = (tokens, now)
        return self.drop("rate")

    def timely(self, age: float, oldest: float) -> bool:
        if -AHEAD_SECONDS <= age <= oldest:
            return True
        return self.drop("future" if age < 0 else "stale")

    def drop(self, reason: str) -> bool:
        """Count a message as dropped. It returns False, as the verdict on that message."""
        self.dropped[reason] += 1
        return False
