"""Sites without a feeder, and databases for their collector. For benchmarks and tests."""

import contextlib
import os
import random
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from agent.fleet.database import connect
from agent.messaging.broker import Broker
from agent.messaging.connection import BrokerConnection
from agent.messaging.payloads import EstimateMessage, PhaseLoad, QualityField, VoltageRange
from agent.moments import moment
from agent.monitoring.records import roll_up
from agent.service.delivery import Delivery
from agent.simulation.servers import LOOPBACK
from agent.storage.retention import Policy
from agent.storage.store import Store

#: A server on which databases may be made, such as postgresql://postgres@127.0.0.1/postgres
POSTGRES = os.environ.get("FEEDERLENS_POSTGRES")


def record(seq: int, start: float, *, customers: int = 55, volts: float = 240.0) -> EstimateMessage:
    """One minute. Its last digits are noise, so that it compresses as a real one does."""
    noise = random.Random(seq)

    def point(number: int) -> VoltageRange:
        mean = round(volts - noise.random(), 3)
        below = round(noise.random(), 3)
        above = round(noise.random(), 3)
        sd = round(noise.random(), 3)
        lowest = round(mean - below, 3)
        highest = round(mean + above, 3)
        names = (f"load{number - 2}",) if number > 2 else ()
        bus = str(16 * max(number - 2, 0))
        return VoltageRange(
            bus=bus, phase=number % 3 + 1, lowest=lowest, mean=mean, highest=highest, sd=sd, customers=names
        )

    return EstimateMessage(
        time=moment(start + 60),
        seq=seq,
        stream="5f1c09e2a7b4",
        network="9d41c7a0be33",
        start=moment(start),
        readings=60,
        valid_seconds=60,
        meter={f"{kind}{phase}": round(1000 * noise.random(), 3) for kind in "vipq" for phase in "123"},
        mean_kva=39,
        peak_kva=50,
        loading=tuple(PhaseLoad(phase=k, mean_kva=13, mean_amperes=54 + k, peak_amperes=70) for k in (1, 2, 3)),
        unbalance_percent=0.3,
        voltages=[point(number) for number in range(3 + customers)],
        quality=QualityField(state="good"),
    )


class Sender:
    """A gateway's own store, connection and delivery."""

    def __init__(self, name: str, folder: Path, port: int) -> None:
        self.store = Store(folder / f"{name}.db", Policy(7, 30, 400, 2**30, roll_up), time.monotonic)
        self.connection = BrokerConnection(Broker(LOOPBACK, port), f"feederlens-{name}", lambda: None)
        self.delivery = Delivery(name, self.store, self.connection, time.monotonic)

    def close(self) -> None:
        self.connection.close(0)
        self.store.close()


@contextlib.contextmanager
def postgres_database() -> Iterator[str]:
    """The URL of a new one, which is dropped afterwards."""
    assert POSTGRES, "set FEEDERLENS_POSTGRES"
    name = f"feederlens_{secrets.token_hex(6)}"
    parts = urlsplit(POSTGRES)
    with contextlib.closing(connect(POSTGRES)) as server:
        server.run(f"CREATE DATABASE {name}")
        try:
            yield f"postgresql://{parts.netloc}/{name}?{parts.query}"
        finally:
            server.run(f"DROP DATABASE {name} WITH (FORCE)")
