"""Spurs that offer one phase. Their lines and customers can only change phase together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from agent.network.model import NEUTRAL, Cable, Line, Network
from agent.network.supply import Supply, conductors_of, family_of, phases_among, wires_of
from agent.network.topology import walk_network


@dataclass(frozen=True)
class Group:
    """A customer with a single phase, or all those on one spur."""

    customers: tuple[str, ...]
    lines: tuple[str, ...]  # of the spur
    phases: tuple[int, ...]  # that it could be on


def find_groups(network: Network) -> list[Group]:
    found = walk_network(network)
    service = Supply.of(network).service_phases
    offered = {bus: phases_among(found.conductors(bus), family=service) for bus in found.order}
    first: dict[str, str] = {}  # for each bus of a spur, the spur's first bus
    lines: dict[str, list[str]] = {}
    for bus in found.order[1:]:
        if len(offered[bus]) == 1 and len(service) > 1:
            first[bus] = first.get(found.parent[bus], bus)
            lines.setdefault(first[bus], []).extend(line.name for line in found.feeding[bus])
    groups = []
    on_spur = dict[str, list[str]]()
    for customer in network.customers:
        if customer.bus in first:
            on_spur.setdefault(first[customer.bus], []).append(customer.name)
        elif len(customer.phases) == 1:
            choices = phases_among(found.conductors(customer.bus), family=family_of(customer.phases[0]))
            groups.append(Group((customer.name,), (), choices))
    # A spur that is part of a loop, or has a shunt, is held on its phase by that.
    ends = [bus for line in found.loops for bus in (line.from_bus, line.to_bus)]
    held = {first.get(bus) for bus in (*ends, *(shunt.bus for shunt in network.shunts))}
    for bus, names in on_spur.items():
        if bus in held:
            groups.append(Group(tuple(names), (), offered[bus]))
        else:
            groups.append(Group(tuple(names), tuple(lines[bus]), offered[found.parent[bus]]))
    return groups


def with_phases(network: Network, phases: Mapping[Group, int]) -> Network:
    """The network with some groups put on a phase."""
    of_customer = {name: phase for group, phase in phases.items() for name in group.customers}
    of_line = {name: phase for group, phase in phases.items() for name in group.lines}
    lines = [_on_phase(line, of_line[line.name]) if line.name in of_line else line for line in network.lines]
    customers = []
    for customer in network.customers:
        if customer.name in of_customer:
            customer = replace(customer, phases=cast(Any, (of_customer[customer.name],)))
        customers.append(customer)
    return replace(network, lines=tuple(lines), customers=tuple(customers))


def _on_phase(line: Line, phase: int) -> Line:
    """A spur's line with its live conductors on a phase, and its neutral where it was."""
    wanted = sorted(conductors_of(phase))
    if set(line.conductors) - {NEUTRAL} == set(wanted):
        return line
    live = iter(wanted)
    conductors = tuple(NEUTRAL if conductor == NEUTRAL else next(live) for conductor in line.conductors)
    return replace(line, conductors=cast(Any, conductors))


def with_every_choice(network: Network, groups: list[Group]) -> Network:
    """Each group is connected to all the phases that it could be on, so that one load flow serves any choice."""
    of_customer = {name: group.phases for group in groups for name in group.customers}
    of_line = {name: group.phases for group in groups for name in group.lines}
    cables = dict(network.cables)
    lines = []
    for line in network.lines:
        phases = of_line.get(line.name)
        if phases and line.conductors != (NEUTRAL,):
            live = sorted(wires_of(phases))
            name = f"{line.cable} {line.conductors} {len(live)}"
            cables[name] = _widened(network.cables[line.cable], line.conductors, len(live))
            conductors = (*live, NEUTRAL) if NEUTRAL in line.conductors else tuple(live)
            line = replace(line, cable=name, conductors=cast(Any, conductors))
        lines.append(line)
    customers = tuple(replace(c, phases=cast(Any, of_customer.get(c.name, c.phases))) for c in network.customers)
    return replace(network, cables=cables, lines=tuple(lines), customers=customers)


def _widened(cable: Cable, conductors: tuple[int, ...], count: int) -> Cable:
    """With that many live conductors, each like the mean of its own, and then its neutral."""
    is_live = np.array(conductors) != NEUTRAL

    def widened(matrix: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        live = np.array(matrix)[is_live]
        neutral = np.array(matrix)[~is_live]
        own = live[:, is_live].diagonal().mean()
        # The copies of a single conductor do not couple, as only one is ever used.
        mutual = (live[:, is_live].sum() / len(live) - own) / max(len(live) - 1, 1)
        to_neutral = np.tile(live[:, ~is_live].mean(axis=0), (count, 1))
        among_live = mutual + (own - mutual) * np.eye(count)
        whole = np.block([[among_live, to_neutral], [to_neutral.T, neutral[:, ~is_live]]])
        return tuple(map(tuple, whole.tolist()))

    return replace(cable, r=widened(cable.r), x=widened(cable.x))
