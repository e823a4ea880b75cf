"""The factors: what moves many customers' power at once.

    power = Σ loading · value + the customer's own departure
    value = usual + unit · state

The learned method's filter has one state for each factor, which decays towards zero. Boundaries carry the values down
to the layers and the agents. All of them, and the placing of sensors, know the factors only through this table.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import DAY, HOUR, MINUTE
from agent.loads.prior import Prior

SUN_UNIT = 0.7  # of the sun's standard deviation. Saved filters hold haze and clouds in this unit.


def _zero(prior: Prior, time_of_day: int) -> float:
    return 0.0


def _one(prior: Prior, time_of_day: int) -> float:
    return 1.0


@dataclass(frozen=True, kw_only=True)
class Factor:
    loading: Callable[[Prior, slice], Phasors]  # P + jQ for a value of one: (slots, customers)
    spread: float  # the standard deviation of its state
    lasts: float  # seconds
    usual: Callable[[Prior, int], float] = _zero  # at a time of day
    unit: Callable[[Prior, int], float] = _one  # likewise
    #: Wrong history or a wrong CT ratio may put it far beyond its spread. It is then left as free to come back.
    may_run_off: bool = False


def _as_reactive_power(prior: Prior, slots: slice) -> Phasors:
    """One var for each watt consumed."""
    return 1j * prior.active[slots].astype(float)


def _roofs(prior: Prior, slots: slice) -> Phasors:
    """Full sun."""
    return -prior.generation[prior.times_of_day(slots)].astype(float)


def _in_each_slot(var: Reals, prior: Prior, slots: slice) -> Phasors:
    return np.broadcast_to(1j * var, prior.active[slots].shape)


def _standing(prior: Prior, slots: slice) -> Phasors:
    return _in_each_slot(prior.reactive.standing, prior, slots)


def _inverters(prior: Prior, slots: slice) -> Phasors:
    return _in_each_slot(prior.reactive.inverter, prior, slots)


def _remote_inverters(prior: Prior, slots: slice) -> Phasors:
    return _in_each_slot(prior.reactive.inverter * prior.reactive.remoteness, prior, slots)


def _awake(prior: Prior, time_of_day: int) -> float:
    return float(prior.awake[time_of_day])


def _usual_sun(prior: Prior, time_of_day: int) -> float:
    return float(prior.sun[time_of_day])


def _sun_spread(prior: Prior, time_of_day: int) -> float:
    return SUN_UNIT * float(prior.sun_sd[time_of_day])


#: A saved filter holds its states by these names.
FACTORS = {
    # All consumption, as a share of the usual
    "level": Factor(loading=Prior.consumption, usual=_one, spread=0.15, lasts=3 * HOUR, may_run_off=True),
    # The feeder's var per watt consumed, beyond the usual
    "reactive": Factor(loading=_as_reactive_power, spread=0.15, lasts=60 * DAY, may_run_off=True),
    # The sun's slow part, and its fast part
    "haze": Factor(loading=_roofs, usual=_usual_sun, unit=_sun_spread, spread=1 / SUN_UNIT, lasts=3 * HOUR),
    "clouds": Factor(loading=_roofs, unit=_sun_spread, spread=1 / SUN_UNIT, lasts=15 * MINUTE),
    # The Q that flows whatever is consumed, as a share of the usual
    "standing": Factor(loading=_standing, usual=_one, spread=1.5, lasts=60 * DAY, may_run_off=True),
    # The var that inverters absorb for each watt of their size, and how much more the remote ones do.
    # `estimation/learned/laws.py` sets both at each step.
    "inverters": Factor(loading=_inverters, unit=_awake, spread=0.01, lasts=3 * HOUR),
    "remote inverters": Factor(loading=_remote_inverters, unit=_awake, spread=0.01, lasts=3 * HOUR),
}


def place(name: str) -> int:
    """Along the last axis of what the functions below return."""
    return list(FACTORS).index(name)


def loadings(prior: Prior, slots: slice) -> Phasors:
    """(slots, customers, factors)."""
    return np.stack([factor.loading(prior, slots) for factor in FACTORS.values()], axis=-1, dtype=complex)


def usual_values(prior: Prior, time_of_day: int) -> Reals:
    return np.array([factor.usual(prior, time_of_day) for factor in FACTORS.values()])


def units(prior: Prior, time_of_day: int) -> Reals:
    return np.array([factor.unit(prior, time_of_day) for factor in FACTORS.values()])


def value_spreads(prior: Prior, time_of_day: int) -> Reals:
    """The standard deviation of each factor's value."""
    return units(prior, time_of_day) * [factor.spread for factor in FACTORS.values()]
