"""How far the main area's summary may depart from the usual in one slot.

History gives the departure a covariance. Its root is split by cause, and each cause has a scale of its own:

    reported    what the customers do who report their power
    each phase  the active current of the others, with what that leaves of the signals on the phase
    reactive    what P leaves of their Q

`unknown.py` gives the phases' scales.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Phasors, Reals
from agent.estimation.area import Area
from agent.estimation.learned.states import SLOW_SHARE, States

LASTING_AMPERES = 48.0  # 11 kW
LEAST_AMPERES = 0.1  # for a phase without customers


class Order(NamedTuple):
    """The places in the summary, in the order in which the root explains them."""

    reported: Indices
    real: Indices  # of the currents
    imaginary: Indices
    sensed: Indices  # the other signals
    voltages: Indices  # those among them that are voltages
    rows: Reals  # they sort the summary into that order

    @classmethod
    def of(cls, area: Area, is_reported: Sequence[bool]) -> "Order":
        layout = area.layout
        places = np.arange(layout.summary_size)
        signals = places[layout.summary_signals]
        chosen = np.array(is_reported, bool)
        # Voltages come last, and all are sorted by name, so that the band does not depend on the cut into areas.
        by_name = np.array(sorted(range(len(signals)), key=lambda k: (area.is_voltage[k], area.signals[k])), np.intp)
        sensed = signals[by_name][~chosen[by_name]]
        ordered = signals[chosen], places[layout.summary_real], places[layout.summary_imaginary], sensed
        return cls(*ordered, voltages=signals[area.is_voltage], rows=np.eye(len(places))[np.concatenate(ordered)])


class Spreads:
    def __init__(self, states: States, order: Order, covariance: Reals, *, more_ratio: float) -> None:
        """`more_ratio` is how many more var a watt has proved to bring than the prior gives it."""
        self._states = states
        reported, real, imaginary, sensed, voltages, to_order = order

        # covariance = root · rootᵀ. Each column accounts for what those before it leave of one element.
        root = to_order.T @ np.linalg.cholesky(to_order @ covariance @ to_order.T) @ to_order
        # I = (P - jQ) / V, so more Q for each watt turns the columns of P
        own_active = root[real][:, real]
        own_reactive = root[imaginary][:, imaginary]
        root[:, real] -= more_ratio * root[:, imaginary] @ np.linalg.solve(own_reactive, own_active)
        self.root = root

        # Each column's weight in each cause. A sensed signal belongs to the phases that move it.
        moved = root[sensed][:, real].T ** 2 + 1e-12
        weights = np.zeros((len(real) + 2, len(root)))
        weights[:-2, sensed] = moved / moved.sum(axis=0)
        weights[:-2, real] = np.eye(len(real))
        weights[-2, reported] = 1
        weights[-1, imaginary] = 1
        self.voltages_on_phase = weights[:-2, voltages]
        by_cause = (root * weights[:, None]) @ root.T
        slow = SLOW_SHARE * by_cause
        #: P∞ of the fast and the slow states for a scale of one: of each phase, of the reported, and of the reactive.
        self.causes = states.fast.covariance(by_cause - slow) + states.slow.covariance(slow)

        #: Per unit of the summary: each column's part of a departure, in units of its spread.
        self.whitened = np.linalg.inv(root)
        #: Likewise: the active currents of the customers who do not report. `variance` is that of their departure.
        self.unreported = own_active @ self.whitened[real]
        self.variance: list[float] = (own_active**2).sum(axis=1).tolist()

        # The rest is per unit of x.
        self.own_active = self.unreported @ states.departure
        self.voltages = self.whitened[voltages] @ states.departure
        along = self.own_active / math.sqrt(sum(self.variance) + LEAST_AMPERES**2)
        across = own_reactive @ self.whitened[imaginary] @ states.departure
        across /= math.sqrt((own_reactive**2).sum() + (LEAST_AMPERES / 10) ** 2)
        #: The currents' deviations in units of their usual spread: along the load's own angle, and across it.
        self.deviations = np.array([along, across])
        self.active_form = along.conj().T @ along

    def moves(self, places: Indices) -> Reals:
        """(summary, places): how the summary moves with each of these elements, beyond what those before it explain."""
        return np.asarray(self.root[:, places] / self.root[places, places])

    def of_sudden_change(self) -> Phasors:
        """Q of a sudden change of the loads."""
        return self._states.fast.covariance((1 - SLOW_SHARE) * self.root @ self.root.T)

    def of_change(self, changes: Reals) -> Phasors:
        """Q of some changes of the summary, each a column.

        One of a home's size may last. A far larger one may be nonsense, so no more reaches the slow states.
        """
        lasting = changes * LASTING_AMPERES / np.maximum(np.abs(changes).max(axis=0), LASTING_AMPERES)
        return self._states.fast.covariance(changes @ changes.T) + self._states.slow.covariance(lasting @ lasting.T)
