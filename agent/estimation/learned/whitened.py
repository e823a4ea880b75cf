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
from agent.estimation.ackf import Augmented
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
    # Every old state was held as a phasor, even the real ones.
    old, pick = Augmented(offsets.stop), np.eye(offsets.stop)

    # Today's states are these rows times the old augmented ones.
    rows = np.zeros((len(states), old.size), complex)
    rows[states.level.start : states.clouds.stop] = old.real_rows(pick[factors])
    kept = list(states.names[states.level.start : states.clouds.stop])
    for name, row in zip((f"offset {name}" for name in voltages), old.real_rows(pick[offsets]), strict=True):
        if name in states.names:
            rows[states.names.index(name)] = row
            kept.append(name)
    rows *= states.fixed_sd[:, None]

    if sorted(signals) == sorted(states.signals):
        currents, places = list(range(2 * PHASES)), [2 * PHASES + states.signals.index(name) for name in signals]
        order = currents[REAL] + currents[IMAGINARY] + places
        root = np.zeros((count, count))
        root[order] = np.linalg.cholesky((equations.root @ equations.root.T)[np.ix_(order, order)])
        for departure, block, share in ((states.fast, fast, 1 - SLOW_SHARE), (states.slow, slow, SLOW_SHARE)):
            rows += np.sqrt(share) * departure.per_unit @ root @ old.real_rows(in_parts(pick[block])[:count])
        rows[states.busbar] = old.real_rows(pick[busbar])
        kept = list(states.augmented_names)

    F = np.concatenate([rows, rows[: states.slow_current.stop, old.mirror].conj()])
    P = np.concatenate([upper_P, upper_P[:, old.mirror].conj()])
    return FilterState(states.augmented_names, F @ old.of(x), F @ P @ F.conj().T, scales).only(kept)
