"""What the prior expects of a meter's currents in one slot.

    currents = usual + Σ cause · its state

Each state has a spread of one, and decays over the time that its cause lasts. The causes are the filter's own factors
and departures, and slow ones for whatever history has wrong about a single phase.

Currents are amperes of P + jQ. A vector has each phase's active part, and then each one's reactive part.
The spreads here were chosen for the highest likelihood of healthy readings, on published and generated streets.
"""

import math
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.loads import factors
from agent.loads.history import DAY, HOUR, MINUTE, REACTIVE_RATIO
from agent.loads.prior import IMBALANCE, RATIO_SPREAD, Prior
from agent.network.feeder import Feeder

# All consumption, as a share of the usual. The filter's own level is narrower, as its departures adapt.
SEASON = 0.25  # history is from other weeks
WEATHER = 0.25
TOGETHER = 0.16  # timed loads switch at once

LEADING = 0.4  # Q of all phases that the prior lacks, for the day's mean load. Measured substations lead by up to 0.8.

# One phase, beyond that. Each is for one customer, and averages out over several.
OWN_LEVEL = 0.4  # of its load
OWN_RATIO = 0.1  # of Q over P
OWN_STANDING = 0.25  # amperes: the capacitors of a home's idle electronics, at about 60 var
OWN_WAVERING = 0.03  # amperes of Q, as those go on and off
OWN_ROOFS = 0.2  # of a phase's generation, for weeks
OWN_CLOUDS = 0.1  # and for minutes, as a cloud's edge passes

#: The departures count for this much of history's variance, since the heavy tails and the rivals take the rest.
CORE = 0.7
SLOW_ACTIVE = 0.4  # of a departure's variance
SLOW_REACTIVE = 0.6

# Var that inverters absorb for each watt of their size. Laws ask for up to 0.44, and many inverters follow none.
ABSORBED = 0.1  # at noon
ABSORBED_SD = 0.16
ABSORBED_BY_PHASE = 0.07
ABSORBED_BY_MINUTE = 0.05
TWILIGHT = 0.6  # the least share of those last two, while any inverter runs: volt-var needs no sun

#: A customer is a plant if it can generate this share of the feeder's mean load, and more than any home.
PLANT_SHARE = 0.3
PLANT_WATTS = 30_000.0

NEW_ROOF = 4.0  # amperes for each home: a 4 kW roof on one in four
DAYLIGHT = (4.0, 21.0)  # local hours in which the sun may shine, where history has no roof to show it
ANY_LOAD = 20.0  # amperes on each phase of an unknown street. The test scales it to the reading.
ANY_SPREAD = 0.4  # of that, between the phases
SHUNT_SD = 0.3  # of a capacitor's current: its steps age and fail


class Cause(NamedTuple):
    name: str
    amperes: Phasors  # (phases, states)
    lasts: float  # seconds
    is_consumption: bool = False  # then its P brings more or less Q, as the street's ratio is learned

    @property
    def is_solar(self) -> bool:
        return self.name.split()[-1] in ("haze", "clouds", "roofs", "inverters")


class MeterModel(NamedTuple):
    usual: Reals
    loading: Reals  # (the vector, states)
    names: tuple[str, ...]  # by state
    lasts: Reals
    is_consumption: Mask
    is_solar: Mask
    load: Reals  # by phase: what is consumed, before generation
    by_chance: Reals  # by phase: how much one customer moves it, as one over the root of their number
    new_roofs: Reals  # by phase: what PV would give if history has missed it; zero in the dark
    from_history: bool  # otherwise the size of all this is a guess
    has_plant: bool


def as_parts(amperes: Phasors) -> Reals:
    """From phases along the first axis to the vector."""
    return np.concatenate([amperes.real, amperes.imag])


def any_street(phases: int) -> MeterModel:
    """Where not even the network is known: some homes on each phase, at an hour when the sun may shine."""
    load = np.full(phases, ANY_LOAD)
    loading = np.column_stack([1j * LEADING * load, ANY_SPREAD * np.diag(load), 1j * RATIO_SPREAD * np.diag(load)])
    names = ("reactive 1", *(f"{kind} {k + 1}" for kind in ("fast active", "fast reactive") for k in range(phases)))
    return MeterModel(
        usual=as_parts(load * (1 + 1j * REACTIVE_RATIO)),
        loading=as_parts(loading),
        names=names,
        lasts=np.full(len(names), HOUR),
        is_consumption=np.zeros(len(names), bool),
        is_solar=np.zeros(len(names), bool),
        load=load,
        by_chance=np.full(phases, ANY_SPREAD),
        new_roofs=2 * load,
        from_history=False,
        has_plant=False,
    )


class MeterLoad:
    """For a meter on the line that feeds a bus, or at the busbar."""

    def __init__(self, feeder: Feeder, prior: Prior, bus: int, *, scale: float, from_history: bool) -> None:
        """`scale` is how much more single readings vary than the history's means."""
        self._prior = prior
        self._scale = scale
        self._volts = feeder.nominal_voltage
        self._from_history = from_history
        self._per_va = feeder.amperes_through(bus)
        self._shunts = feeder.shunts_through(bus)
        shares = np.abs(self._per_va) * feeder.nominal_voltage
        self._homes = shares.sum(axis=1)
        self._has_several_phases = np.bincount(feeder.terminal_customer) > 1

        # n equal customers give (Σ I)² / Σ I² = n
        each = np.maximum(prior.active, 0).mean(axis=0) * shares
        customers = each.sum(axis=1) ** 2 / ((each**2).sum(axis=1) + 1e-12)
        self._mean_load = each.sum(axis=1) / feeder.nominal_voltage
        generation = np.maximum(prior.reactive.inverter, -prior.active.min(axis=0)) * shares.sum(axis=0)
        self._has_plant = bool(generation.max() > max(PLANT_SHARE * each.sum(), PLANT_WATTS))
        self._by_chance = 1 / np.sqrt(np.maximum(customers, 1))

    def at(self, slot: int, time_of_day: int) -> MeterModel:
        """The loads may run an hour off their history, so the prior's `slot` is given apart from the sun's time."""
        prior = self._prior
        per_unit = self._per_va @ factors.loadings(prior, slice(slot, slot + 1))[0]
        values = factors.usual_values(prior, time_of_day)
        values[factors.place("inverters")] = ABSORBED * self._sun(time_of_day)
        consumed = per_unit[:, factors.place("level")]
        causes = [
            *self._of_all_phases(per_unit, time_of_day),
            *self._of_each_phase(per_unit, time_of_day),
            *self._departures(slot),
        ]
        each_state = [(cause, k) for cause in causes for k in range(cause.amperes.shape[1])]
        return MeterModel(
            usual=as_parts(per_unit @ values + self._shunts),
            loading=as_parts(np.hstack([cause.amperes for cause in causes])),
            names=tuple(f"{cause.name} {k + 1}" for cause, k in each_state),
            lasts=np.array([cause.lasts for cause, _ in each_state]),
            is_consumption=np.array([cause.is_consumption for cause, _ in each_state]),
            is_solar=np.array([cause.is_solar for cause, _ in each_state]),
            load=np.abs(consumed.real),
            by_chance=self._by_chance,
            new_roofs=NEW_ROOF * self._homes * self._daylight(time_of_day),
            from_history=self._from_history,
            has_plant=self._has_plant,
        )

    def _sun(self, time_of_day: int) -> float:
        """As a share of that at noon."""
        return float(self._prior.sun[time_of_day] / max(self._prior.sun.max(), 1e-9))

    def _daylight(self, time_of_day: int) -> float:
        if self._prior.roof.any():
            return self._sun(time_of_day) if self._prior.awake[time_of_day] else 0.0
        dawn, dusk = DAYLIGHT
        hour = 24 * (time_of_day + 0.5) / self._prior.slots_a_day
        return max(math.sin(math.pi * (hour - dawn) / (dusk - dawn)), 0)

    def _of_all_phases(self, per_unit: Phasors, time_of_day: int) -> list[Cause]:
        spreads = factors.value_spreads(self._prior, time_of_day)
        column = {name: per_unit[:, [k]] for k, name in enumerate(factors.FACTORS)}
        causes = [
            Cause("season", SEASON * column["level"], 7 * DAY, is_consumption=True),
            Cause("weather", WEATHER * column["level"], 3 * HOUR, is_consumption=True),
            Cause("together", TOGETHER * column["level"], 15 * MINUTE, is_consumption=True),
            Cause("leading", 1j * LEADING * self._mean_load[:, None], 60 * DAY),
            Cause("inverters", ABSORBED_SD * self._prior.awake[time_of_day] * column["inverters"], HOUR),
        ]
        for name in ("reactive", "standing", "haze", "clouds"):
            causes.append(Cause(name, spreads[factors.place(name)] * column[name], factors.FACTORS[name].lasts))
        return causes

    def _of_each_phase(self, per_unit: Phasors, time_of_day: int) -> list[Cause]:
        prior = self._prior
        consumed = per_unit[:, factors.place("level")]
        generated = per_unit[:, factors.place("haze")] * prior.sun[time_of_day]
        running = prior.awake[time_of_day] * max(math.sqrt(self._sun(time_of_day)), TWILIGHT)
        inverters = running * per_unit[:, factors.place("inverters")]
        standing = np.hypot(OWN_STANDING * np.sqrt(self._homes), SHUNT_SD * np.abs(self._shunts))
        return [
            Cause("own level", np.diag(OWN_LEVEL * self._by_chance * consumed), 14 * DAY, is_consumption=True),
            Cause("own ratio", np.diag(1j * OWN_RATIO * self._by_chance * consumed.real), 60 * DAY),
            Cause("own standing", np.diag(1j * standing), 14 * DAY),
            Cause("own roofs", np.diag(OWN_ROOFS * generated), 14 * DAY),
            Cause("own clouds", np.diag(OWN_CLOUDS * generated), 10 * MINUTE),
            Cause("own inverters", np.diag(ABSORBED_BY_PHASE * inverters), HOUR),
            Cause("fast inverters", np.diag(ABSORBED_BY_MINUTE * inverters), 10 * MINUTE),
        ]

    def _departures(self, slot: int) -> list[Cause]:
        """Those of the customers, each summed over a phase."""
        prior = self._prior
        variance = CORE * self._scale * prior.active_variance[slot].astype(float)
        mean_square = CORE * self._scale * prior.active[slot].astype(float) ** 2 + variance
        wavering = (OWN_WAVERING * self._volts) ** 2
        active = self._summed(1 + 1j * prior.reactive.ratio, variance)
        reactive = self._summed(1j, RATIO_SPREAD**2 * mean_square + wavering)
        slow_share = SLOW_ACTIVE / self._scale  # what history's means hide is fast
        return [
            Cause("slow active", math.sqrt(slow_share) * active, 3 * HOUR, is_consumption=True),
            Cause("fast active", math.sqrt(1 - slow_share) * active, 10 * MINUTE, is_consumption=True),
            Cause("slow reactive", math.sqrt(SLOW_REACTIVE) * reactive, 3 * HOUR),
            Cause("fast reactive", math.sqrt(1 - SLOW_REACTIVE) * reactive, 10 * MINUTE),
        ]

    def _summed(self, direction: Phasors | complex, variance: Reals) -> Phasors:
        """A root of the phases' covariance, where each customer's power strays along a direction of P + jQ."""
        each = self._per_va * direction * np.sqrt(variance)
        imbalance = (
            IMBALANCE * np.linalg.norm(each * self._has_several_phases, axis=1) * np.exp(1j * np.angle(each.sum(1)))
        )
        parts = as_parts(np.hstack([each, np.diag(imbalance)]))
        root = np.linalg.cholesky(parts @ parts.T + 1e-6 * np.eye(len(parts)))
        return np.asarray(root[: len(each)] + 1j * root[len(each) :])
