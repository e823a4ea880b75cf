"""Cut a feeder into a main area and nested subareas. A subarea is a boundary bus and all that it feeds.

A loop lies within one area, and every shunt in the main one.
"""

import math
from collections.abc import Collection

import numpy as np

from agent.arrays import Indices, Mask
from agent.errors import InputError, suggestion
from agent.network.feeder import Feeder

DEFAULT_LAYERS = 3
LARGEST_AREA = 48  # customers; a feeder too big for three layers of this size gets more layers
USUAL_AREAS = 8  # the first size that is tried is the customers over this
SMALLEST_BRANCH = 4  # states, for a branch at a crowded fork to become an area


def cut_areas(feeder: Feeder, *, layers: int | None = None, boundaries: Collection[str] = ()) -> list[int]:
    """The root bus of each area, parents first. The main area's root is the busbar, bus 0."""
    if boundaries:
        return sorted({0, *(_boundary_bus(feeder, name) for name in boundaries)})
    if layers == 1:
        return [0]
    customer_buses = [feeder.bus_index[customer.bus.lower()] for customer in feeder.customers]
    customers_at = np.bincount(customer_buses, minlength=len(feeder.buses)).tolist()
    allowed = may_be_boundary(feeder).tolist()
    size = max(2, min(math.ceil(len(feeder.customers) / USUAL_AREAS), LARGEST_AREA))
    # Larger areas make fewer layers.
    while True:
        roots, depth = _cut_at_size(feeder.tree.parent.tolist(), customers_at, allowed, size)
        if depth <= (layers or DEFAULT_LAYERS):
            return roots
        if layers is None and size >= LARGEST_AREA:
            return roots
        size = math.ceil(size * 1.1)


def _boundary_bus(feeder: Feeder, name: str) -> int:
    bus = feeder.bus_index.get(name.lower())
    if not bus:
        raise InputError(
            f"boundary {name!r} is not a bus below the busbar{suggestion(name, feeder.buses)}. "
            "See the buses with: feederlens network show"
        )
    if not may_be_boundary(feeder)[bus]:
        raise InputError(
            f"boundary {name!r} would cut a loop in two, or put a capacitor in a subarea. "
            "Choose a bus further out, or leave the choice to feederlens."
        )
    return bus


def may_be_boundary(feeder: Feeder) -> Mask:
    """By bus. The end of a line that closes a loop is no bus of its own."""
    buses = np.arange(len(feeder.buses))
    shunt_lies_below = feeder.tree.above(buses, feeder.shunt_buses) & (buses[:, None] != feeder.shunt_buses)
    closes_loop = np.isin(buses, [end for end, _ in feeder.ties])
    return np.asarray(~feeder.bypassed & ~shunt_lies_below.any(axis=1) & ~closes_loop)


def _cut_at_size(parent: list[int], customers: list[int], allowed: list[bool], size: int) -> tuple[list[int], int]:
    """From the leaves up, close an area once it holds `size` states. A closed area is one state of its parent.

    Where many smaller branches meet and would make one large area, each of them is closed too.
    """
    children: list[list[int]] = [[] for _ in parent]
    for bus in range(1, len(parent)):
        children[parent[bus]].append(bus)
    total = sum(customers)
    states = customers.copy()
    fed = customers.copy()
    depth = [1] * len(parent)
    roots = [0]
    for bus in reversed(range(len(parent))):
        together = states[bus] + sum(1 if states[child] >= size else states[child] for child in children[bus])
        is_crowded = together > 2 * max(size, LARGEST_AREA)
        smallest = min(size, SMALLEST_BRANCH) if is_crowded else size
        for child in children[bus]:
            fed[bus] += fed[child]
            if states[child] >= smallest and fed[child] < total and allowed[child]:
                roots.append(child)
                states[bus] += 1
                depth[bus] = max(depth[bus], depth[child] + 1)
            else:
                states[bus] += states[child]
                depth[bus] = max(depth[bus], depth[child])
    return sorted(roots), depth[0]


def area_of_buses(feeder: Feeder, roots: list[int]) -> Indices:
    """The number of the area that holds each bus."""
    area = np.zeros(len(feeder.buses), np.intp)
    for number, root in enumerate(roots):
        area[root : feeder.end[root]] = number
    return area
