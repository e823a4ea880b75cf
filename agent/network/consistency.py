"""Find what is wrong with a network's records: what is missing, doubled, cut off or too large."""

from collections import Counter

from agent.errors import some
from agent.network.model import (
    MOST_BUSES,
    MOST_CUSTOMERS,
    MOST_LOOPS,
    MOST_SHUNTS,
    NEUTRAL,
    Cable,
    Customer,
    Network,
    Shunt,
)
from agent.network.register import rating_faults
from agent.network.supply import PAIRS, Supply, wires_of
from agent.network.topology import Walk, walk_network

PROBABILITY_ROUNDING = 0.02  # by which a customer's probabilities may miss a sum of 1


def size_faults(buses: int, customers: int, *, loops: int = 0, shunts: int = 0) -> list[str]:
    limits = (
        (buses, MOST_BUSES, "buses"),
        (customers, MOST_CUSTOMERS, "customers"),
        (loops, MOST_LOOPS, "loops"),
        (shunts, MOST_SHUNTS, "shunts"),
    )
    return [
        f"{count:,} {what} is over the limit of {most:,}. Model one transformer's feeders per site."
        for count, most, what in limits
        if count > most
    ]


def find_faults(network: Network) -> list[str]:
    """Every reason why the network cannot be estimated."""
    buses = {bus for line in network.lines for bus in (line.from_bus, line.to_bus)}
    if faults := size_faults(len(buses), len(network.customers), shunts=len(network.shunts)):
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
    found = walk_network(network)
    faults += size_faults(0, 0, loops=len(found.loops))
    faults += _line_faults(network, found)
    faults += _connection_faults(network, found)
    faults += [fault for customer in network.customers for fault in rating_faults(customer)]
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
    faults = []
    for line in network.lines:
        cable = network.cables.get(line.cable)
        if cable is None:
            faults.append(f"line {line.name}: cable {line.cable!r} is not defined. Add it to the cables.")
        elif not len(set(line.conductors)) == len(line.conductors) == len(cable.r):
            faults.append(f"line {line.name}: cable {line.cable} needs {len(cable.r)} different conductors.")
        if line.from_bus not in found.feeding:
            faults.append(f"line {line.name} has no path to the busbar. Connect or remove it.")
        elif line.from_bus == line.to_bus:
            faults.append(f"line {line.name} has both ends at bus {line.to_bus}. Correct or remove it.")
    starts = [(line, found.parent[bus]) for bus in found.parent for line in found.feeding[bus]]
    for line, bus in starts + [(line, line.from_bus) for line in found.loops]:
        missing = found.dead(line) - found.carried(bus)
        if missing:
            faults.append(
                f"line {line.name} takes conductor {some(sorted(missing))} from bus {bus}, "
                "where it does not arrive. Correct the phases of this line or the one before it."
            )
    return faults


def _connection_faults(network: Network, found: Walk) -> list[str]:
    supply = Supply.of(network)
    faults = []
    for customer in network.customers:
        if fault := _connection_fault(customer, supply, found):
            faults.append(f"customer {customer.name}: {fault}")
    for shunt in network.shunts:
        if fault := _connection_fault(shunt, supply, found):
            faults.append(f"shunt {shunt.name}: {fault}")
    for customer in network.customers:
        if customer.phase_probability and abs(sum(customer.phase_probability) - 1) > PROBABILITY_ROUNDING:
            faults.append(f"customer {customer.name}: phase_probability must add up to 1. Correct it.")
    for earth in network.earths:
        if earth.bus not in found.feeding or NEUTRAL not in found.conductors(earth.bus):
            faults.append(
                f"earth at {earth.bus}: no neutral conductor reaches that bus. "
                "Add conductor 4, close it where it is open, or remove the earth."
            )
    return faults


def _connection_fault(each: Customer | Shunt, supply: Supply, found: Walk) -> str | None:
    if each.bus not in found.feeding:
        return f"bus {each.bus!r} has no path to the busbar. Connect it."
    if missing := wires_of(each.phases) - found.conductors(each.bus):
        return f"phase {some(sorted(missing))} does not reach bus {each.bus}. Correct its phase or the line's."
    if not supply.neutral and not set(each.phases) <= set(PAIRS):
        return "it is connected to a neutral, which a three-wire supply lacks. Connect it between two phases."
    if len(set(each.phases)) < len(each.phases):
        return "a phase is listed twice. List each once."
    return None
