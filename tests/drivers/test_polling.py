"""How often a unit that does not answer is asked again."""

import socket
from itertools import pairwise

from agent.service.polling import Pollers
from benchmarks.rig import wait_for
from drivers.address import parse_address
from drivers.link import Link
from drivers.meter import Meter
from tests.support import SDM630, FakeClock


def test_a_dead_unit_is_left_alone_for_up_to_thirty_seconds(closing):
    silent = closing(socket.create_server(("127.0.0.1", 0)))
    address = parse_address(f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    time = FakeClock()
    asked = []

    class NotingMeter(Meter):
        def read(self):
            asked.append(time.monotonic)
            return super().read()

    def pass_a_second(_poll):
        time.advance(1)

    meter = NotingMeter(Link(address), SDM630.model_copy(update={"pause": 0}), timeout=0.01)
    pollers = closing(Pollers({"end": meter}, 1, time.clock, pass_a_second))
    wait_for(lambda: len(asked) >= 18)
    pollers.close()
    rests = [later - earlier - 1 for earlier, later in pairwise(asked)]  # less the second of the poll itself
    assert rests == sorted(rests)
    assert rests[0] < 30
    assert rests[-3:] == [30, 30, 30]
