"""Choose where voltage sensors would narrow the band most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Phasors, Reals, in_parts
from agent.estimation.area import Area, signal_phasors
from agent.loads.factors import loadings, value_spreads
from agent.loads.prior import Prior
from agent.measurements.signals import Place, Signal
from agent.network.linear import Point
from agent.network.loadflow import Sensitivities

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
    points = list(dict.fromkeys(Point(c.bus, c.phase) for area in areas for c in area.model.connections))
    points = points[:: len(points) // MOST_POINTS + 1]
    covariance = _voltage_covariance(areas, prior, points, scale)
    sensed = {Point(signal.bus, signal.phase) for signal in existing if signal.kind == "v"}
    is_taken = [point in sensed for point in points]
    found: list[Suggestion] = []
    while len(found) < count and not all(is_taken):
        variance = np.abs(covariance.diagonal(axis1=1, axis2=2))
        # The variance of each point, given a sensor at each other: σ² - c² / (σ² of that point + the sensor's)
        left = variance[:, None] - covariance**2 / (variance[..., None] + SENSOR_SD**2)
        after = np.where(is_taken, np.inf, np.sqrt(np.abs(left)).mean(axis=(0, 2)))
        best = int(after.argmin())
        found.append(Suggestion(*points[best], before=float(np.sqrt(variance).mean()), after=float(after[best])))
        is_taken[best] = True
        covariance = _measured(covariance, best, SENSOR_SD)
    return found


def _voltage_covariance(areas: Sequence[Area], prior: Prior, points: Sequence[Point], scale: float) -> Reals:
    """(times of day, points, points), given the meter and the existing sensors."""
    main = areas[0]
    starts = range(0, len(prior.customers), _CUSTOMERS_AT_ONCE)
    rows = np.hstack([_rows(areas, prior.customers[k : k + _CUSTOMERS_AT_ONCE], points) for k in starts])
    covariance = np.array([_covariance(rows, prior, time, scale) for time in range(TIMES_OF_DAY)])
    meter_sd = np.full(2 * len(main.model.supply.phases), CURRENT_SD)
    signal_sd = np.where(main.is_voltage, SENSOR_SD, CURRENT_SD)
    for row, sd in enumerate([*meter_sd, *signal_sd], len(points)):
        covariance = _measured(covariance, row, sd)
    return covariance[:, : len(points), : len(points)]


def _rows(areas: Sequence[Area], customers: Sequence[str], points: Sequence[Point]) -> Phasors:
    """Per watt of each of these customers: the points' voltages, the transformer's currents, and the signals."""
    models = [area.model for area in areas]
    per_watt = Sensitivities(models, customers)
    place = {point: k for k, point in enumerate(point for model in models for point in model.points)}
    voltages = per_watt.voltages()[[place[point] for point in points]]
    return np.vstack([voltages, in_parts(per_watt.transformer_currents()), signal_phasors(areas, per_watt.flows)])


def _covariance(rows: Phasors, prior: Prior, time: int, scale: float) -> Reals:
    """Of the quantities Re(rows · (P - jQ)), in the middle of one of the day's parts."""
    slot = (2 * time + 1) * prior.slots_a_day // (2 * TIMES_OF_DAY)
    at = slice(slot, slot + 1)
    # covariance = root · rootᵀ, with a column for each customer's P, for the rest of its Q, and for each factor
    by_active = (rows * (1 - 1j * prior.reactive.ratio)).real * np.sqrt(scale * prior.active_variance[slot])
    by_reactive = (rows * -1j).real * np.sqrt(scale * prior.reactive_variance(at)[0])
    by_factors = (rows @ loadings(prior, at)[0].conj()).real * value_spreads(prior, slot)
    root = np.hstack([by_active, by_reactive, by_factors])
    return np.asarray(root @ root.T)


def _measured(covariance: Reals, row: int, sd: float) -> Reals:
    """The covariance once one of its variables has been measured."""
    column = covariance[:, :, row]
    return np.asarray(covariance - column[:, :, None] * column[:, None] / (column[:, row, None, None] + sd**2))
