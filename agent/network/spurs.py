"""Single-phase spurs. Their lines and customers are all on one phase, so they can only change phase together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from agent.network.model import NEUTRAL, Cable, Line, Network
from agent.network.topology import walk


@dataclass(frozen=True)
class Group:
    """A single-phase customer, or all those on one spur."""

    customers: tuple[str, ...]
    lines: tuple[str, ...]  # of the spur
    phases: tuple[int, ...]  # that it could be on


def find_groups(network: Network) -> list[Group]:
    found = walk(network.busbar, network.lines)
    live = {bus: tuple(sorted(found.conductors(bus) - {NEUTRAL})) for bus in found.order}
    first: dict[str, str] = {}  # for each bus of a spur, the spur's first bus
    lines: dict[str, list[str]] = {}
    for bus, parent in ((bus, found.parent[bus]) for bus in found.order[1:]):
        if len(live[bus]) == 1:
            first[bus] = first.get(parent, bus)
            lines.setdefault(first[bus], []).extend(line.name for line in found.feeding[bus])
    groups, on_spur = [], dict[str, list[str]]()
    for customer in network.customers:
        if customer.bus in first:
            on_spur.setdefault(first[customer.bus], []).append(customer.name)
        elif len(customer.phases) == 1:
            groups.append(Group((customer.name,), (), live[customer.bus]))
    return groups + [Group(tuple(names), tuple(lines[bus]), live[found.parent[bus]]) for bus, names in on_spur.items()]


def with_phases(network: Network, phases: Mapping[Group, int]) -> Network:
    """The network with some groups put on a phase."""
    of_customer = {name: phase for group, phase in phases.items() for name in group.customers}
    of_line = {name: phase for group, phase in phases.items() for name in group.lines}

    def moved(line: Line) -> Any:
        return tuple(wire if wire == NEUTRAL else of_line.get(line.name, wire) for wire in line.conductors)

    return replace(
        network,
        lines=tuple(replace(line, conductors=moved(line)) for line in network.lines),
        customers=tuple(
            replace(c, phases=cast(Any, (of_customer[c.name],))) if c.name in of_customer else c
            for c in network.customers
        ),
    )


def with_every_choice(network: Network, groups: list[Group]) -> Network:
    """Each group is connected to all the phases that it could be on, so that one load flow serves any choice."""
    of_customer = {name: group.phases for group in groups for name in group.customers}
    of_line = {name: group.phases for group in groups for name in group.lines}
    cables, lines = dict(network.cables), []
    for line in network.lines:
        if phases := of_line.get(line.name):
            wires = (*phases, *(wire for wire in line.conductors if wire == NEUTRAL))
            rows = [
                next(k for k, old in enumerate(line.conductors) if (old == NEUTRAL) == (new == NEUTRAL))
                for new in wires
            ]
            name = f"{line.cable} {rows}"
            cables[name] = _repeated(network.cables[line.cable], rows)
            line = replace(line, cable=name, conductors=cast(Any, wires))
        lines.append(line)
    customers = tuple(replace(c, phases=cast(Any, of_customer.get(c.name, c.phases))) for c in network.customers)
    return replace(network, cables=cables, lines=tuple(lines), customers=customers)


def _repeated(cable: Cable, rows: list[int]) -> Cable:
    """With the live conductor there several times. The copies do not couple, as only one is ever used."""
    coupled = (np.array(rows)[:, None] != rows) | np.eye(len(rows), dtype=bool)
    r, x = (tuple(map(tuple, (np.array(part)[np.ix_(rows, rows)] * coupled).tolist())) for part in (cable.r, cable.x))
    return replace(cable, r=r, x=x)
