"""Waiting for a broker, as a command does and a service never may."""

import contextlib
import time
from collections.abc import Callable, Iterator

from agent.messaging.broker import Broker
from agent.messaging.connection import HANDSHAKE, UNTRIED, Connection, Inbound, Subscriptions

ANSWER_WITHIN = 10.0  # seconds


def wait(connection: Connection, done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        time.sleep(0.02)
        connection.tend()


def settle(connection: Connection) -> None:
    """Until it is up and subscribed, or else has its `problem`."""
    wait(connection, lambda: connection.problem != UNTRIED, HANDSHAKE + 5)
    if connection.problem == UNTRIED:
        connection.problem = "it does not answer. Check its address"
    wait(connection, lambda: not connection.connected or not connection.unanswered, ANSWER_WITHIN)


@contextlib.contextmanager
def connected(
    broker: Broker, client_id: str, subscriptions: Subscriptions, on_message: Callable[[Inbound], object] | None = None
) -> Iterator[Connection]:
    with contextlib.closing(Connection(broker, client_id, lambda: None, None, subscriptions, on_message)) as connection:
        settle(connection)
        yield connection
