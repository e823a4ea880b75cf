"""What a service owes systemd: readiness, a fed watchdog, signals, and a log that suits the journal."""

import contextlib
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any

REPEAT_AFTER = 600.0  # seconds
MOST_ALIKE = 20  # lines from one place in the code within that time


@dataclass
class _Said:
    """What one place in the code has logged since some time."""

    since: float
    lines: set[str] = field(default_factory=set)
    held_back: int = 0


class Quieter(logging.Filter):
    """Lets a line through once in ten minutes, and then says how often it recurred."""

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._monotonic = monotonic
        self._seen: dict[tuple[str, int], _Said] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = (record.pathname, record.lineno)
        now = self._monotonic()
        text = record.getMessage()
        said = self._seen.setdefault(place, _Said(now))
        if now - said.since >= REPEAT_AFTER:
            if said.held_back:
                record.msg = f"{text} ({said.held_back} lines like this were held back)"
                record.args = ()
            said = _Said(now)
            self._seen[place] = said
        if text in said.lines or len(said.lines) >= MOST_ALIKE:
            said.held_back += 1
            return False
        said.lines.add(text)
        return True


def _syslog_priority(level: int) -> int:
    if level >= logging.ERROR:
        return 3
    if level >= logging.WARNING:
        return 4
    return 6


class _JournalFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        priority = _syslog_priority(record.levelno)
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
        self.stopping = False
        self.reloading = False
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        if self._address.startswith("@"):  # in Linux's abstract namespace
            self._address = "\0" + self._address[1:]
        watchdog_seconds = int(os.environ.get("WATCHDOG_USEC") or 0) / 1e6
        self._feed_every = watchdog_seconds / 4  # zero if there is no watchdog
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
                line.sendto(message.encode(), self._address)

    def feed_watchdog(self) -> None:
        """Only the working loop calls this, and only while it works."""
        if self._feed_every and time.monotonic() - self._fed >= self._feed_every:
            self._fed = time.monotonic()
            self.notify("WATCHDOG=1")
