"""Solve a whole feeder through its areas' linear models, for many cases at once. Parents come before subareas."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.network.linear import LinearModel

MOST_ITERATIONS, TOLERANCE = 100, 1e-6  # volts
LARGEST_USUAL_DROP = 0.15  # of nominal voltage, either way


class Flow(NamedTuple):
    """I and V of one area's linear model, with a column for each case."""

    currents: Phasors
    volts: Phasors


def linear_flow(models: Sequence[LinearModel], drawn: Mapping[str, Phasors], busbar: Phasors) -> dict[str, Flow]:
    """From the currents that each area's connections draw, and the voltages of the busbar's live conductors."""
    currents: dict[str, Phasors] = {}
    inflow: dict[str, Phasors] = {}
    for model in reversed(models):  # going up, a subarea draws its inflow
        currents[model.name] = np.vstack([drawn[model.name], *(inflow[subarea.name] for subarea in model.subareas)])
        inflow[model.name] = model.inflow @ currents[model.name]
    volts: dict[str, Phasors] = {models[0].name: np.append(busbar, 0)[:, None]}
    for model in models:  # going down, it gets its boundary's voltages
        volts |= {sub.name: sub.voltage.at(currents[model.name], volts[model.name]) for sub in model.subareas}
    return {name: Flow(currents[name], volts[name]) for name in currents}


def nominal_currents(models: Sequence[LinearModel], customers: Sequence[str], power: Phasors) -> dict[str, Phasors]:
    """I = (P - jQ) / V at nominal voltage, for each area's connections. `power` is (customers, cases) in VA."""
    place = {name: k for k, name in enumerate(customers)}
    return {
        model.name: power[[place[connection.customer] for connection in model.connections]].conj()
        * (model.share / np.abs(model.nominal))[:, None]
        for model in models
    }


def usual_voltages(models: Sequence[LinearModel], customers: Sequence[str], power: Phasors) -> dict[str, Reals]:
    """At each area's connections, for one power at each customer and a nominal busbar."""
    flows = linear_flow(models, nominal_currents(models, customers, power[:, None]), np.abs(models[0].supply.phasors))
    return {
        model.name: np.clip(
            model.voltage.at(*flows[model.name])[model.connection_points, 0].real,
            *np.outer([1 - LARGEST_USUAL_DROP, 1 + LARGEST_USUAL_DROP], np.abs(model.nominal)),
        )
        for model in models
    }


def power_flow(models: Sequence[LinearModel], customers: Sequence[str], power: Phasors) -> dict[str, Flow] | None:
    """The direct load flow for constant power and a nominal busbar. None if the network cannot carry that power."""
    at_nominal = nominal_currents(models, customers, power)
    busbar = np.abs(models[0].supply.phasors)
    nominal = {model.name: np.abs(model.nominal)[:, None] for model in models}
    volts: Mapping[str, Phasors] = nominal
    for _ in range(MOST_ITERATIONS):
        # I = (P - jQ) / V*
        drawn = {name: at_nominal[name] * nominal[name] / volts[name].conj() for name in volts}
        flows = linear_flow(models, drawn, busbar)
        before = volts
        volts = {model.name: model.voltage.at(*flows[model.name])[model.connection_points] for model in models}
        if all(np.abs(volts[name] - before[name]).max(initial=0) < TOLERANCE for name in volts):
            return flows
    return None


class Sensitivities:
    """How each voltage and current responds to some customers' power, with the busbar's voltage held.

    Each array has a column for each of those customers, and is per watt at nominal voltage. As I = (P - jQ) / V, the
    response to a var is -j times that. A magnitude moves with the real part of its response.
    """

    def __init__(self, models: Sequence[LinearModel], customers: Sequence[str]) -> None:
        self._models = models
        everybody = [name for model in models for name in model.customers]
        one_watt = np.array(everybody)[:, None] == np.array(customers)
        drawn = nominal_currents(models, everybody, one_watt.astype(float))
        #: I and V of each area's linear model.
        self.flows = linear_flow(models, drawn, np.zeros(len(models[0].supply.phases)))

    def voltages(self) -> Phasors:
        """At each area's points, area after area."""
        return np.vstack([model.voltage.at(*self.flows[model.name]) for model in self._models])

    def currents(self) -> Phasors:
        """In each area's branches, likewise."""
        return np.vstack([model.current.at(*self.flows[model.name]) for model in self._models])

    def transformer_currents(self) -> Phasors:
        """By phase."""
        main = self._models[0]
        return main.inflow @ self.flows[main.name].currents
