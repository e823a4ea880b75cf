"""What the importers have in common: a model with one or more LV busbars, and the buses that each one feeds."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from agent.files.networks.draft import Draft
from agent.files.networks.verify import Trial
from agent.network.model import Network

LOW_VOLTAGE_KV = 1.1
ONE_METER = "which one meter cannot serve"
SECOND_SUPPLY = (
    f"is a second supply, {ONE_METER}. Open the line that parts it from busbar {{}}. "
    "If both feed one bus, and the meter measures their sum, name that bus with --busbar."
)


class Feed(NamedTuple):
    """A source at LV, or the LV side of a transformer."""

    bus: str
    above: str | None  # the bus that the transformer is fed from
    steps_down: bool  # False for a transformer from LV to LV
    kva: float | None
    three_phase: bool = True


class LvBusbar(NamedTuple):
    bus: str
    kva: float | None
    loads: int
    three_phase: bool


class SourceModel(Protocol):
    #: Where a transformer or a source feeds an LV network. Of several that feed the same one, only the first.
    busbars: list[LvBusbar]
    buses: Collection[str]

    def draft(self, busbar: str) -> Draft: ...

    def trials(self, network: Network) -> Iterator[Trial]:
        """Test loadings of the latest draft, as the source's own tool solves them."""


class Graph:
    """Buses, and which of them are joined."""

    def __init__(self, joined: Iterable[Sequence[str]]) -> None:
        self._next: dict[str, set[str]] = defaultdict(set)
        for buses in joined:
            for bus in buses:
                self._next[bus].update(buses)

    def hops(self, starts: Iterable[str], *, avoiding: str | None = None) -> dict[str, int]:
        """Each bus that can be reached, with the number of steps to it."""
        queue = list(starts)
        found = dict.fromkeys(queue, 0)
        for bus in queue:
            new = sorted(other for other in self._next[bus] if other not in found and other != avoiding)
            found |= dict.fromkeys(new, found[bus] + 1)
            queue += new
        return found

    def below(self, busbar: str, supplies: Collection[str]) -> set[str]:
        """What a meter at a busbar measures. Where that is no supply's own bus, it leaves out the supply's side."""
        island = self.hops([busbar]).keys()
        if busbar in supplies:
            return set(island)
        supply_side = self.hops(island & supplies, avoiding=busbar)
        return island - supply_side.keys()


def find_busbars(graph: Graph, feeds: Sequence[Feed], loads: Mapping[str, int]) -> list[LvBusbar]:
    """One for each LV network. One that only feeds further transformers gives way to theirs."""
    found = []
    seen = set[str]()
    queue = sorted((feed for feed in feeds if feed.steps_down), key=lambda feed: feed.above is None)
    for feed in queue:
        if feed.bus in seen:
            continue
        island = graph.hops([feed.bus])
        seen.update(island)
        count = sum(loads.get(bus, 0) for bus in island)
        onward = [other for other in feeds if other.above in island]
        if onward and not count:
            queue += onward
        else:
            own = [other for other in feeds if other.bus == feed.bus]
            kva = sum(other.kva or 0 for other in own) or None
            found.append(LvBusbar(feed.bus, kva, count, any(other.three_phase for other in own)))
    return found
