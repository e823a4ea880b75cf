"""Hold one reading's currents against what the customers usually draw at that hour."""

import math
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.measurements.ct_ratio import SMALLEST_LOAD
from agent.measurements.ct_symptoms import READS_ZERO, least_current
from agent.measurements.reading import PHASES
from agent.measurements.usual import UsualLoad
from drivers.wiring import Values

SUPPLIED_FROM = 20  # volts; a phase with less is off, so its CT has nothing to measure
LEAST_TOLERANCE = 2.0  # either way
LEAST_APPARENT = 0.12  # of the usual load
MOST_REACTIVE = 0.33  # Q over P of a feeder, at most, as a rule
MOST_ABSORBED = 0.75  # Q over P of an inverter at a power factor of 0.8, the lowest that laws ask for


class Compared(NamedTuple):
    fits: bool
    words: str  # the figures
    is_sure: bool = True  # otherwise a healthy meter may read so too


def dead_cts(values: Values, usual: UsualLoad) -> list[str]:
    live = PHASES[: len(usual.load)]
    amperes = np.abs([values.get(f"i{phase}", math.nan) for phase in live])
    dead = (amperes < least_current(usual.daily_load)) & (usual.load >= SMALLEST_LOAD)
    if usual.sunlit:
        dead &= amperes < READS_ZERO  # PV may just cancel the load
    dead &= [values.get(f"v{phase}", math.inf) > SUPPLIED_FROM for phase in live]
    dead &= amperes < max(0.1 * np.nan_to_num(amperes).max(), 0.1)  # if all are small, the ratio is wrong
    if not dead.any() or not (usual.from_history or (amperes > SMALLEST_LOAD).any()):
        return []
    phases = ", ".join(str(phase) for phase, is_dead in zip(live, dead, strict=True) if is_dead)
    return [
        f"no current is measured on phase {phases}, where customers should draw about {usual.load[dead].sum():.0f} A. "
        "Check that CT, its shorting link and its wires, and the outgoing fuse"
    ]


def tolerance(customers: Reals) -> Reals:
    """The ratio to the usual load that one reading may have. Few customers vary more."""
    return np.maximum(LEAST_TOLERANCE, np.exp(0.3 + 3 / np.sqrt(np.maximum(customers, 1))))


def against_history(values: Values, usual: UsualLoad, volts: float) -> Compared | None:
    """None if there is nothing to compare."""
    # Each array has the phases, and then their total.
    whole = len(usual.load)
    watts = _by_phase(values, "p", whole)
    reactive = _by_phase(values, "q", whole)
    amperes = _by_phase(values, "i", whole)
    if np.isnan(watts[whole]) and usual.dark:
        watts = volts * np.abs(amperes)
    load = volts * _with_total(usual.load)
    most_generation = volts * _with_total(usual.most_generation)
    ratio = tolerance(_with_total(usual.customers))
    if not usual.from_history or load[whole] < volts * SMALLEST_LOAD:
        return None

    def words(k: int) -> str:
        what = f"on phase {PHASES[k]} " if k < whole else ""
        shown = volts * abs(amperes[k]) if np.isnan(watts[k]) else watts[k]
        return (
            f"the load {what}is {shown / 1000:.3g} kW, where history gives about {load[k] / 1000:.3g} kW at this hour; "
            f"a factor of {ratio[k]:.1f} either way is accepted"
        )

    least = load / ratio
    too_high = watts > ratio * load
    too_low = (watts >= 0) & (watts + most_generation < least)
    wrong = too_high | too_low
    # PV may cancel P, but some Q and some unbalance always stay.
    wrong[whole] |= volts * np.abs(amperes[:whole]).sum() < LEAST_APPARENT * load[whole]
    for k in (whole, *range(whole)):
        if wrong[k] and load[k] >= volts * SMALLEST_LOAD:
            return Compared(False, words(k))
    if np.isnan(watts[whole]):
        return None
    if watts[whole] >= least[whole] or usual.dark:
        return Compared(True, words(whole))
    most_reactive = ratio[whole] * MOST_REACTIVE * load[whole]
    if usual.q_follows_load and abs(reactive[whole]) > most_reactive:
        too_much = f"{words(whole)}. PV may hide some of it, but {abs(reactive[whole]) / 1000:.3g} kvar is too much"
        if abs(reactive[whole]) > most_reactive + MOST_ABSORBED * most_generation[whole]:
            return Compared(False, too_much)
        return Compared(False, f"{too_much}, unless inverters absorb it. Check again after dark", is_sure=False)
    return Compared(True, f"{words(whole)}. PV may be hiding some of it, so check again after dark")


def _with_total(by_phase: Reals) -> Reals:
    return np.append(by_phase, by_phase.sum())


def _by_phase(values: Values, kind: str, phases: int) -> Reals:
    """Each phase's value, and then the total."""
    each = [values.get(f"{kind}{phase}", math.nan) for phase in PHASES[:phases]]
    return np.array([*each, values.get(kind, sum(each))])
