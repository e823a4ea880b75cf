"""Which customers a place concerns."""

from collections.abc import Iterable

import numpy as np

from agent.network.feeder import Feeder

LEAST_SHARE = 0.05  # of a customer's current; on a ring, a little of everyone's takes every line


class Customers:
    """Each answer has a name once, in the order of the places that were asked for."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._at: dict[tuple[str, int | None], list[str]] = {}
        for customer in feeder.customers:
            for phase in (*customer.phases, None):
                self._at.setdefault((customer.bus, phase), []).append(customer.name)

    def at(self, places: Iterable[tuple[str, int | None]]) -> list[str]:
        """Those at each bus and phase. With no phase, all at the bus."""
        return list(dict.fromkeys(name for place in places for name in self._at.get(place, ())))

    def fed_through(self, places: Iterable[tuple[int, int]]) -> list[str]:
        """Those whose current flows into each bus on that conductor (1 to 3). Bus 0 is the busbar."""
        feeder = self._feeder
        (buses, conductors) = np.array([*places], np.intp).reshape(-1, 2).T
        _, terminals = np.nonzero(np.abs(feeder.carried(buses, conductors - 1)) >= LEAST_SHARE)
        return [feeder.customers[k].name for k in dict.fromkeys(feeder.terminal_customer[terminals].tolist())]
