"""Walk a network from its busbar, and find what is wrong with it."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from agent.errors import some
from agent.network.model import MOST_BUSES, MOST_CUSTOMERS, NEUTRAL, Cable, Line, Network


@dataclass(frozen=True)
class Walk:
    """The buses in depth-first order, each with its parent and the parallel lines that feed it."""

    order: list[str]
    parent: dict[str, str]
    feeding: dict[str, list[Line]]
    loops: list[Line]

    def conductors(self, bus: str) -> set[int]:
        if bus not in self.parent:
            return {1, 2, 3, NEUTRAL}
        return {conductor for line in self.feeding[bus] for conductor in line.conductors}


def walk(busbar: str, lines: Iterable[Line]) -> Walk:
    touching: dict[str, list[Line]] = defaultdict(list)
    for line in lines:
        touching[line.from_bus].append(line)
        touching[line.to_bus].append(line)
    found = Walk([], {}, {busbar: []}, [])
    stack = [busbar]
    while stack:
        bus = stack.pop()
        found.order.append(bus)
        for line in reversed(touching[bus]):
            other = line.to_bus if line.from_bus == bus else line.from_bus
            if other not in found.feeding:
                found.parent[other], found.feeding[other] = bus, [line]
                stack.append(other)
            elif found.parent.get(other) == bus:
                found.feeding[other].append(line)
            elif other != found.parent.get(bus) and line not in found.loops:
                found.loops.append(line)
    return found


def drop_unreachable(network: Network) -> tuple[Network, list[str]]:
    """Leave out what the busbar does not feed, with a note that names each such customer."""
    found = walk(network.busbar, network.lines)
    fed = {bus: found.conductors(bus) for bus in found.order}
    lost = {c.name: None for c in network.customers if c.bus not in fed}
    lines = tuple(line for line in network.lines if line.from_bus in fed)
    used = {line.cable for line in lines}
    kept = replace(
        network,
        lines=lines,
        cables={name: cable for name, cable in network.cables.items() if name in used},
        customers=tuple(c for c in network.customers if c.bus in fed),
        earths=tuple(earth for earth in network.earths if earth.bus in fed),
    )
    note = f"left out {len(lost)} loads with no path to busbar {network.busbar}: {', '.join(lost)}"
    return kept, [note] if lost else []


def size_faults(buses: int, customers: int) -> list[str]:
    return [
        f"{count:,} {what} is over the limit of {most:,}. Model one transformer's feeders per site."
        for count, most, what in ((buses, MOST_BUSES, "buses"), (customers, MOST_CUSTOMERS, "customers"))
        if count > most
    ]


def find_faults(network: Network) -> list[str]:
    """Every reason why the network cannot be estimated."""
    buses = {bus for line in network.lines for bus in (line.from_bus, line.to_bus)}
    if faults := size_faults(len(buses), len(network.customers)):
        return faults
    if network.lines and network.busbar not in buses:
        return [f"busbar {network.busbar!r} is on no line. Name the bus at the transformer's LV terminal."]
    for kind, names in (
        ("line", [line.name for line in network.lines]),
        ("customer", [customer.name for customer in network.customers]),
        ("bus", buses),
    ):
        repeated = [name for name, count in Counter(name.lower() for name in names).items() if count > 1]
        if repeated:
            faults.append(f"{kind} names are used twice, letter case aside: {some(repeated)}. Rename one of each.")
    for name, cable in network.cables.items():
        faults += _cable_faults(name, cable)
    found = walk(network.busbar, network.lines)
    faults += _line_faults(network, found) + _connection_faults(network, found)
    if not network.customers:
        faults.append("there are no customers. Add the loads that this busbar feeds.")
    return faults


def _cable_faults(name: str, cable: Cable) -> list[str]:
    size = len(cable.r)
    if not 1 <= size <= 4 or len(cable.x) != size or any(len(row) != size for row in cable.r + cable.x):
        return [f"cable {name}: r and x must be square matrices of one size, from 1 to 4."]
    if any(cable.r[k][k] < 0 for k in range(size)):
        return [f"cable {name}: a resistance is negative. Correct it."]
    return []


def _line_faults(network: Network, found: Walk) -> list[str]:
    faults = [
        f"line {line.name} closes a loop between {line.from_bus} and {line.to_bus}. "
        "Feeders must be radial: remove the line at the normally open point."
        for line in found.loops
    ]
    for line in network.lines:
        cable = network.cables.get(line.cable)
        if cable is None:
            faults.append(f"line {line.name}: cable {line.cable!r} is not defined. Add it to the cables.")
        elif not len(set(line.conductors)) == len(line.conductors) == len(cable.r):
            faults.append(f"line {line.name}: cable {line.cable} needs {len(cable.r)} different conductors.")
        if line.from_bus not in found.feeding:
            faults.append(f"line {line.name} has no path to the busbar. Connect or remove it.")
    for bus, parent in found.parent.items():
        if missing := found.conductors(bus) - found.conductors(parent):
            faults.append(
                f"line {found.feeding[bus][0].name} takes conductor {some(sorted(missing))} from bus {parent}, "
                "where it does not arrive. Correct the phases of this line or the one before it."
            )
    return faults


def _connection_faults(network: Network, found: Walk) -> list[str]:
    faults = []
    for customer in network.customers:
        if customer.bus not in found.feeding:
            faults.append(f"customer {customer.name}: bus {customer.bus!r} has no path to the busbar. Connect it.")
        elif missing := set(customer.phases) - found.conductors(customer.bus):
            faults.append(
                f"customer {customer.name}: phase {some(sorted(missing))} does not reach bus {customer.bus}. "
                "Correct the customer's phase or the line's."
            )
        elif customer.phase_probability and abs(sum(customer.phase_probability) - 1) > 0.02:
            faults.append(f"customer {customer.name}: phase_probability must add up to 1. Correct it.")
        elif len(set(customer.phases)) < len(customer.phases):
            faults.append(f"customer {customer.name}: a phase is listed twice. List each once.")
    faults += [
        f"earth at {earth.bus}: no neutral conductor reaches that bus. Add conductor 4 or remove the earth."
        for earth in network.earths
        if earth.bus not in found.feeding or NEUTRAL not in found.conductors(earth.bus)
    ]
    return faults
