"""How sure the records are. Exact ones have no doubt. In any others, a value that states none has the usual."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agent.network.feeder import Feeder
from agent.network.model import Network
from agent.network.spurs import find_groups
from agent.network.supply import family_of

#: What utilities' records are usually like.
CABLE_SD = 0.25
LENGTH_SD = 0.2
WRONG_PHASE = 0.2
Probabilities = tuple[float, float, float]


def phase_probability(phase: int, choices: tuple[int, ...], *, wrong: float = WRONG_PHASE) -> Probabilities:
    others = max(len(choices) - 1, 1)
    weights = [1 - wrong if k == phase else wrong / others * (k in choices) for k in family_of(phase)]
    first, second, third = (round(weight / sum(weights), 4) for weight in weights)
    return first, second, third


def with_stated_doubt(network: Network) -> Network:
    """The same network in format version 2, with a doubt beside every value unless it is exact."""
    if network.records == "exact":
        return replace(network, version=2)
    choices = {name: group.phases for group in find_groups(network) for name in group.customers}
    return replace(
        network,
        version=2,
        records=network.records or "unverified",
        cables={name: replace(c, sd=CABLE_SD if c.sd is None else c.sd) for name, c in network.cables.items()},
        lines=tuple(replace(line, sd=LENGTH_SD if line.sd is None else line.sd) for line in network.lines),
        customers=tuple(
            replace(c, phase_probability=c.phase_probability or phase_probability(c.phases[0], choices[c.name]))
            if c.name in choices
            else c
            for c in network.customers
        ),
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
    for c in network.customers:
        if c.phase_probability and len(c.phases) == 1:
            odds = np.array(c.phase_probability) / sum(c.phase_probability)
            at_point[c.bus, c.phases[0]].append((odds * (np.array(family_of(c.phases[0])) != c.phases[0])).tolist())
    misplaced = sum(sum(each) for rows in at_point.values() for each in rows) / len(network.customers)
    other_phases = {point: np.mean(rows, axis=0).tolist() for point, rows in at_point.items()}
    return RecordDoubt(_drop_sd(network, feeder), other_phases, misplaced)


def _drop_sd(network: Network, feeder: Feeder) -> dict[str, float]:
    """A line's part of a drop goes with its resistance and the customers that it feeds.

    Lines' errors are independent, but all lines of one cable share that cable's error.
    """
    fed = np.append(0, np.cumsum(np.bincount(feeder.terminal_bus, feeder.terminal_share, len(feeder.buses))))
    parts = defaultdict(list)
    for line in network.lines:
        if (bus := feeder.line_bus.get(line.name.lower())) is not None:
            ohms = network.cables[line.cable].r[0][0] * line.length * (line.factor or 1)
            parts[bus].append((line, ohms * max(fed[feeder.end[bus]] - fed[bus], 3)))
    by_cable = [dict[str, float]()]
    from_lines = [0.0]
    found = [0.0]
    for bus, parent in enumerate(feeder.tree.parent.tolist()[1:], 1):
        path = dict(by_cable[parent])
        for line, part in parts[bus]:
            path[line.cable] = path.get(line.cable, 0) + part
        by_cable.append(path)
        from_lines.append(from_lines[parent] + sum((part * (line.sd or 0)) ** 2 for line, part in parts[bus]))
        from_cables = sum((part * (network.cables[name].sd or 0)) ** 2 for name, part in path.items())
        found.append(math.sqrt(from_lines[bus] + from_cables) / max(sum(path.values()), 1e-12))
    # Calibration fixes the sum along a path far better than its parts, and says so at each customer.
    stated = np.full(len(found), np.nan)
    for customer in network.customers:
        if customer.drop_sd is not None:
            stated[feeder.bus_index[customer.bus.lower()]] = customer.drop_sd
    for bus in np.flatnonzero(np.isnan(stated))[::-1]:
        stated[bus] = np.fmin.reduce(stated[bus : feeder.end[bus]])
    return dict(zip(feeder.buses, np.where(np.isnan(stated), found, stated).tolist(), strict=True))
