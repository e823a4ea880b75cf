"""What is usual on a feeder, by its prior.

Each slot model takes its `Usual` from here, and all checks of a reading take theirs from the slot model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import DAY
from agent.loads.prior import Prior
from agent.measurements.reading import TRANSFORMER
from agent.measurements.signals import Place
from agent.measurements.usual import Usual, UsualLoad
from agent.network.feeder import Feeder
from agent.network.sweep import N

NIGHT = (22.5, 3.0)  # local hours between which it is dark, where history has no roof to show it
MOST_CROSSED = 0.15  # of the load, between phases 120 degrees apart
PLANT_WATTS = 500.0  # a mean export beyond this, and beyond what its roof explains, shows another kind of generation
MOST_GENERATION_IN_THE_DARK = 0.2  # of the load
ALIKE = 1.5  # the largest ratio between the loads of two priors that are alike
NEGLIGIBLE_WATTS = 200.0


class _MeterLoad(NamedTuple):
    """What the customers beyond one meter draw. Arrays are by phase, and in amperes."""

    load: Reals  # (slots, phases)
    daily_load: Reals
    roofs: Reals  # in full sun
    plants: Reals  # the most that is generated at any hour, as by wind or from batteries
    customers: Reals
    ohms: complex
    q_follows_load: bool


class UsualValues:
    def __init__(self, feeder: Feeder, prior: Prior, places: Sequence[Place], *, has_history: bool) -> None:
        self._prior = prior
        self.has_history = has_history
        self._meters = {TRANSFORMER: _meter_load(feeder, prior, bus=0)}
        for place in places:
            if place.line:
                self._meters[place.name] = _meter_load(feeder, prior, feeder.line_bus[place.line.lower()])
        self._strongest_sun = np.minimum(prior.sun + 3 * prior.sun_sd, 1.2)
        if prior.roof.any():
            self._is_night = self._strongest_sun < 0.01
        else:
            dusk, dawn = NIGHT
            hours = np.arange(prior.slots_a_day) * 24 / prior.slots_a_day
            self._is_night = (hours >= dusk) | (hours < dawn)

    def at(self, local_time: float, currents: Phasors, signals: Reals) -> Usual:
        """A method gives the transformer's currents and the sensors' signals, as its own pseudo data has them."""
        return Usual(currents.tolist(), signals.tolist(), self.loads_at(local_time))

    def loads_at(self, local_time: float) -> dict[str, UsualLoad]:
        """By the meter's name."""
        return {name: self._load(meter, local_time) for name, meter in self._meters.items()}

    def _load(self, meter: _MeterLoad, local_time: float) -> UsualLoad:
        prior = self._prior
        time_of_day = prior.time_of_day(local_time)
        load = meter.load[prior.slot(local_time)]
        return UsualLoad(
            slot=int(local_time * prior.slots_a_day // DAY),
            load=load,
            daily_load=meter.daily_load,
            most_generation=meter.roofs * self._strongest_sun[time_of_day] + meter.plants,
            customers=meter.customers,
            ohms=meter.ohms,
            dark=bool(self._is_night[time_of_day] and meter.plants.sum() <= MOST_GENERATION_IN_THE_DARK * load.sum()),
            from_history=self.has_history,
            q_follows_load=meter.q_follows_load,
            sunlit=bool(meter.roofs.any() and not self._is_night[time_of_day]),
        )


def _meter_load(feeder: Feeder, prior: Prior, bus: int) -> _MeterLoad:
    """For a meter on the line that feeds a bus, or at the busbar."""
    supply = feeder.supply
    watts = np.maximum(prior.active, 0)
    mean_watts = watts.mean(axis=0)
    per_watt = np.array([feeder.share_through(bus, phase) for phase in supply.phases]).T / feeder.nominal_voltage
    amperes = watts @ per_watt

    # n equal customers give (Σ I)² / Σ I² = n
    each = mean_watts[:, None] * per_watt
    customers = each.sum(axis=0) ** 2 / ((each**2).sum(axis=0) + 1e-12)

    generates = prior.active.min(axis=0) < -PLANT_WATTS - prior.roof / 2
    plants = np.where(generates, (3 * np.sqrt(prior.active_variance) - prior.active).max(axis=0), 0)

    kva = feeder.transformer_kva or 2 * float(watts.sum(axis=1).max()) / 1000 + 25
    ohms = supply.transformer_ohms(kva) if bus == 0 else 0j

    terminal_watts = mean_watts[feeder.terminal_customer] * feeder.terminal_share * feeder.below(bus)
    between_phases = terminal_watts[feeder.terminal_phase >= N].sum()
    is_crossed = supply.rotates and between_phases > MOST_CROSSED * terminal_watts.sum()
    return _MeterLoad(
        load=amperes,
        daily_load=amperes.mean(axis=0),
        roofs=prior.roof @ per_watt,
        plants=plants @ per_watt,
        customers=customers,
        ohms=ohms,
        q_follows_load=not (is_crossed or len(feeder.shunt_buses) or feeder.on_loop[bus]),
    )


@dataclass(frozen=True)
class Basis:
    """What was usual when a filter learned its state. Under another network or other loads, that would mislead."""

    network: str  # its digest
    load: tuple[float, ...]  # the mean consumption on each phase, in watts
    spread: float  # the mean standard deviation of their sum

    @classmethod
    def of(cls, network: str, feeder: Feeder, prior: Prior) -> "Basis":
        each = np.maximum(prior.active, 0).mean(axis=0, dtype=float)
        load = tuple(float(each @ feeder.share_through(0, phase)) for phase in feeder.supply.phases)
        spread = np.sqrt(prior.active_variance.sum(axis=1, dtype=float)).mean()
        return cls(network, load, float(spread))

    def is_like(self, other: "Basis") -> bool:
        if self.network != other.network or len(self.load) != len(other.load):
            return False
        ours = np.array([*self.load, self.spread]) + NEGLIGIBLE_WATTS
        theirs = np.array([*other.load, other.spread]) + NEGLIGIBLE_WATTS
        return bool((np.maximum(ours / theirs, theirs / ours) < ALIKE).all())
