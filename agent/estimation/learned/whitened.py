"""Turn the filter's state as release 0.1.0 saved it into today's.

Its states were, in this order:

    fast, slow   the summary's departures, whitened, two real numbers to a complex one
    factors      level, reactive, haze and clouds, each in units of its standard deviation
    busbar       in volts
    offsets      in units of their standard deviation

The whitening took the currents' real parts first, then their imaginary parts, and then the signals.
"""

from collections.abc import Sequence

import numpy as np

from agent.arrays import IMAGINARY, REAL, Phasors, blocks, in_parts
from agent.estimation.ackf import augment, real_rows, with_conjugate
from agent.estimation.learned.equations import Equations
from agent.estimation.learned.filter import FilterState
from agent.estimation.learned.scales import Scales
from agent.estimation.learned.states import SLOW_SHARE, States

PHASES, FACTORS = 3, 4


def from_whitened(
    x: Phasors, upper_P: Phasors, signals: Sequence[str], scales: Scales, states: States, equations: Equations
) -> FilterState:
    """`equations` are those of the slot in which to resume. Raises ValueError if the sizes do not fit."""
    voltages = [name for name in signals if name.partition("@")[0].rpartition("/")[2].startswith("v")]
    count = 2 * PHASES + len(signals)
    pairs = (count + 1) // 2
    fast, slow, factors, busbar, offsets = blocks(pairs, pairs, FACTORS, PHASES, len(voltages))
    old = np.eye(offsets.stop)

    # Today's states are `new` times the old ones, which are real or are taken as their two parts.
    new = np.zeros((len(states), 2 * len(old)), complex)
    new[states.level.start : states.clouds.stop] = real_rows(old[factors])
    for name, row in zip(voltages, real_rows(old[offsets]), strict=True):
        if f"offset {name}" in states.names:
            new[states.names.index(f"offset {name}")] = row
    new *= states.fixed_sd[:, None]
    new[states.busbar] = real_rows(old[busbar])

    kept = [name for name in states.lasting if not name.startswith("offset") or name.partition(" ")[2] in voltages]
    if sorted(signals) == sorted(states.signals):
        currents = np.arange(2 * PHASES)
        order = np.concatenate(
            [currents[REAL], currents[IMAGINARY], [2 * PHASES + states.signals.index(s) for s in signals]]
        )
        order = order.astype(np.intp)
        root = np.zeros((count, count))
        root[order] = np.linalg.cholesky((equations.root @ equations.root.T)[np.ix_(order, order)])
        for directions, block, share in ((states.fast, fast, 1 - SLOW_SHARE), (states.slow, slow, SLOW_SHARE)):
            new += np.sqrt(share) * directions @ root @ real_rows(in_parts(old[block])[:count])
        kept = list(states.names)
    F = augment(*np.hsplit(new, 2))
    return FilterState(
        states.names, F @ with_conjugate(x), F @ augment(*np.hsplit(upper_P, 2)) @ F.conj().T, scales
    ).only(kept)
