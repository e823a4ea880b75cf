"""What a service owes systemd: readiness, a fed watchdog, signals, and a log that suits the journal."""

import contextlib
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

REPEAT_AFTER = 600.0  # seconds
MOST_ALIKE = 20  # lines from one place in the code within that time


class Quieter(logging.Filter):
    """Lets a line through once in ten minutes, and then says how often it recurred."""

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._monotonic = monotonic
        self._seen: dict[tuple[str, int], tuple[float, set[str], int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = (record.pathname, record.lineno)
        now = self._monotonic()
        text = record.getMessage()
        since, said, held = self._seen.get(place, (now, set(), 0))
        if now - since >= REPEAT_AFTER:
            record.msg = text + f" ({held} lines like this were held back)" * bool(held)
            record.args = ()
            since = now
            said = set()
            held = 0
        passes = text not in said and len(said) < MOST_ALIKE
        self._seen[place] = since, said | {text} if passes else said, held + (not passes)
        return passes


class _JournalFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        priority = 3 if record.levelno >= logging.ERROR else 4 if record.levelno >= logging.WARNING else 6
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    journal = "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty()
    handler.setFormatter(_JournalFormat() if journal else logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.addFilter(Quieter())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)


class Supervisor:
    """The main thread's queue of events, with its signals and its line to systemd."""

    def __init__(self) -> None:
        self._events: SimpleQueue[Any] = SimpleQueue()
        self.stopping = self.reloading = False
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self._feed_every = int(os.environ.get("WATCHDOG_USEC") or 0) / 4e6
        self._fed = 0.0

    def handle_signals(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, _frame: object) -> None:
        if number == signal.SIGHUP:
            self.reloading = True
        else:
            self.stopping = True
        self.wake()

    def put(self, event: Any) -> None:
        self._events.put(event)

    def wake(self) -> None:
        if self._events.empty():
            self._events.put(None)

    def wait(self, seconds: float = 1.5) -> Any:
        """The next event, or None after a moment."""
        try:
            return self._events.get(timeout=min(self._feed_every or seconds, seconds))
        except Empty:
            return None

    def notify(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
                line.setblocking(False)
                line.sendto(message.encode(), "\0" + self._address[1:] if self._address[0] == "@" else self._address)

    def feed_watchdog(self) -> None:
        """Only the working loop calls this, and only while it works."""
        if self._feed_every and time.monotonic() - self._fed >= self._feed_every:
            self._fed = time.monotonic()
            self.notify("WATCHDOG=1")
