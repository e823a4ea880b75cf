"""Hold one reading's currents against what the customers usually draw at that hour."""

import math

import numpy as np

from agent.measurements.cts import NO_CURRENT
from agent.measurements.ratios import SMALLEST_LOAD
from agent.measurements.reading import PHASES
from agent.measurements.usual import Usual
from drivers.wiring import Values

LEAST_TOLERANCE = 2.0  # either way
MOST_REACTIVE = 0.33  # Q over P of a feeder, at most, as a rule


def dead_cts(values: Values, usual: Usual) -> list[str]:
    amperes = np.abs([values.get(f"i{phase}", math.nan) for phase in PHASES])
    dead = (amperes < NO_CURRENT * usual.daily_load + 0.05) & (usual.load >= SMALLEST_LOAD)
    dead &= [values.get(f"v{phase}", math.inf) > 20 for phase in PHASES]
    dead &= amperes < max(0.1 * np.nan_to_num(amperes).max(), 0.1)  # if all are small, the ratio is wrong
    if not dead.any() or not (usual.from_history or (amperes > SMALLEST_LOAD).any()):
        return []
    phases = ", ".join(str(phase) for phase, is_dead in zip(PHASES, dead, strict=True) if is_dead)
    return [
        f"no current is measured on phase {phases}, where customers should draw about {usual.load[dead].sum():.0f} A. "
        "Check that CT, its shorting link and its wires, and the outgoing fuse"
    ]


def tolerance(usual: Usual) -> float:
    """The ratio to the usual load that one reading may have. Few customers vary more."""
    return max(LEAST_TOLERANCE, math.exp(0.3 + 3 / math.sqrt(max(usual.customers.sum(), 1))))


def against_history(values: Values, usual: Usual, volts: float) -> tuple[bool, str] | None:
    """Whether the load fits, and the figures in words. None if there is nothing to compare."""
    watts, reactive = _total(values, "p"), _total(values, "q")
    if math.isnan(watts) and usual.dark:
        watts = volts * sum(abs(values.get(f"i{phase}", math.nan)) for phase in PHASES)
    if not usual.from_history or math.isnan(watts) or usual.load.sum() < SMALLEST_LOAD:
        return None
    load, ratio = volts * usual.load.sum(), tolerance(usual)
    words = (
        f"the load is {watts / 1000:.3g} kW, where history gives about {load / 1000:.3g} kW at this hour; "
        f"a factor of {ratio:.1f} either way is accepted"
    )
    if watts > ratio * load or (usual.dark and 0 <= watts < load / ratio):
        return False, words
    if watts >= load / ratio or usual.dark:
        return True, words
    # PV may hide the load, but it leaves Q alone.
    if abs(reactive) > ratio * MOST_REACTIVE * load:
        return False, f"{words}. PV may hide some of it, but {abs(reactive) / 1000:.3g} kvar is too much for that load"
    return True, f"{words}. PV may be hiding some of it, so check again after dark"


def _total(values: Values, kind: str) -> float:
    return values.get(kind, sum(values.get(f"{kind}{phase}", math.nan) for phase in PHASES))
