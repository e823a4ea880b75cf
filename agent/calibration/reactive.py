"""Share the transformer's Q over the history among the customers, by the estimator's model of Q.

    Q = ratio · consumption + standing + inverter · Σ share · law(its voltage, the sun)

The ratio, the standing part and the laws' shares are the same for the whole street, and are fitted to the transformer's
meter. A customer whose smart meter records Q keeps that.
"""

from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.loads.history import REACTIVE_RATIO
from agent.loads.inverters import USUAL_LAWS
from agent.loads.solar import FULL_SUN_QUANTILE, SMALLEST_ROOF_WATTS

LEAST_CONSUMED = 100.0  # watts, by a customer that exports
FEWEST_INTERVALS = 48  # fewer cannot tell the parts apart
MEASURED_WEIGHT = 1e-3  # a measured Q gives way only on a phase where all are measured
FIRST_LAW = 2  # the place of its term, after consumption and the standing part


class Homes(NamedTuple):
    """What does not change from one round of the load flow to the next. The last axis is of terminals."""

    share: Reals  # of its customer's power
    measured: Reals  # (intervals, terminals): Q, or NaN
    while_exporting: Reals  # what it is taken to consume then
    inverter: Reals  # watts
    sun: Reals  # (intervals, 1)

    @classmethod
    def of(cls, share: Reals, active: Reals, reactive: Reals, *, registered: Reals) -> "Homes":
        """`active` is what the smart meters give, and `registered` the inverters' watts, or NaN."""
        exported = np.maximum(-active, 0)
        roof = np.quantile(exported, FULL_SUN_QUANTILE, axis=0)
        roof[roof < SMALLEST_ROOF_WATTS * share] = 0
        return cls(
            share=share,
            measured=reactive,
            while_exporting=np.maximum(np.quantile(active, 0.5, axis=0), LEAST_CONSUMED * share),
            inverter=np.where(registered > 0, registered, roof),
            sun=exported[:, roof > 0].sum(axis=1, keepdims=True) / max(roof.sum(), 1),
        )


def share_reactive(homes: Homes, active: Reals, volts: Reals, *, total: Reals, on_phase: Reals) -> Reals:
    """Q (intervals, terminals) that adds up to each phase's `total`. `volts` are shares of the declared voltage."""
    consumed = np.where(active > 0, active, homes.while_exporting)
    is_unknown = np.isnan(homes.measured)
    roofs = np.flatnonzero(homes.inverter)
    running = homes.inverter[roofs] * (homes.sun > 0) * is_unknown[:, roofs]
    by_law = [running * law.at(volts[:, roofs], homes.sun) for law in USUAL_LAWS]

    # What the measured Q leaves of each phase's, and what one of each term would add to it
    left = total - np.nan_to_num(homes.measured) @ on_phase
    terms = [(consumed * is_unknown) @ on_phase, (homes.share * is_unknown) @ on_phase]
    terms += [absorbed @ on_phase[roofs] for absorbed in by_law]
    ratio, standing, *shares = fit_sizes(np.stack(terms, axis=-1), left)

    absorbed = np.zeros(active.shape)
    absorbed[:, roofs] = np.tensordot(shares, by_law, 1)
    guess = np.where(is_unknown, ratio * consumed + standing * homes.share + absorbed, homes.measured)

    # What is still missing goes where there is most Q to be wrong about.
    weight = (REACTIVE_RATIO * consumed + absorbed) * np.where(is_unknown, 1, MEASURED_WEIGHT)
    missing = np.nan_to_num(total - guess @ on_phase) / (weight @ on_phase + 1e-9)
    return np.asarray(guess + weight * (missing @ on_phase.T))


def fit_sizes(terms: Reals, total: Reals) -> Reals:
    """total = terms · sizes by least squares, with no law's share under zero. `terms` is (intervals, phases, terms)."""
    usual = np.zeros(terms.shape[-1])
    usual[0] = REACTIVE_RATIO
    is_known = np.isfinite(total)
    if is_known.any(axis=1).sum() < FEWEST_INTERVALS:
        return usual
    A = terms[is_known]
    b = total[is_known] - A @ usual
    used = np.ones(len(usual), bool)
    while True:
        change = np.zeros(len(usual))
        change[used] = np.linalg.lstsq(A[:, used], b, rcond=None)[0]
        if change[FIRST_LAW:].min() >= 0:
            return usual + change
        used[FIRST_LAW + change[FIRST_LAW:].argmin()] = False
