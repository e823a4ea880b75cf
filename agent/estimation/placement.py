"""Choose where voltage sensors would narrow the band most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Phasors, Reals, in_parts
from agent.estimation.area import Area, signal_phasors
from agent.loads.prior import LEVEL_SD, REACTIVE_SD, Prior
from agent.measurements.signals import Place, Signal
from agent.network.flow import linear_flow, nominal_currents
from agent.network.linear import Point

TIMES_OF_DAY = 8
MOST_POINTS = 800  # on a larger feeder, an even sample stands for all
SENSOR_SD = 1.5 * Place.voltage_sd  # with some room for an offset that is not fully learned
CURRENT_SD = 0.1  # amperes
_CUSTOMERS_AT_ONCE = 200


@dataclass(frozen=True)
class Suggestion:
    bus: str
    phase: int
    before: float  # the mean standard deviation over customers and times of day, in volts
    after: float


def suggest(
    areas: Sequence[Area], prior: Prior, existing: Sequence[Signal], count: int, scale: float
) -> list[Suggestion]:
    """Greedy: each sensor goes where it helps most, given the meter, the existing sensors and those chosen before."""
    main = areas[0]
    points = list(dict.fromkeys(Point(c.bus, c.phase) for area in areas for c in area.model.connections))
    points = points[:: len(points) // MOST_POINTS + 1]
    groups = (prior.customers[k : k + _CUSTOMERS_AT_ONCE] for k in range(0, len(prior.customers), _CUSTOMERS_AT_ONCE))
    rows = np.hstack([_rows(areas, prior.customers, group, points) for group in groups])
    covariance = np.array([_covariance(rows, prior, time, scale) for time in range(TIMES_OF_DAY)])
    noise = [CURRENT_SD] * 2 * len(main.model.supply.phases) + np.where(main.is_voltage, SENSOR_SD, CURRENT_SD).tolist()
    for row, sd in enumerate(noise, len(points)):
        covariance = _measured(covariance, row, sd)

    covariance, found = covariance[:, : len(points), : len(points)], list[Suggestion]()
    sensed = {Point(signal.bus, signal.phase) for signal in existing if signal.kind == "v"}
    taken = [point in sensed for point in points]
    while len(found) < count and not all(taken):
        variance = np.abs(covariance.diagonal(axis1=1, axis2=2))
        # The variance of each point, given a sensor at each other: σ² - c² / (σ² of that point + the sensor's)
        left = variance[:, None] - covariance**2 / (variance[..., None] + SENSOR_SD**2)
        after = np.where(taken, np.inf, np.sqrt(np.abs(left)).mean(axis=(0, 2)))
        best = int(after.argmin())
        found.append(Suggestion(*points[best], float(np.sqrt(variance).mean()), float(after[best])))
        taken[best] = True
        covariance = _measured(covariance, best, SENSOR_SD)
    return found


def _rows(areas: Sequence[Area], customers: Sequence[str], group: Sequence[str], points: Sequence[Point]) -> Phasors:
    """Per watt of each customer in the group: the points' voltages, the transformer's currents, and the signals."""
    models, main = [area.model for area in areas], areas[0].model
    one_watt = np.array(customers)[:, None] == np.array(group)
    flows = linear_flow(models, nominal_currents(models, customers, one_watt * 1.0), np.zeros(len(main.supply.phases)))
    volts: dict[Point, Phasors] = {}
    for model in models:
        volts |= zip(model.points, model.voltage.at(*flows[model.name]), strict=True)
    currents = in_parts(main.inflow @ flows[main.name].currents)
    return np.vstack([[volts[point] for point in points], currents, signal_phasors(areas, flows)])


def _covariance(rows: Phasors, prior: Prior, time: int, scale: float) -> Reals:
    """Of the quantities Re(rows · (P - jQ)), in the middle of one of the day's parts."""
    slot = (2 * time + 1) * prior.slots_a_day // (2 * TIMES_OF_DAY)
    at = slice(slot, slot + 1)
    (loadings,), (reactive_variance,) = prior.loadings(at), prior.reactive_variance(at)
    root = np.hstack(
        [
            (rows * (1 - 1j * prior.reactive_ratio)).real * np.sqrt(scale * prior.active_variance[slot]),
            (rows * -1j).real * np.sqrt(scale * reactive_variance),
            (rows @ loadings.conj()).real * [LEVEL_SD, REACTIVE_SD, prior.sun_sd[slot]],
        ]
    )
    return np.asarray(root @ root.T)


def _measured(covariance: Reals, row: int, sd: float) -> Reals:
    """The covariance once one of its variables has been measured."""
    column = covariance[:, :, row]
    return np.asarray(covariance - column[:, :, None] * column[:, None] / (column[:, row, None, None] + sd**2))
