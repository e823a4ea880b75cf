"""The states of a connection to a broker, the table of their changes, and the pace of its attempts.

Nothing here opens a socket or reads a clock. `connection.py` reports the events, and acts on the state.

    DOWN ──socket opened──> UNANSWERED ──answered──> ANSWERED ──accepted──> CONNECTED
     ^                                                   │                      │
     └────────────────────────── failed ─────────────────┴──────────────────────┘
"""

import threading
from dataclasses import dataclass
from enum import Enum, auto

LONGEST_RETRY = 20  # seconds between attempts
BRIEF = 2.0  # seconds; a connection that ends sooner counts as a failed attempt
TOLERATED_BRIEF = 2  # such connections in a row may be bad luck
REST_PER_ATTEMPT = 2  # seconds before a client is replaced


class ConnectionState(Enum):
    DOWN = auto()  # paho is opening a socket, or waiting to try again
    UNANSWERED = auto()  # the broker has not answered on the latest socket, and may have hung up
    ANSWERED = auto()  # it has answered, but the connection is not in use: not yet, or not in this version of MQTT
    CONNECTED = auto()  # the subscriptions have been sent, and messages may be
    CLOSED = auto()  # the owner has given this client up


class ConnectionEvent(Enum):
    # From paho's thread
    SOCKET_OPENED = auto()
    ANSWERED = auto()  # a CONNACK has come, whatever it says
    ACCEPTED = auto()  # by the broker, in a version that is to be kept
    FAILED = auto()  # unreachable, refused or lost
    # From the owner's thread
    CLOSED = auto()
    STARTED = auto()  # with a new client


#: In each state, the events that change it, and to what. Any other event leaves the state as it is.
STATE_CHANGES: dict[ConnectionState, dict[ConnectionEvent, ConnectionState]] = {
    ConnectionState.DOWN: {
        ConnectionEvent.SOCKET_OPENED: ConnectionState.UNANSWERED,
        ConnectionEvent.ANSWERED: ConnectionState.ANSWERED,
        ConnectionEvent.CLOSED: ConnectionState.CLOSED,
    },
    # A failure does not end this state, since the missing answer is evidence that the broker lacks MQTT 5.
    ConnectionState.UNANSWERED: {
        ConnectionEvent.ANSWERED: ConnectionState.ANSWERED,
        ConnectionEvent.CLOSED: ConnectionState.CLOSED,
    },
    ConnectionState.ANSWERED: {
        ConnectionEvent.SOCKET_OPENED: ConnectionState.UNANSWERED,
        ConnectionEvent.ACCEPTED: ConnectionState.CONNECTED,
        ConnectionEvent.FAILED: ConnectionState.DOWN,
        ConnectionEvent.CLOSED: ConnectionState.CLOSED,
    },
    ConnectionState.CONNECTED: {
        ConnectionEvent.SOCKET_OPENED: ConnectionState.UNANSWERED,
        ConnectionEvent.FAILED: ConnectionState.DOWN,
        ConnectionEvent.CLOSED: ConnectionState.CLOSED,
    },
    # Closing does not wait for an attempt that hangs, so paho may still report on it.
    ConnectionState.CLOSED: {
        ConnectionEvent.STARTED: ConnectionState.DOWN,
    },
}


class StateMachine:
    """Either thread may read `state`, and may report an event."""

    def __init__(self) -> None:
        self.state = ConnectionState.CLOSED
        self._lock = threading.Lock()

    def report(self, event: ConnectionEvent) -> ConnectionState:
        """Returns the state before the event."""
        with self._lock:
            before = self.state
            self.state = STATE_CHANGES[before].get(event, before)
        return before


@dataclass
class Backoff:
    """How long to wait, from how the latest attempts went. It outlives each client. Only paho's thread changes it."""

    attempts: int = 0  # since the last connection
    brief_connections: int = 0  # in a row
    connected_at: float = 0.0

    def note_connected(self, now: float) -> None:
        self.attempts = 0
        self.connected_at = now

    def note_lost(self, now: float) -> None:
        if now - self.connected_at < BRIEF:
            self.brief_connections += 1
        else:
            self.brief_connections = 0

    def count_brief_as_attempts(self) -> None:
        """So that new clients are made ever more slowly too: 0, 0, 1, 2, 4 and then 8 attempts."""
        self.attempts = 2 ** min(self.brief_connections, 5) // 4

    @property
    def keeps_hanging_up(self) -> bool:
        return self.brief_connections > TOLERATED_BRIEF

    @property
    def reconnect_delay(self) -> int:
        """Seconds before the same client tries again."""
        doublings = max(self.brief_connections - TOLERATED_BRIEF, 0)
        return min(1 << doublings, LONGEST_RETRY)

    @property
    def restart_delay(self) -> int:
        """Seconds before a new client may take its place."""
        return min(REST_PER_ATTEMPT * self.attempts, LONGEST_RETRY)
