"""Steps 1 to 4 of the published method: yesterday's loads become each area's pseudo currents and their covariances."""

from collections.abc import Sequence

import numpy as np

from agent.arrays import Reals
from agent.estimation.area import Area, signal_phasors
from agent.estimation.paper.layer import EMPTY_VARIANCE, PseudoData
from agent.loads.yesterday import Changes, Yesterday
from agent.network.loadflow import linear_flow, nominal_currents, power_flow

KEPT_CORRELATION = 0.3  # a week of samples cannot support a full covariance


def pseudo_data(areas: Sequence[Area], yesterday: Yesterday) -> tuple[list[PseudoData], Reals]:
    """Each area's pseudo data, and the signals (slots, signals) that go with it."""
    models = [area.model for area in areas]
    customers = yesterday.prior.customers
    power = yesterday.prior.consumption(slice(None)).T
    flows = power_flow(models, customers, power)
    if flows is None:  # history that the network could not carry still gives shares
        busbar = np.abs(models[0].supply.phasors)
        flows = linear_flow(models, nominal_currents(models, customers, power), busbar)

    data: dict[str, PseudoData] = {}
    inflow_per_watt: dict[str, Reals] = {}
    for model in reversed(models):
        # Each of an area's active currents is a sum over customers' watts.
        is_owner = np.array([c.customer for c in model.connections], str)[:, None] == np.array(customers)
        own = is_owner * (model.share / np.abs(model.nominal))[:, None]
        per_watt = np.vstack([own, *(inflow_per_watt[subarea.name] for subarea in model.subareas)])
        inflow_per_watt[model.name] = model.inflow.real @ per_watt
        step = _covariance(yesterday.between_slots, per_watt)
        day = _covariance(yesterday.between_days, per_watt)
        weight = per_watt**2 * yesterday.between_slots.variance
        along = _weighted_mean(yesterday.along, weight)
        across = _weighted_mean(yesterday.across, weight)
        data[model.name] = PseudoData(flows[model.name].currents.T, step, day, along, across)
    signals = signal_phasors(areas, flows) - areas[0].signal_response.per_volt @ flows[areas[0].name].volts
    return [data[area.name] for area in areas], signals.real.T


def _weighted_mean(by_customer: Reals, weight: Reals) -> Reals:
    """For each state, over the customers that it feeds. `weight` is (states, customers).

    A subarea's phase may feed nobody. It takes the mean of all, since a state without a spread in Q would make the
    filter's covariance singular.
    """
    feeds_nobody = ~weight.any(axis=1, keepdims=True)
    weight = np.where(feeds_nobody, 1.0, weight)
    return np.asarray(weight @ by_customer / weight.sum(axis=1))


def _covariance(changes: Changes, mixing: Reals) -> Reals:
    """Of states that are `mixing` sums of the customers' watts."""
    fed = mixing.any(axis=0)
    mixing = mixing[:, fed]
    samples = changes.samples[:, fed] @ mixing.T
    uncorrelated = (mixing * changes.variance[fed]) @ mixing.T
    kept = KEPT_CORRELATION * (samples.T @ samples) + (1 - KEPT_CORRELATION) * uncorrelated
    return np.asarray(kept + np.diag(0.02 * uncorrelated.diagonal() + EMPTY_VARIANCE))
