"""The states of the learned method's filter.

    block          one for each    is                                                            lasts
    -------------  --------------  ------------------------------------------------------------  ----------
    fast_current   phase           a phasor, in A: what appliances add to the usual current      10 minutes
    slow_current   phase           a phasor, in A: what heating and changed habits add           3 hours
    fast_signal    signal          in V or A: what those appliances add to a sensor's signal     10 minutes
    slow_signal    signal          in V or A: what that heating and those habits add to it       3 hours
    factors        factor          what moves many customers at once: see `loads/factors.py`     as there
    laws           inverter law    the share of the inverters that follow it: see `laws.py`      a year
    busbar         phase           in V: the true voltage less what the meter reads              one step
    offset         voltage sensor  in V: what the sensor reads above the transformer's meter     10 years

Each decays towards zero over the time that it lasts. Every customer's departure from the prior decays alike, so their
sums do too: the filter needs a fast and a slow state for each thing that is measured, and none for a customer.

The currents are complex. A load strays mostly along its own phase angle, so their errors are improper, and the
pseudo-covariance carries that. The other states are real.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.ackf import Augmented, Decay, Rows
from agent.estimation.area import Area
from agent.loads.factors import FACTORS
from agent.loads.history import DAY, HOUR, MINUTE
from agent.loads.inverters import Law

FAST = 10 * MINUTE
SLOW = 3 * HOUR
ONE_STEP = 1e-9  # seconds
LAW_LASTS = 365 * DAY
SLOW_SHARE = 0.16  # of a departure's variance
OFFSET_SD = 0.003  # of nominal voltage


class _Row(NamedTuple):
    name: str
    lasts: float  # seconds
    fixed_sd: float = 0.0  # zero where the spread depends on the slot, or on the meter


class Departure:
    """The fast or the slow states, which hold a departure of the main area's summary."""

    def __init__(self, augmented: Augmented, per_unit: Phasors) -> None:
        self.per_unit = per_unit  # (states, summary)
        self._to_x = Rows(augmented.of(per_unit))
        self.from_x = augmented.real_rows(per_unit.conj().T)

    def covariance(self, of_summary: Reals) -> Phasors:
        """Equation 3. There may be a leading axis."""
        return self._to_x.H @ of_summary @ self._to_x.adjoint

    def moved(self, change: Reals) -> Phasors:
        """What x gains per unit of itself, if the departure gains `change` times itself."""
        return self._to_x.H @ change @ self.from_x


class States:
    """Where each block lies in x. `identities` tell the signals apart from one run to the next."""

    def __init__(self, area: Area, identities: Sequence[str], laws: Sequence[Law]) -> None:
        phases = area.model.supply.phases
        offset_sd = OFFSET_SD * area.model.supply.voltage
        self.signals = tuple(identities)
        self.voltage_signals = np.flatnonzero(area.is_voltage)
        table: list[_Row] = []

        def block(rows: list[_Row]) -> slice:
            table.extend(rows)
            return slice(len(table) - len(rows), len(table))

        self.fast_current = block([_Row(f"fast_current {phase}", FAST) for phase in phases])
        self.slow_current = block([_Row(f"slow_current {phase}", SLOW) for phase in phases])
        self.fast_signal = block([_Row(f"fast_signal {signal}", FAST) for signal in identities])
        self.slow_signal = block([_Row(f"slow_signal {signal}", SLOW) for signal in identities])
        self.factors = block([_Row(name, factor.lasts, factor.spread) for name, factor in FACTORS.items()])
        self.laws = block([_Row(f"law {law.name}", LAW_LASTS, law.spread) for law in laws])
        self.busbar = block([_Row(f"busbar {phase}", ONE_STEP) for phase in phases])
        voltage_sensors = compress(identities, area.is_voltage)
        self.offset = block([_Row(f"offset {signal}", 3650 * DAY, offset_sd) for signal in voltage_sensors])

        self.names = tuple(row.name for row in table)
        self.lasts: Reals = np.array([row.lasts for row in table])
        self.fixed_sd: Reals = np.array([row.fixed_sd for row in table])
        #: The factors, laws and offsets: the states that do not depend on which sensors there are.
        self.lasting = tuple(row.name for row in table if row.fixed_sd)
        #: The spread of each factor that may run off, by its place in x.
        self.may_run_off = {self.names.index(name): each.spread for name, each in FACTORS.items() if each.may_run_off}

        phasors = self.slow_current.stop
        self.augmented = Augmented(phasors, reals=len(table) - phasors)
        self.augmented_names = (*self.names, *(f"{name}*" for name in self.names[:phasors]))
        self._identity = np.eye(len(table))
        self.fast = self._departure(area, self.fast_current, self.fast_signal)
        self.slow = self._departure(area, self.slow_current, self.slow_signal)
        #: The rows that give the summary's whole departure from x.
        self.departure = self.fast.from_x + self.slow.from_x
        self.decay = lru_cache(maxsize=1)(self._decay)

    def _departure(self, area: Area, currents: slice, signals: slice) -> Departure:
        in_currents = self.rows(currents).T @ area.layout.summary_to_current
        in_signals = self.rows(signals).T @ area.layout.summary_to_signals
        return Departure(self.augmented, in_currents + in_signals)

    def _decay(self, seconds: float) -> Decay:
        # F = exp(-Δt / τ)
        return Decay(self.augmented.of(np.exp(-seconds / self.lasts)))

    def __len__(self) -> int:
        return len(self.names)

    def rows(self, block: slice) -> Reals:
        """The rows that pick a block out of x."""
        return self._identity[block]
