"""The filter's state-space model in one slot: F, H and Q of equations 2 and 3, from the main area's summary prior."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import IMAGINARY, REAL, Phasors, Reals
from agent.estimation.ackf import Rows
from agent.estimation.area import Area
from agent.estimation.learned.layer import regular
from agent.estimation.learned.states import SLOW_SHARE, SUN_SHARE, States
from agent.measurements.observe import Expected


@dataclass(frozen=True)
class SlotPrior:
    """summary = loading · factors + a departure with this covariance."""

    slot: int
    loading: Reals
    covariance: Reals
    factors: Reals  # the usual ones
    sun_sd: float


class Equations:
    """A quantity is its usual value plus its rows times the states."""

    def __init__(self, area: Area, states: States, prior: SlotPrior) -> None:
        self.slot, self._states = prior.slot, states
        self._observations(area, prior)
        self._departures(area, regular(prior.covariance))

    def _observations(self, area: Area, prior: SlotPrior) -> None:
        layout, states, pick = area.layout, self._states, self._states.rows
        to_current, to_signals = layout.summary_to_current, layout.summary_to_signals

        # factors = usual + (level, reactive, the sun's spread · (haze + clouds))
        sun = SUN_SHARE * prior.sun_sd * (pick(states.haze) + pick(states.clouds))
        factors = np.concatenate([pick(states.level), pick(states.reactive), sun])
        # current = loading · factors + fast + slow, and the same for the loads' part of each signal
        common = prior.loading @ factors
        self.current: Phasors = to_current @ common + pick(states.fast_current) + pick(states.slow_current)
        self.signals: Reals = to_signals @ common + pick(states.fast_signal) + pick(states.slow_signal)
        # A sensor's voltage is held against the meter's, so it also has the meter's error, and its own offset.
        volts = np.concatenate([pick(states.busbar), np.zeros((1, len(states)))])
        self.sensed: Phasors = self.signals + area.signal_response.per_volt @ volts
        self.sensed[states.voltage_signals] += pick(states.offset)
        self.current_rows = Rows(states.augmented.rows(self.current))
        self.boundary_rows = Rows(states.augmented.real_rows(layout.rows(volts, self.current, self.signals, factors)))

        usual = prior.loading @ prior.factors
        self.usual = Expected((to_current @ usual).tolist(), (to_signals @ usual).tolist())
        self.usual_boundary = np.zeros(layout.size)
        self.usual_boundary[layout.summary], self.usual_boundary[layout.factors] = usual, prior.factors

    def _departures(self, area: Area, covariance: Reals) -> None:
        layout, variance = area.layout, covariance.diagonal()
        summary = np.arange(layout.summary_size)
        real, imaginary = summary[layout.summary_current][REAL], summary[layout.summary_current][IMAGINARY]
        # covariance = root · rootᵀ. Some of the root's columns account for the currents' real parts, some for what
        # that leaves of their imaginary parts, and the rest for what both leave of the signals.
        order = np.concatenate([real, imaginary, summary[layout.summary_signals]])
        self.root = np.zeros_like(covariance)
        self.root[order[:, None], order] = np.linalg.cholesky(covariance[order[:, None], order])
        reactive = self.root[:, imaginary] @ self.root[:, imaginary].T

        #: P∞, the departures' covariance when nothing is measured. Q straying from P has a scale of its own.
        self.active_spread, self.reactive_spread = self._spread(covariance - reactive), self._spread(reactive)
        self.signal_variance = variance[layout.summary_signals]

        # How far the currents stray, in units of their usual spread: along the load's own angle, and across it.
        departure = self._states.rows(self._states.fast_current) + self._states.rows(self._states.slow_current)
        slope = np.linalg.solve(covariance[np.ix_(real, real)], covariance[np.ix_(real, imaginary)]).T
        along = self._states.augmented.real_rows(departure / np.sqrt(variance[real].sum()))
        across = self._states.augmented.real_rows(
            (-1j * departure - slope @ departure) / np.sqrt(reactive.diagonal()[imaginary].sum())
        )
        self.phase_straying = Rows(self._states.augmented.real_rows(departure / np.sqrt(variance[real])[:, None]))
        self.straying, self.active_form = np.concatenate([along, across]), along.conj().T @ along

    def _spread(self, covariance: Reals) -> Phasors:
        """Of the fast and the slow states, which share a covariance of the summary between them."""
        states = self._states
        return states.fast.covariance((1 - SLOW_SHARE) * covariance) + states.slow.covariance(SLOW_SHARE * covariance)

    def jump(self) -> Phasors:
        """Q of a sudden change of the loads."""
        return self._states.fast.covariance((1 - SLOW_SHARE) * self.root @ self.root.T)

    def carried_from(self, earlier: "Equations") -> Phasors:
        """F from one slot to the next: a departure keeps its size against the usual spread, which changes."""
        # departure = root · (earlier root)⁻¹ · earlier departure. That is widely linear in the phasors.
        change, states = self.root @ np.linalg.inv(earlier.root) - np.eye(len(self.root)), self._states
        return np.eye(states.augmented.size) + states.fast.moved(change) + states.slow.moved(change)
