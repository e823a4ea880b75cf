"""The opponent on today's street: least squares on each reading alone, with a fitted model of reactive power.

It is not told which inverters are controlled, or by what law. It does see the whole replay before it estimates.
It is for customers between a phase and the neutral.
"""

import numpy as np

from agent.arrays import Reals
from agent.network.feeder import Feeder
from agent.network.loadflow import at_terminals, inflow, load_flow
from agent.network.reduction import build_feeder
from benchmarks.cases import Case, Run
from benchmarks.peers import at_points, history_watts, pseudo_data

ROUNDS = 4  # of estimating the voltages, which the model of Q and the losses need
VOLT_VAR = (240.0, 258.0)  # the volts at which a roof starts to absorb Q, and at which it absorbs most
CLOUD_SD = 0.3  # of the usual export, by which all roofs err together
ROOF_VAR_SD = 0.2  # of a roof's size


def _least_squares(pseudo: Reals, with_phases: Reals, shares: Reals, measured: Reals) -> Reals:
    """The powers (readings, customers) nearest to the pseudo measurements that add up to each phase's.

    `with_phases` is R Hᵀ (readings, customers, phases), and `shares` is Hᵀ.
    """
    # x = x₀ + R Hᵀ (H R Hᵀ)⁻¹ (z - H x₀)
    gain = with_phases @ np.linalg.pinv(shares.T @ with_phases)
    return np.asarray(pseudo + np.einsum("rcp,rp->rc", gain, measured - pseudo @ shares))


def _reactive_terms(watts: Reals, roofs: Reals, volts: Reals) -> Reals:
    """(readings, customers, terms): consumption, a constant, volt-var while the sun shines, and the sun squared."""
    export = -watts[:, roofs > 0].sum(axis=1, keepdims=True)
    sun = export.clip(0) / max(roofs.sum(), 1.0)
    consumption = (watts + roofs * sun).clip(0)
    volt_var = np.where(sun > 0, np.interp(volts, VOLT_VAR, (0, 1)), 0)
    return np.stack([consumption, np.ones_like(watts), roofs * volt_var, roofs * sun**2], axis=2)


def _terminal_shares(feeder: Feeder) -> Reals:
    """(customers, terminals)."""
    return np.asarray(np.eye(len(feeder.customers))[:, feeder.terminal_customer] * feeder.terminal_share)


def snapshot(case: Case) -> Run:
    feeder = build_feeder(case.network)
    by_terminal = _terminal_shares(feeder)
    shares = by_terminal @ feeder.terminal_signs
    roofs = (-history_watts(case, feeder).min(axis=(0, 1))).clip(0)  # each one's largest export
    pseudo, pseudo_sd = (each.sum(axis=2) for each in pseudo_data(case, feeder))
    # R = diag(sd²) + c cᵀ for P, where c is what a cloud does
    cloud = CLOUD_SD * (-pseudo).clip(0)
    watts_with_phases = pseudo_sd[..., None] ** 2 * shares + cloud[..., None] * (cloud @ shares)[:, None]
    var_with_phases = (pseudo_sd**2 + (ROOF_VAR_SD * roofs) ** 2)[..., None] * shares
    busbar_volts, _, meter_watts, meter_var = np.hsplit(case.readings.values, 4)
    busbar = (busbar_volts * feeder.supply.phase_frames).T
    customer_volts: Reals = busbar_volts @ shares.T
    losses = np.zeros(meter_watts.shape, complex)
    for _ in range(ROUNDS):
        watts = _least_squares(pseudo, watts_with_phases, shares, meter_watts - losses.real)
        # Q of each phase = Σ over its customers of (terms · weights)
        terms = _reactive_terms(watts, roofs, customer_volts)
        by_phase = np.einsum("rct,cp->rpt", terms, shares).reshape(-1, terms.shape[2])
        weights = np.linalg.lstsq(by_phase, (meter_var - losses.imag).ravel(), rcond=None)[0]
        var = _least_squares(terms @ weights, var_with_phases, shares, meter_var - losses.imag)
        power = watts + 1j * var
        volts, current = load_flow(feeder, power.T, busbar=busbar)
        customer_volts = (by_terminal @ np.abs(at_terminals(feeder, volts))).T
        # losses = V I* at the busbar - Σ S
        losses = (busbar * inflow(feeder, current, busbar).conj()).T - power @ shares
    return at_points(case, feeder, volts.transpose(2, 0, 1))
