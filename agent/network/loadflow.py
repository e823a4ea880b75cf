"""Load flows, for many cases at once: on a feeder's whole circuit, and through its areas' linear models.

On the circuit, phasors are in one frame for all phases. In the linear models, each is in the frame of its own phase,
and parents come before their subareas.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.errors import InputError
from agent.network.circuit import Solved
from agent.network.feeder import Feeder
from agent.network.linear import LinearModel
from agent.network.sweep import N

MOST_ITERATIONS = 100
CONVERGED_WITHIN = 1e-6  # volts between two iterations
LARGEST_USUAL_DROP = 0.15  # of nominal voltage, either way


def _solve(feeder: Feeder, current: Phasors, busbar: Phasors) -> Solved:
    root = np.pad(busbar, ((0, N + 1 - len(busbar)), (0, 0)))
    return feeder.circuit.solve(feeder.circuit.draws(feeder.terminal_bus, feeder.terminal_phase, current), root)


def voltages(feeder: Feeder, current: Phasors, busbar: Phasors) -> Phasors:
    """(buses, live conductors, cases), to the local neutral, from (terminals, cases) and (live conductors, cases)."""
    return _solve(feeder, current, busbar).volts[:, : len(busbar)]


def voltage_changes(feeder: Feeder, current: Phasors) -> Phasors:
    """-DLF · current, without forming DLF."""
    return voltages(feeder, current, np.zeros((len(feeder.supply.phases), 1)))


def at_terminals(feeder: Feeder, volts: Phasors) -> Phasors:
    """From (buses, live conductors, cases) to (terminals, cases)."""
    return np.asarray(np.einsum("tk,tkc->tc", feeder.terminal_signs, volts[feeder.terminal_bus]))


def inflow(feeder: Feeder, current: Phasors, busbar: Phasors) -> Phasors:
    """(live conductors, cases): the transformer's currents, which feed the terminals and the shunts."""
    drawn = feeder.terminal_signs.T @ current
    if not len(feeder.shunt_buses):
        return drawn
    to_links = feeder.circuit.through_links(np.zeros(len(busbar), np.intp), np.arange(len(busbar)))
    return drawn + to_links @ _solve(feeder, current, busbar).links


def load_flow(feeder: Feeder, power: Phasors, *, busbar: Phasors | None = None) -> tuple[Phasors, Phasors]:
    """The direct load flow for constant-power customers.

    `power` is (customers, cases) in VA, and `busbar` has volts for each live conductor, with or without cases.
    Returns the `voltages`, and the terminals' currents.
    """
    if busbar is None:
        busbar = feeder.supply.phasors
    source = busbar.reshape(len(feeder.supply.phases), -1)
    terminal_power = power[feeder.terminal_customer] * feeder.terminal_share[:, None]
    across: Phasors = feeder.terminal_signs @ source
    for _ in range(MOST_ITERATIONS):
        # I = (S / V)*
        current = np.conj(terminal_power / across)
        volts = voltages(feeder, current, source)
        previous = across
        across = at_terminals(feeder, volts)
        if np.abs(across - previous).max() < CONVERGED_WITHIN:
            return volts, current
    raise InputError("the load flow does not converge. Check the units of the loads, line lengths and impedances.")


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
        for subarea in model.subareas:
            volts[subarea.name] = subarea.voltage.at(currents[model.name], volts[model.name])
    return {name: Flow(currents[name], volts[name]) for name in currents}


def nominal_currents(models: Sequence[LinearModel], customers: Sequence[str], power: Phasors) -> dict[str, Phasors]:
    """I = (P - jQ) / V at nominal voltage, for each area's connections. `power` is (customers, cases) in VA."""
    place = {name: k for k, name in enumerate(customers)}
    currents: dict[str, Phasors] = {}
    for model in models:
        owners = [place[connection.customer] for connection in model.connections]
        currents[model.name] = power[owners].conj() * (model.share / np.abs(model.nominal))[:, None]
    return currents


def usual_voltages(models: Sequence[LinearModel], customers: Sequence[str], power: Phasors) -> dict[str, Reals]:
    """At each area's connections, for one power at each customer and a nominal busbar."""
    drawn = nominal_currents(models, customers, power[:, None])
    flows = linear_flow(models, drawn, np.abs(models[0].supply.phasors))
    usual = {}
    for model in models:
        volts = model.voltage.at(*flows[model.name])[model.connection_points, 0].real
        nominal = np.abs(model.nominal)
        usual[model.name] = np.clip(volts, (1 - LARGEST_USUAL_DROP) * nominal, (1 + LARGEST_USUAL_DROP) * nominal)
    return usual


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
        if all(np.abs(volts[name] - before[name]).max(initial=0) < CONVERGED_WITHIN for name in volts):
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
