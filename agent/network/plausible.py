"""Hold a network and its loads against each other: can these impedances, and can that power, be right?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.network.areas import cut_areas
from agent.network.linear import LinearModel
from agent.network.loadflow import linear_flow, nominal_currents
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.network.responses import linear_models
from agent.network.supply import wires_of
from agent.network.topology import walk_network

LEAST_DROP = 2e-4  # of nominal voltage, at the worst place and the usual peak
MOST_DROP = 0.35  # likewise
HOUSE_PEAK = 1500.0  # watts for each customer, where nothing else is known
STANDBY = 50.0  # watts for each customer
LARGE_SERVICE = 250.0  # amperes on each phase
OVERLOAD = 5.0  # times its rating: no transformer carries that for an interval


class Capacity(NamedTuple):
    """What a customer's connection carries, in watts."""

    ordinary: float  # up to here, nothing is in doubt
    utmost: float  # more cannot have flowed


UNKNOWN_CAPACITY = Capacity(3 * 230 * LARGE_SERVICE, 100e6)


def capacities(network: Network) -> dict[str, Capacity]:
    """By the customer's name in lower case. Even a short circuit draws only  V² / |Z|  through the lines to it."""
    found = walk_network(network)
    ohms = {network.busbar: 0.0}
    for bus in found.order[1:]:
        lines = found.feeding[bus]
        cable = network.cables[lines[0].cable]
        own = abs(complex(cable.r[0][0], cable.x[0][0])) * lines[0].length / 1000
        ohms[bus] = ohms[found.parent[bus]] + own / len(lines)
    supplied = OVERLOAD * 1000 * network.transformer_kva if network.transformer_kva else UNKNOWN_CAPACITY.utmost
    volts = network.nominal_voltage
    by_name = {}
    for customer in network.customers:
        conductors = len(wires_of(customer.phases))
        ordinary = conductors * volts * LARGE_SERVICE
        shorted = conductors * volts**2 / max(ohms[customer.bus], 1e-9)
        by_name[customer.name.lower()] = Capacity(ordinary, max(ordinary, min(shorted, supplied)))
    return by_name


def usual_peak(watts: Reals) -> Reals:
    """Each customer's watts when their sum is highest, from profiles (slots, customers).

    Customers who never draw, or only export, say nothing about the impedances. Houses stand in for them.
    """
    if shows_no_load(watts):
        return np.full(watts.shape[1], HOUSE_PEAK)
    return np.asarray(watts[watts.sum(axis=1).argmax()], float)


def shows_no_load(watts: Reals) -> bool:
    """Whether nobody draws more than standby power at the peak of these profiles."""
    return bool(watts[watts.sum(axis=1).argmax()].max() < STANDBY)


def worst_drop(models: Sequence[LinearModel], customers: Sequence[str], watts: Reals) -> float:
    """As a share of nominal voltage, for each customer's watts."""
    busbar = np.abs(models[0].supply.phasors)
    flows = linear_flow(models, nominal_currents(models, customers, watts[:, None] + 0j), busbar)
    worst = []
    for model in models:
        volts = model.voltage.at(*flows[model.name])[model.connection_points, 0].real
        drops = 1 - volts / np.abs(model.nominal)
        worst.append(float(drops.max(initial=0)))
    return max(worst)


def doubt_without_history(network: Network) -> str | None:
    """What is wrong with a network's impedances if its customers are houses; None if nothing is."""
    feeder = build_feeder(network)
    models = linear_models(feeder, cut_areas(feeder))
    names = [customer.name for customer in feeder.customers]
    drop = worst_drop(models, names, np.full(len(names), HOUSE_PEAK))
    return impedance_doubt(drop, f"{HOUSE_PEAK / 1000:g} kW at each customer")


def impedance_doubt(drop: float, load: str) -> str | None:
    """What is wrong with a network that has this drop under that load, in words; None if nothing is."""
    if LEAST_DROP <= drop <= MOST_DROP:
        return None
    amount = f"{100 * drop:.0f}%, which is too much" if drop > MOST_DROP else f"{100 * drop:.4f}%, which is too little"
    return (
        f"with {load}, the voltage would drop by {amount} for a real network. "
        "Check the units: impedances are in ohms per km, and lengths in metres"
    )
