"""What the prior says about the currents at each meter, for the checks of its CTs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.loads.history import DAY
from agent.loads.prior import Prior
from agent.measurements.reading import TRANSFORMER
from agent.measurements.signals import Place
from agent.measurements.usual import Usual
from agent.network.feeder import Feeder
from agent.network.sweep import N

NIGHT = (22.5, 3.0)  # local hours between which it is dark, where history has no roof to show it
MOST_CROSSED = 0.15  # of the load, between phases 120 degrees apart
PLANT_WATTS = 500.0  # a mean export beyond this, and beyond what its roof explains, shows another kind of generation


class _Meter(NamedTuple):
    """By phase, in amperes."""

    load: Reals  # (slots, phases)
    daily_load: Reals
    roofs: Reals  # in full sun
    plants: Reals  # the most that is generated at any hour, as by wind or from batteries
    customers: Reals
    ohms: complex
    q_follows_load: bool


class UsualCurrents:
    def __init__(self, feeder: Feeder, prior: Prior, places: Sequence[Place], has_history: bool) -> None:
        self._prior, self._has_history = prior, has_history
        buses = {TRANSFORMER: 0} | {place.name: feeder.line_bus[place.line.lower()] for place in places if place.line}
        self._meters = {name: self._meter(feeder, bus) for name, bus in buses.items()}
        self._strongest_sun = np.minimum(prior.sun + 3 * prior.sun_sd, 1.2)
        hours = np.arange(prior.slots_a_day) * 24 / prior.slots_a_day
        self._night = self._strongest_sun < 0.01 if prior.roof.any() else (hours >= NIGHT[0]) | (hours < NIGHT[1])

    def _meter(self, feeder: Feeder, bus: int) -> _Meter:
        prior, load = self._prior, np.maximum(self._prior.active, 0)
        per_watt = np.array([feeder.share_through(bus, phase) for phase in feeder.supply.phases]).T
        per_watt /= feeder.nominal_voltage
        each = load.mean(axis=0)[:, None] * per_watt
        customers = each.sum(axis=0) ** 2 / ((each**2).sum(axis=0) + 1e-12)
        generates = prior.active.min(axis=0) < -PLANT_WATTS - prior.roof / 2
        plants = (3 * np.sqrt(prior.active_variance) - prior.active).max(axis=0) * generates
        kva = feeder.transformer_kva or 2 * float(load.sum(axis=1).max()) / 1000 + 25
        ohms = feeder.supply.transformer_ohms(kva) * (bus == 0)
        watts = load.mean(axis=0)[feeder.terminal_customer] * feeder.terminal_share * feeder.below(bus)
        crossed = feeder.supply.rotates and watts[feeder.terminal_phase >= N].sum() > MOST_CROSSED * watts.sum()
        plain = not (crossed or len(feeder.shunt_buses) or feeder.on_loop[bus])
        amperes = load @ per_watt
        return _Meter(amperes, amperes.mean(axis=0), prior.roof @ per_watt, plants @ per_watt, customers, ohms, plain)

    def at(self, local_time: float) -> Mapping[str, Usual]:
        """By the meter's name."""
        prior, daytime = self._prior, self._prior.time_of_day(local_time)
        return {
            name: Usual(
                slot=int(local_time * prior.slots_a_day // DAY),
                load=(load := meter.load[prior.slot(local_time)]),
                daily_load=meter.daily_load,
                most_generation=meter.roofs * self._strongest_sun[daytime] + meter.plants,
                customers=meter.customers,
                ohms=meter.ohms,
                dark=bool(self._night[daytime] and meter.plants.sum() <= 0.2 * load.sum()),
                from_history=self._has_history,
                q_follows_load=meter.q_follows_load,
            )
            for name, meter in self._meters.items()
        }
