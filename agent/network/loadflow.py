"""Solve a whole feeder for given currents, and for given powers. Phasors are in one frame for all phases."""

import numpy as np

from agent.arrays import Phasors
from agent.errors import InputError
from agent.network.circuit import Solved
from agent.network.feeder import Feeder
from agent.network.sweep import N

MOST_ITERATIONS, TOLERANCE = 100, 1e-6  # volts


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


def load_flow(feeder: Feeder, power: Phasors, busbar: Phasors | None = None) -> tuple[Phasors, Phasors]:
    """The direct load flow for constant-power customers.

    `power` is (customers, cases) in VA, and `busbar` has volts for each live conductor, with or without cases.
    Returns the `voltages`, and the terminals' currents.
    """
    source = (feeder.supply.phasors if busbar is None else busbar).reshape(len(feeder.supply.phases), -1)
    terminal_power = power[feeder.terminal_customer] * feeder.terminal_share[:, None]
    across: Phasors = feeder.terminal_signs @ source
    for _ in range(MOST_ITERATIONS):
        current = np.conj(terminal_power / across)
        volts = voltages(feeder, current, source)
        previous = across
        across = at_terminals(feeder, volts)
        if np.abs(across - previous).max() < TOLERANCE:
            return volts, current
    raise InputError("the load flow does not converge. Check the units of the loads, line lengths and impedances.")
