"""Turn the filter's state as the first release (f82bc61) saved it into today's.

Its states were, in this order:

    fast, slow   the summary's departures, whitened, two real numbers to a complex one
    factors      level, reactive, haze and clouds, each in units of its standard deviation
    busbar       in volts
    offsets      in units of their standard deviation

The whitening took the currents' real parts first, then their imaginary parts, and then the signals.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.arrays import IMAGINARY, REAL, Phasors, Reals, blocks, in_parts
from agent.estimation.ackf import Augmented, Belief, transform
from agent.estimation.learned.filter import Scales
from agent.estimation.learned.layer import LearnedLayer, SummaryPrior, regular
from agent.estimation.learned.method import LearnedMemory, LearnedMethod
from agent.loads.alignment import Shift
from agent.loads.prior import Reactive

_PHASES = 3
_SLOW_SHARE = 0.25
_FACTORS = {"level": 0.25, "reactive": 0.1, "haze": 1.0, "clouds": 1.0}  # their standard deviations in that release


def from_first_release(
    x: Phasors, upper_P: Phasors, signals: Sequence[str], scales: Scales, shift: Shift, method: LearnedMethod, slot: int
) -> LearnedMemory:
    """`slot` is that of the prior in which to resume. Raises ValueError if the sizes do not fit."""
    states = method.common.states
    voltages = [name for name in signals if name.partition("@")[0].rpartition("/")[2].startswith("v")]
    summary_size = 2 * _PHASES + len(signals)
    pairs = (summary_size + 1) // 2
    fast, slow, factors, busbar, offsets = blocks(pairs, pairs, len(_FACTORS), _PHASES, len(voltages))
    old = Augmented(offsets.stop)  # every old state was held as a phasor, even the real ones
    pick = np.eye(offsets.stop)

    # Today's states are these rows times the old augmented ones.
    rows = np.zeros((len(states), old.size), complex)
    kept = []
    lasting = [*_FACTORS, *(f"offset {name}" for name in voltages)]
    for name, row in zip(lasting, old.real_rows(np.vstack([pick[factors], pick[offsets]])), strict=True):
        if name in states.names:
            at = states.names.index(name)
            rows[at] = _FACTORS.get(name, states.fixed_sd[at]) * row
            kept.append(name)

    if sorted(signals) == sorted(states.signals):
        root = _old_root(method, slot, signals)
        for departure, block, share in ((states.fast, fast, 1 - _SLOW_SHARE), (states.slow, slow, _SLOW_SHARE)):
            whitened = old.real_rows(in_parts(pick[block])[:summary_size])
            rows += np.sqrt(share) * departure.per_unit @ root @ whitened
        rows[states.busbar] = old.real_rows(pick[busbar])
        kept += [name for name in states.augmented_names if name not in states.lasting]

    F = np.concatenate([rows, rows[: states.slow_current.stop, old.mirror].conj()])
    P = np.concatenate([upper_P, upper_P[:, old.mirror].conj()])
    belief = transform(Belief(old.of(x), P), F)
    return LearnedMemory(states.augmented_names, *belief, scales, shift).only(kept)


def _old_root(method: LearnedMethod, slot: int, signals: Sequence[str]) -> Reals:
    """Today's summary per unit of each whitened state."""
    currents = list(range(2 * _PHASES))
    places = [2 * _PHASES + method.common.states.signals.index(name) for name in signals]
    order = currents[REAL] + currents[IMAGINARY] + places
    covariance = regular(_without_inverters(method.layers).covariance[slot])
    root = np.zeros((len(order), len(order)))
    root[order] = np.linalg.cholesky(covariance[np.ix_(order, order)])
    return root


def _without_inverters(layers: Sequence[LearnedLayer]) -> SummaryPrior:
    """The main area's, as that release knew no inverters' Q."""
    summaries: dict[str, SummaryPrior] = {}
    for layer in reversed(layers):
        prior = replace(layer.prior, reactive=Reactive.lagging(layer.prior.reactive.ratio))
        below = [summaries[name] for name in layer.area.subareas]
        summaries[layer.area.name] = LearnedLayer(layer.area, prior, below, layer.volts).summary_prior()
    return summaries[layers[0].area.name]
