"""A short memory, to hold a late measurement against the moment when it was taken."""

from collections import deque
from typing import Generic, TypeVar

OLDEST_REMOTE = 1800.0  # seconds; an older measurement is of no use
Value = TypeVar("Value")


class Recent(Generic[Value]):
    """Keeps a value a second at most."""

    def __init__(self) -> None:
        self._past: deque[tuple[float, Value]] = deque()

    def add(self, clock: float, value: Value) -> None:
        if not self._past or clock - self._past[-1][0] >= 1:
            self._past.append((clock, value))
        while clock - self._past[0][0] > 2 * OLDEST_REMOTE:
            self._past.popleft()

    def at(self, clock: float, otherwise: Value) -> Value:
        """The value that held at a time."""
        return next((value for then, value in reversed(self._past) if then <= clock + 0.5), otherwise)
