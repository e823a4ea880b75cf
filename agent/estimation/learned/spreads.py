"""How far the main area's summary may depart from the usual in one slot, and how much of its load is unknown.

History gives the departure a covariance. Its root is split by cause, and each cause has a scale of its own:

    reported    what the customers do who report their power
    each phase  the active current of the others, with what that leaves of the signals on the phase
    reactive    what P leaves of their Q

Loads are appliances that are on or off. The more of them are on, the less is known of where they are. So a phase's
scale follows the load that it carries, and grows further when it carries more than history expects.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Phasors, Reals
from agent.estimation.boundary import BoundaryLayout
from agent.estimation.learned.states import SLOW_SHARE, States

#: A phase's variances are history's times IDLE + IN_USE · (its load over the usual), and more for what is beyond that.
IDLE = 0.2
IN_USE = 0.55
UNEXPECTED = 0.3  # of the variance of devices that are each at any one home
LARGEST_DEVICE = 32.0  # amperes: a car's charger
LEAST_AMPERES = 0.1  # for a phase without customers


class Order(NamedTuple):
    """The places in the summary, in the order in which the root explains them."""

    reported: Indices
    real: Indices  # of the currents
    imaginary: Indices
    sensed: Indices  # the other signals

    @classmethod
    def of(cls, layout: BoundaryLayout, is_reported: Sequence[bool]) -> "Order":
        places = np.arange(layout.summary_size)
        signals = places[layout.summary_signals]
        chosen = np.array(is_reported, bool)
        return cls(signals[chosen], places[layout.summary_real], places[layout.summary_imaginary], signals[~chosen])


class Spreads:
    def __init__(self, states: States, order: Order, covariance: Reals, *, more_ratio: float) -> None:
        """`more_ratio` is how many more var a watt has proved to bring than the prior gives it."""
        self._states = states
        reported, real, imaginary, _ = order

        # covariance = root · rootᵀ. Each column accounts for what those before it leave of one element.
        to_order = np.eye(len(covariance))[np.concatenate(order)]
        root = to_order.T @ np.linalg.cholesky(to_order @ covariance @ to_order.T) @ to_order
        # I = (P - jQ) / V, so more Q for each watt turns the columns of P
        own_active = root[real][:, real]
        own_reactive = root[imaginary][:, imaginary]
        root[:, real] -= more_ratio * root[:, imaginary] @ np.linalg.solve(own_reactive, own_active)
        self.root = root

        # Each column's weight in each cause. A sensed signal belongs to the phases that move it.
        weights = np.zeros((len(real) + 2, len(root)))
        moved = root[:, real].T ** 2 + 1e-12
        weights[:-2, order.sensed] = (moved / moved.sum(axis=0))[:, order.sensed]
        weights[:-2, real] = np.eye(len(real))
        weights[-2, reported] = 1
        weights[-1, imaginary] = 1
        by_cause = (root * weights[:, None]) @ root.T
        #: P∞ of the fast and the slow states for a scale of one: of each phase, of the reported, and of the reactive.
        self.causes = (1 - SLOW_SHARE) * states.fast.covariance(by_cause) + SLOW_SHARE * states.slow.covariance(
            by_cause
        )

        # Each column's own part of a departure, and from that the currents' parts that no report explains
        whitened = np.linalg.inv(root)
        #: Per unit of the summary: the active currents of the customers who do not report.
        self.unreported = own_active @ whitened[real]
        self.variance: list[float] = (own_active**2).sum(axis=1).tolist()
        along = self.unreported / math.sqrt(sum(self.variance) + LEAST_AMPERES**2)
        across = own_reactive @ whitened[imaginary] / math.sqrt((own_reactive**2).sum() + LEAST_AMPERES**2)
        #: Per unit of x: the currents' deviations in units of their usual spread, along the load's angle and across it.
        self.deviations = np.array([along, across]) @ states.departure
        self.active_form = self.deviations[0].conj().T @ self.deviations[0]
        self.whitened = whitened

    def moves(self, places: Indices) -> Reals:
        """(summary, places): how the summary moves with each of these elements, beyond what those before it explain."""
        return np.asarray(self.root[:, places] / self.root[places, places])

    def of_sudden_change(self) -> Phasors:
        """Q of a sudden change of the loads."""
        return self._states.fast.covariance((1 - SLOW_SHARE) * self.root @ self.root.T)

    def of_news(self, changes: Reals) -> Phasors:
        """Q of some changes of the summary, each a column, which may pass or last."""
        covariance = changes @ changes.T
        return self._states.fast.covariance(covariance) + self._states.slow.covariance(covariance)


def unknown_scale(usual: float, excess: float, variance: float, scale: float) -> float:
    """What a phase's variances are multiplied by.

    `usual` is its consumption in amperes, `excess` what it has beyond that, and `variance` what history gives that.
    `scale` is how much more the currents have lately varied.
    """
    load = usual + excess
    in_use = max(load, 0) / (abs(usual) + LEAST_AMPERES)
    # More load than usual, or generation that no roof explains, comes from n devices of size I. That adds n I².
    unexpected = max(excess, 0) + max(min(usual, 0) - load, 0)
    device = min(unexpected, max(LARGEST_DEVICE, 3 * math.sqrt(variance)))
    of_devices = unexpected * device / (variance + LEAST_AMPERES**2)
    return scale * (IDLE + IN_USE * in_use) + UNEXPECTED * of_devices
