"""The boundary: what one layer hands to the layer below. This is the one place that packs it into a vector."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agent.arrays import IMAGINARY, REAL, Mask, Phasors, Reals, blocks, in_parts
from agent.loads.factors import FACTORS


class BoundaryLayout:
    """A boundary as a real vector, in which a phasor is its real and then its imaginary part:

        voltage | neutral | current | signals | factors

    The currents and the signals together are the area's summary.
    """

    def __init__(self, phases: int, signals: int) -> None:
        self.voltage, self.neutral, self.current, self.signals, self.factors = blocks(
            2 * phases, 2, 2 * phases, signals, len(FACTORS)
        )
        self.size = self.factors.stop
        self._factor_places = {name: place for place, name in enumerate(FACTORS, self.factors.start)}
        self.volts = slice(self.voltage.start, self.neutral.stop)  # V of the linear model
        self.magnitudes = slice(self.voltage.start, self.voltage.stop, 2)  # a magnitude moves with its real part alone
        self.quadratures = slice(self.voltage.start + 1, self.voltage.stop, 2)
        self.summary = slice(self.current.start, self.signals.stop)
        self.summary_size = self.summary.stop - self.summary.start
        self.summary_current, self.summary_signals = blocks(2 * phases, signals)  # within the summary
        self.summary_real = slice(0, 2 * phases, 2)  # the currents' real parts, likewise
        self.summary_imaginary = slice(1, 2 * phases, 2)

    def factor(self, name: str) -> int:
        """The place of a factor's value."""
        return self._factor_places[name]

    def pack(self, volts: Phasors, current: Phasors, signals: Reals) -> Reals:
        """The vector, without factors. There may be a leading axis of steps."""
        vector = np.zeros((*volts.shape[:-1], self.size))
        vector[..., self.volts].view(complex)[...] = volts
        vector[..., self.current].view(complex)[...] = current
        vector[..., self.signals] = signals
        return vector

    def independent(self, voltage: Reals, current: Reals, signals: Reals) -> Reals:
        """The covariance where only these variances are known: of voltage magnitudes, current phasors and signals."""
        variance = np.zeros((*voltage.shape[:-1], self.size))
        variance[..., self.magnitudes] = voltage
        variance[..., self.current] = np.repeat(current / 2, 2, axis=-1)
        variance[..., self.signals] = signals
        return variance[..., None] * np.eye(self.size)

    def rows(self, volts: Phasors, current: Phasors, signals: Phasors, factors: Phasors) -> Phasors:
        """From rows that give each part from some x, the rows h whose Re(h·x) is the vector."""
        return np.concatenate([in_parts(volts), self.summary_rows(current, signals), factors])

    def summary_rows(self, current: Phasors, signals: Phasors) -> Phasors:
        return np.concatenate([in_parts(current), signals])

    @cached_property
    def unpublished(self) -> Mask:
        """All but the voltages and currents, which a payload has fields for."""
        rest = np.ones(self.size, bool)
        rest[self.voltage] = False
        rest[self.current] = False
        return rest

    @cached_property
    def to_volts(self) -> Phasors:
        """The rows that give V of the linear model from the vector."""
        return _phasors_in(self.volts, self.size)

    @cached_property
    def summary_to_current(self) -> Phasors:
        """The rows that give the currents from the summary."""
        return _phasors_in(self.summary_current, self.summary_size)

    @cached_property
    def summary_to_signals(self) -> Reals:
        return np.eye(self.summary_size)[self.summary_signals]


def _phasors_in(part: slice, size: int) -> Phasors:
    rows = np.eye(size)[part]
    return np.asarray(rows[REAL] + 1j * rows[IMAGINARY])


class Widening(NamedTuple):
    """What the band needs besides the covariance."""

    factor: Reals  # by phase: how much of its load is unknown. It multiplies the variances that history gives.
    meter_variance: Reals  # by phase: the part of a voltage's variance that comes from the transformer's meter
    busbar: Reals  # by phase: its voltage, from which drops are counted

    @classmethod
    def none(cls, busbar: Reals, meter_variance: Reals) -> "Widening":
        return cls(np.ones(busbar.shape), meter_variance, busbar)


@dataclass(frozen=True)
class Boundary:
    """What is known at the root of an area. Phasors are in the frame of their own phase.

    It is that of one step. A replay stacks the steps of a slot, and each array then has a leading axis of steps.
    """

    layout: BoundaryLayout
    slot: int  # of the prior
    vector: Reals
    covariance: Reals
    scale: Reals  # of Q in `paper`: the step's length, as a share of a slot
    widening: Widening
    #: What stays unknown however well the measurements are known, as a covariance that `widening.factor` multiplies.
    #: The main area has none.
    hidden: Reals | None = None
    #: What unverified records add to `voltage_variance`. It is not handed down, as each area adds its own.
    record_variance: Reals | float = 0.0

    @property
    def voltage(self) -> Phasors:
        """From each live conductor to the neutral."""
        return self.vector[..., self.layout.voltage].view(complex)

    @property
    def volts(self) -> Phasors:
        """V of the linear model: `voltage`, and then from the neutral to earth."""
        return self.vector[..., self.layout.volts].view(complex)

    @property
    def current(self) -> Phasors:
        """Into the area, by phase."""
        return self.vector[..., self.layout.current].view(complex)

    @property
    def signals(self) -> Reals:
        """Of the sensors in and below the area."""
        return self.vector[..., self.layout.signals]

    @property
    def voltage_variance(self) -> Reals:
        return self._by_phase(self.layout.magnitudes) + self.record_variance

    @property
    def current_variance(self) -> Reals:
        start = self.layout.current.start
        stop = self.layout.current.stop
        return self._by_phase(slice(start, stop, 2)) + self._by_phase(slice(start + 1, stop, 2))

    @property
    def signal_variance(self) -> Reals:
        return self._variance[..., self.layout.signals]

    def _by_phase(self, elements: slice) -> Reals:
        """The variances of one element for each phase."""
        if self.hidden is None:
            return self._variance[..., elements]
        return self._variance[..., elements] + self.widening.factor * np.abs(self.hidden.diagonal()[elements])

    @cached_property
    def _variance(self) -> Reals:
        return np.abs(self.covariance.diagonal(axis1=-2, axis2=-1))
