"""Walk a network from its busbar."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from agent.network.model import NEUTRAL, Line, Network
from agent.network.supply import Supply


@dataclass(frozen=True)
class Walk:
    """A tree: the buses in depth-first order, each with its parent and the parallel lines that feed it.

    `loops` are the lines that the tree leaves over. Each runs from its end that is nearer to the busbar.
    """

    order: list[str]
    parent: dict[str, str]
    feeding: dict[str, list[Line]]
    loops: list[Line]
    live: tuple[int, ...]  # the busbar's conductors
    earthed: Collection[str]  # buses

    def carried(self, bus: str) -> set[int]:
        """The conductors of the lines that feed a bus in the tree."""
        if bus not in self.parent:
            return {*self.live, NEUTRAL}
        return {conductor for line in self.feeding[bus] for conductor in line.conductors}

    def conductors(self, bus: str) -> set[int]:
        return self.carried(bus).union(self.by_other_ways.get(bus, ()))

    @cached_property
    def by_other_ways(self) -> dict[str, set[int]]:
        """The conductors that reach a bus only round a loop, or as a neutral from an earth."""
        found = defaultdict(set)
        for conductor, buses in self._reached.items():
            for bus in buses:
                if conductor not in self.carried(bus):
                    found[bus].add(conductor)
        return dict(found)

    def dead(self, line: Line) -> set[int]:
        """Those of a line's conductors that nothing feeds."""
        unfed = {conductor for conductor, buses in self._reached.items() if line.from_bus not in buses}
        return unfed.intersection(line.conductors)

    def _adds_conductor(self, bus: str) -> bool:
        """Whether the lines that feed a bus have a conductor that those before them lack."""
        above = self.parent[bus]
        own = self.feeding[bus]
        before = self.feeding[above]
        if len(own) == 1 and before and own[0].conductors == before[0].conductors:
            return False  # the usual case, which needs no sets
        return not self.carried(bus) <= self.carried(above)

    @cached_property
    def _reached(self) -> dict[int, set[str]]:
        """The buses that each conductor reaches. Empty for a plain tree, in which no line adds a conductor."""
        if not self.loops and not any(map(self._adds_conductor, self.parent)):
            return {}
        lines = [*self.loops, *(line for lines in self.feeding.values() for line in lines)]
        found = {}
        for conductor in (1, 2, 3, NEUTRAL):
            touching = lines_by_bus(line for line in lines if conductor in line.conductors)
            sources = []
            if conductor == NEUTRAL:
                sources += [bus for bus in self.earthed if bus in touching]
            if conductor == NEUTRAL or conductor in self.live:
                sources.append(self.order[0])
            found[conductor] = reach(sources, touching)
        return found


def lines_by_bus(lines: Iterable[Line]) -> dict[str, list[Line]]:
    touching: dict[str, list[Line]] = defaultdict(list)
    for line in lines:
        touching[line.from_bus].append(line)
        touching[line.to_bus].append(line)
    return touching


def far_end(line: Line, bus: str) -> str:
    return line.to_bus if line.from_bus == bus else line.from_bus


def reach(starts: Iterable[str], touching: dict[str, list[Line]]) -> set[str]:
    stack = list(starts)
    found = set(stack)
    while stack:
        bus = stack.pop()
        new = {far_end(line, bus) for line in touching.get(bus, ())} - found
        found |= new
        stack += new
    return found


def walk(
    busbar: str, lines: Sequence[Line], *, live: tuple[int, ...] = (1, 2, 3), earthed: Collection[str] = ()
) -> Walk:
    touching = lines_by_bus(lines)
    found = Walk([], {}, {busbar: []}, [], live, earthed)
    has_loops = False
    stack = [busbar]
    while stack:
        bus = stack.pop()
        found.order.append(bus)
        for line in reversed(touching[bus]):
            other = far_end(line, bus)
            if other not in found.feeding:
                found.parent[other] = bus
                found.feeding[other] = [line]
                stack.append(other)
            elif found.parent.get(other) == bus:
                found.feeding[other].append(line)
            elif other != found.parent.get(bus):
                has_loops = True
    if not has_loops:
        return found
    routes, loops = _shortest_routes(busbar, touching)
    # In their own order, so that the buses' order does not depend on the phases of spurs.
    return replace(
        walk(busbar, [line for line in lines if id(line) in routes], live=live, earthed=earthed), loops=loops
    )


def walk_network(network: Network) -> Walk:
    return walk(
        network.busbar, network.lines, live=Supply.of(network).phases, earthed={earth.bus for earth in network.earths}
    )


def _shortest_routes(busbar: str, touching: dict[str, list[Line]]) -> tuple[set[int], list[Line]]:
    """The ids of the lines of Dijkstra's tree, and the other lines. A route that lacks conductors counts as longer."""
    parent = dict[str, str]()
    routes = set[int]()
    loops = []
    queue = [(0, 0.0, busbar, busbar)]
    while queue:
        lacking, metres, bus, above = heapq.heappop(queue)
        if bus in parent:
            continue
        parent[bus] = above
        # A line with both ends at this bus is listed twice.
        distinct = {id(line): line for line in touching[bus]}
        for line in distinct.values():
            other = far_end(line, bus)
            if other not in parent:
                most_lacking = max(lacking, NEUTRAL - len(line.conductors))
                heapq.heappush(queue, (most_lacking, metres + line.length, other, bus))
            elif other == above and other != bus:
                routes.add(id(line))
            else:
                loops.append(replace(line, from_bus=other, to_bus=bus))
    return routes, loops


def upwards(found: Walk, bus: str) -> Iterator[str]:
    """A bus, and each one above it in the tree but the busbar."""
    while bus in found.parent:
        yield bus
        bus = found.parent[bus]
