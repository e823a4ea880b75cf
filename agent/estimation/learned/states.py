"""The states of the learned method's filter.

    block          one for each    is                                                            lasts
    -------------  --------------  ------------------------------------------------------------  ----------
    fast_current   phase           a phasor, in A: what appliances add to the usual current      10 minutes
    slow_current   phase           a phasor, in A: what heating and changed habits add           3 hours
    fast_signal    signal          in V or A: what those appliances add to a sensor's signal     10 minutes
    slow_signal    signal          in V or A: what that heating and those habits add to it       3 hours
    level                          how far all consumption is above the usual, as a share of it  3 hours
    reactive                       the feeder's var per watt, beyond the usual                   60 days
    haze                           the slow part of the sun's departure, in its usual spreads    3 hours
    clouds                         the fast part of that                                         15 minutes
    busbar         phase           in V: the true voltage less what the meter reads              one step
    offset         voltage sensor  in V: what the sensor reads above the transformer's meter     10 years

Each decays towards zero over the time that it lasts. Every customer's departure from the prior decays alike, so their
sums do too: the filter needs a fast and a slow state for each thing that is measured, and none for a customer.

The currents are complex. A load strays mostly along its own phase angle, so their errors are improper, and the
pseudo-covariance carries that. The other states are real.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from agent.arrays import Phasors, Reals, blocks
from agent.estimation.ackf import Augmented, Rows
from agent.estimation.area import Area
from agent.loads.prior import LEVEL_SD, REACTIVE_SD

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0
FAST, SLOW = 10 * MINUTE, 3 * HOUR
SLOW_SHARE = 0.25  # of a departure's variance
SUN_SHARE = 0.7  # of the sun's standard deviation, for each of haze and clouds
OFFSET_SD = 0.003  # of nominal voltage


class Departure:
    """The fast or the slow states, which hold a departure of the main area's summary."""

    def __init__(self, augmented: Augmented, per_unit: Phasors) -> None:
        self.per_unit = per_unit  # (states, summary)
        self._to_x, self._from_x = Rows(augmented.of(per_unit)), augmented.real_rows(per_unit.conj().T)

    def covariance(self, of_summary: Reals) -> Phasors:
        """Equation 3."""
        return self._to_x.H @ of_summary @ self._to_x.adjoint

    def moved(self, change: Reals) -> Phasors:
        """What x gains per unit of itself, if the departure gains `change` times itself."""
        return self._to_x.H @ change @ self._from_x


class States:
    """Where each block lies in x. `identities` tell the signals apart from one run to the next."""

    def __init__(self, area: Area, identities: Sequence[str]) -> None:
        phases = [str(phase) for phase in area.model.supply.phases]
        self.signals = tuple(identities)
        self.voltage_signals = np.flatnonzero(area.is_voltage)
        # Each block's members, how long it lasts, and its standard deviation where that is fixed.
        table: list[tuple[str, Sequence[str], float, float]] = [
            ("fast_current", phases, FAST, 0.0),
            ("slow_current", phases, SLOW, 0.0),
            ("fast_signal", identities, FAST, 0.0),
            ("slow_signal", identities, SLOW, 0.0),
            ("level", [""], 3 * HOUR, LEVEL_SD),
            ("reactive", [""], 60 * DAY, REACTIVE_SD),
            ("haze", [""], 3 * HOUR, 1.0),
            ("clouds", [""], 15 * MINUTE, 1.0),
            ("busbar", phases, 1e-9, 0.0),
            (
                "offset",
                list(compress(identities, area.is_voltage)),
                3650 * DAY,
                OFFSET_SD * area.model.supply.voltage,
            ),
        ]
        (
            self.fast_current,
            self.slow_current,
            self.fast_signal,
            self.slow_signal,
            self.level,
            self.reactive,
            self.haze,
            self.clouds,
            self.busbar,
            self.offset,
        ) = blocks(*(len(members) for _, members, *_ in table))
        self.names = tuple(f"{block} {member}".strip() for block, members, *_ in table for member in members)
        self.lasts: Reals = np.array([seconds for _, members, seconds, _ in table for _ in members])
        self.fixed_sd: Reals = np.array([sd for _, members, _, sd in table for _ in members])
        self.augmented = Augmented(self.slow_current.stop, len(self.names) - self.slow_current.stop)
        self.augmented_names = (*self.names, *(f"{name}*" for name in self.names[: self.slow_current.stop]))
        self._identity = np.eye(len(self.names))
        #: The factors and offsets: the states that do not depend on which sensors there are.
        self.lasting = tuple(name for name, sd in zip(self.names, self.fixed_sd, strict=True) if sd)

        layout = area.layout
        self.fast, self.slow = (
            Departure(
                self.augmented,
                self.rows(current).T @ layout.summary_to_current + self.rows(signal).T @ layout.summary_to_signals,
            )
            for current, signal in ((self.fast_current, self.fast_signal), (self.slow_current, self.slow_signal))
        )

    def __len__(self) -> int:
        return len(self.names)

    def rows(self, block: slice) -> Reals:
        """The rows that pick a block out of x."""
        return self._identity[block]
