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
RATE, BURST = 20.0, 40.0  # messages a second on each topic
AHEAD_SECONDS = 60.0  # a message dated further ahead is from the future


class Admission:
    """Checks size and rate before anything is parsed, and counts every message that is dropped."""

    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._monotonic = monotonic
        self._buckets: dict[str, tuple[float, float]] = {}
        self.dropped = Counter[str]()

    def admits(self, topic: str, size: int, largest: int, *, rate: float = RATE) -> bool:
        """`topic` must be one of a known few."""
        if size > largest:
            return self.drop("oversize")
        now = self._monotonic()
        burst = rate * BURST / RATE
        tokens, then = self._buckets.get(topic, (burst, now))
        tokens = min(tokens + (now - then) * rate, burst)
        self._buckets[topic] = tokens - (tokens >= 1), now
        return tokens >= 1 or self.drop("rate")

    def timely(self, age: float, oldest: float) -> bool:
        return -AHEAD_SECONDS <= age <= oldest or self.drop("future" if age < 0 else "stale")

    def drop(self, reason: str) -> bool:
        self.dropped[reason] += 1
        return False
