"""How sure the records are. Exact ones have no doubt. In any others, a value that states none has the usual."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agent.network.feeder import Feeder
from agent.network.model import Line, Network
from agent.network.spurs import find_groups
from agent.network.supply import family_of

#: What utilities' records are usually like.
CABLE_SD = 0.25
LENGTH_SD = 0.2
WRONG_PHASE = 0.2
FEWEST_FED = 3  # customers that a line counts as feeding, since a few customers' loads do not average out
Probabilities = tuple[float, float, float]


def phase_probability(phase: int, choices: tuple[int, ...], *, wrong: float = WRONG_PHASE) -> Probabilities:
    others = max(len(choices) - 1, 1)
    weights = []
    for candidate in family_of(phase):
        if candidate == phase:
            weights.append(1 - wrong)
        elif candidate in choices:
            weights.append(wrong / others)
        else:
            weights.append(0.0)
    first, second, third = (round(weight / sum(weights), 4) for weight in weights)
    return first, second, third


def with_stated_doubt(network: Network) -> Network:
    """The same network in format version 2, with a doubt beside every value unless it is exact."""
    if network.records == "exact":
        return replace(network, version=2)
    choices = {name: group.phases for group in find_groups(network) for name in group.customers}
    customers = []
    for customer in network.customers:
        if customer.name in choices and not customer.phase_probability:
            usual = phase_probability(customer.phases[0], choices[customer.name])
            customer = replace(customer, phase_probability=usual)
        customers.append(customer)
    cables = {
        name: replace(cable, sd=CABLE_SD) if cable.sd is None else cable for name, cable in network.cables.items()
    }
    lines = [replace(line, sd=LENGTH_SD) if line.sd is None else line for line in network.lines]
    return replace(
        network,
        version=2,
        records=network.records or "unverified",
        cables=cables,
        lines=tuple(lines),
        customers=tuple(customers),
    )


class RecordDoubt(NamedTuple):
    drop_sd: Mapping[str, float]  # by bus: of the impedances up to it, as a share
    other_phases: Mapping[tuple[str, int], list[float]]  # by bus and phase: how likely its customers are on each other
    misplaced: float  # the share of all customers that are expected to be on another phase


EXACT = RecordDoubt({}, {}, 0.0)


def record_doubt(network: Network, feeder: Feeder) -> RecordDoubt:
    if network.records == "exact":
        return EXACT
    network = with_stated_doubt(network)
    at_point: dict[tuple[str, int], list[list[float]]] = defaultdict(list)
    for customer in network.customers:
        if customer.phase_probability and len(customer.phases) == 1:
            phase = customer.phases[0]
            elsewhere = np.array(customer.phase_probability) / sum(customer.phase_probability)
            elsewhere[family_of(phase).index(phase)] = 0
            at_point[customer.bus, phase].append(elsewhere.tolist())
    misplaced = sum(sum(each) for rows in at_point.values() for each in rows) / len(network.customers)
    other_phases = {point: np.mean(rows, axis=0).tolist() for point, rows in at_point.items()}
    return RecordDoubt(_drop_sd(network, feeder), other_phases, misplaced)


def _drop_sd(network: Network, feeder: Feeder) -> dict[str, float]:
    """Calibration fixes the sum along a path far better than its parts, and says so at each customer.

    A bus without such a customer takes the least figure below it, or else what the lines and cables give.
    """
    stated = np.full(len(feeder.buses), np.nan)
    for customer in network.customers:
        if customer.drop_sd is not None:
            stated[feeder.bus_index[customer.bus.lower()]] = customer.drop_sd
    for bus in np.flatnonzero(np.isnan(stated))[::-1]:
        stated[bus] = np.fmin.reduce(stated[bus : feeder.end[bus]])
    sd = np.where(np.isnan(stated), _drop_sd_from_lines(network, feeder), stated)
    return dict(zip(feeder.buses, sd.tolist(), strict=True))


def _parts_of_drop(network: Network, feeder: Feeder) -> dict[int, list[tuple[Line, float]]]:
    """By bus, each line of its branch with its part of a drop: its resistance times the customers that it feeds."""
    customers_at = np.bincount(feeder.terminal_bus, feeder.terminal_share, len(feeder.buses))
    customers_before = np.append(0, np.cumsum(customers_at))
    parts = defaultdict(list)
    for line in network.lines:
        bus = feeder.line_bus.get(line.name.lower())
        if bus is not None:
            resistance = network.cables[line.cable].r[0][0] * line.length * (line.factor or 1)
            fed = customers_before[feeder.end[bus]] - customers_before[bus]
            parts[bus].append((line, resistance * max(fed, FEWEST_FED)))
    return parts


def _drop_sd_from_lines(network: Network, feeder: Feeder) -> list[float]:
    """By bus, as a share. Lines' errors are independent, but all lines of one cable share that cable's error."""
    parts = _parts_of_drop(network, feeder)
    drop_by_cable = [dict[str, float]()]
    line_variance = [0.0]
    sd = [0.0]
    for bus, parent in enumerate(feeder.tree.parent.tolist()[1:], 1):
        path = dict(drop_by_cable[parent])
        for line, part in parts[bus]:
            path[line.cable] = path.get(line.cable, 0) + part
        drop_by_cable.append(path)
        own_variance = sum((part * (line.sd or 0)) ** 2 for line, part in parts[bus])
        line_variance.append(line_variance[parent] + own_variance)
        cable_variance = sum((part * (network.cables[name].sd or 0)) ** 2 for name, part in path.items())
        sd.append(math.sqrt(line_variance[bus] + cable_variance) / max(sum(path.values()), 1e-12))
    return sd
