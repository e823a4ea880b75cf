"""Each customer's reactive power over the history, in the estimator's three kinds.

    Q = a · standing + (ratio + b) · consumption + inverter · Σ share · law(own voltage, own generation)

The sizes a and b, and the laws' shares, are the same for the whole street. They are fitted to the transformer's Q.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Reals
from agent.loads.devices import find_devices
from agent.loads.history import DAY, REACTIVE_RATIO, History, Watts
from agent.loads.inverters import USUAL_LAWS, Law, declared_voltage
from agent.loads.reactive import learn_reactive
from agent.loads.solar import separate_sun
from agent.network.feeder import Feeder

#: a, b and the laws' shares before the meter has shown more, and their standard deviations
USUAL_SIZES = np.array([1, 0, *(law.share for law in USUAL_LAWS)], float)
SIZE_SD = np.array([3, REACTIVE_RATIO, *(law.spread for law in USUAL_LAWS)])
LAWS_FROM = 2  # the place of the first share among the sizes
VALUES_PER_SAMPLE = 8  # of the transformer's Q: what the model misses lasts for hours
LEAST_MISFIT = 10.0  # var
LEAST_CONSUMED = 50.0  # watts, however much a customer exports
MEASURED_WEIGHT = 1e-3  # of a customer with measured Q, for a phase on which all have it


@dataclass(frozen=True)
class Homes:
    """What history and the register say of each customer's Q."""

    standing: Reals  # (customers,), in var
    ratio: Reals  # (customers,): var per watt consumed
    inverter: Reals  # (customers,): watts of inverter that may follow a law
    rating: Reals  # (customers,): the inverter's full power, in watts
    generated: Watts  # (intervals, customers)

    @classmethod
    def of(cls, feeder: Feeder, active: Reals, reactive: Reals, *, step: float, unmetered: Reals) -> "Homes":
        """`active` and `reactive` are (intervals, customers), with NaN in gaps. `unmetered` is as in `Loads`."""
        slots = round(DAY / step)
        power = _by_day(active, slots)
        history = History(
            power=power,
            days=np.arange(len(power)),
            weight=np.ones(len(power)),
            step=step,
            age_days=0,
            reactive=_by_day(reactive, slots) if np.isfinite(reactive).any() else None,
        )
        solar = separate_sun(history)
        devices = find_devices(feeder, history, solar)
        generated = solar.sun[..., None].astype(np.float32) * devices.generation.astype(np.float32)

        # consumption = net + generation
        is_known = np.isfinite(power)
        load = (power + generated).sum(axis=(0, 1), where=is_known) / np.maximum(is_known.sum(axis=(0, 1)), 1)
        parts = learn_reactive(feeder, history, solar, load=np.maximum(load, 0) + unmetered, inverter=devices.inverter)
        by_interval = generated.reshape(-1, active.shape[1])[: len(active)]
        return cls(parts.standing, parts.ratio, parts.inverter, devices.inverter, by_interval)


def _by_day(values: Reals, slots: int) -> Watts:
    """From (intervals, customers) to (days, slots, customers). The days count from the first interval."""
    missing = -len(values) % slots
    whole_days = np.pad(values.astype(np.float32), ((0, missing), (0, 0)), constant_values=np.nan)
    return whole_days.reshape(-1, slots, values.shape[1])


class Placed(NamedTuple):
    reactive: Reals  # (intervals, terminals in use), in var
    sizes: Reals  # a, b and the laws' shares


class ReactiveModel:
    """For the terminals in use. `on_phase` is (those, totals): how much of each one's Q shows in each total."""

    def __init__(self, feeder: Feeder, homes: Homes, used: Reals, measured: Reals, on_phase: Reals) -> None:
        at = np.flatnonzero(used)
        owner = feeder.terminal_customer[at]
        part = used[at].astype(np.float32)
        self._on_phase = on_phase
        self._measured = measured[:, owner].astype(np.float32) * part
        self._unknown = np.isnan(self._measured)
        self._standing = homes.standing[owner] * part
        self._ratio = homes.ratio[owner]
        self._generated = homes.generated[:, owner] * part
        self._least_consumed = LEAST_CONSUMED * part

        self._roofs: Indices = np.flatnonzero(homes.rating[owner] > 0)
        roof_owner = owner[self._roofs]
        self._output = np.asarray(homes.generated[:, roof_owner] / homes.rating[roof_owner], np.float32)
        self._running = (self._output > 0) * (homes.inverter[roof_owner] * part[self._roofs]).astype(np.float32)
        service = feeder.supply.service_voltage
        self._per_volt = service / declared_voltage(service) / np.abs(feeder.terminal_nominal[at[self._roofs]])

    def place(self, active: Reals, volts: Reals, total: Reals) -> Placed:
        """`active` and `volts` are by terminal. `total` is the customers' Q as the transformer has it, or NaN."""
        roofs = self._roofs
        unknown = self._unknown
        on_phase = self._on_phase
        consumed = np.maximum(active + self._generated, self._least_consumed)
        per_unit = volts[:, roofs] * self._per_volt

        def absorbed(law: Law) -> Reals:
            return self._running * law.at(per_unit, self._output)

        # total - measured - ratio · consumption = effects · sizes, over the customers whose Q is not measured
        effects = [(unknown * self._standing) @ on_phase, (unknown * consumed) @ on_phase]
        effects += [(unknown[:, roofs] * absorbed(law)) @ on_phase[roofs] for law in USUAL_LAWS]
        rest = total - np.where(unknown, self._ratio * consumed, self._measured) @ on_phase
        is_known = np.isfinite(rest)
        sizes = fit_sizes(np.stack(effects, axis=-1)[is_known], rest[is_known])

        of_inverters = np.zeros(per_unit.shape)
        for law, share in zip(USUAL_LAWS, sizes[LAWS_FROM:], strict=True):
            if share:
                of_inverters += share * absorbed(law)
        reactive = sizes[0] * self._standing + (self._ratio + sizes[1]) * consumed
        reactive[:, roofs] += of_inverters
        np.copyto(reactive, self._measured, where=~unknown)

        # What is left on a phase goes to its customers, by their usual Q of consumption and by their inverters'.
        weight = REACTIVE_RATIO * consumed
        weight[:, roofs] += of_inverters
        weight[~unknown] *= MEASURED_WEIGHT
        left = np.nan_to_num(total - reactive @ on_phase) / (weight @ on_phase + 1e-9)
        reactive += weight * (left @ on_phase.T)
        return Placed(reactive, sizes)


def fit_sizes(effects: Reals, var: Reals) -> Reals:
    """var = effects · sizes, by least squares, drawn towards the usual sizes. No law's share is negative."""
    if not len(var):
        return USUAL_SIZES
    # The meter counts for as much as the best fit of all leaves unexplained.
    unbounded = np.linalg.lstsq(effects, var)[0]
    variance = VALUES_PER_SAMPLE * (np.mean((var - effects @ unbounded) ** 2) + LEAST_MISFIT**2)

    # cost = ½ sizesᵀ H sizes - gᵀ sizes
    H = effects.T @ effects / variance + np.diag(1 / SIZE_SD**2)
    g = effects.T @ var / variance + USUAL_SIZES / SIZE_SD**2

    # The laws are few, so each choice of them is tried, with the others' shares at zero.
    allowed = []
    for chosen in product((False, True), repeat=len(USUAL_LAWS)):
        free = np.array([True] * LAWS_FROM + [*chosen])
        sizes = np.zeros(len(g))
        sizes[free] = np.linalg.solve(H[np.ix_(free, free)], g[free])
        if (sizes[LAWS_FROM:] >= 0).all():
            allowed.append(sizes)
    return min(allowed, key=lambda sizes: float(sizes @ H @ sizes / 2 - g @ sizes))
