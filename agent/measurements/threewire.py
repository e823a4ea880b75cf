"""Without a neutral, a reading is restated against a star point, so that it can be used like any other.

That point is free to choose. Seen from the Fermat point of the line voltages' triangle, the three conductors are
exactly 120 degrees apart, which is what the estimator assumes. The three currents add up to zero.
"""

import cmath
import math
from collections.abc import Sequence
from math import isnan

from agent.measurements.reading import AMPERES, TOTAL_VARS, TOTAL_WATTS, VARS, VOLTS, WATTS, Reading
from agent.network.supply import Supply
from agent.quality import Reason

LEAST_NET = 0.25  # of the currents' size: with less net flow, the totals do not fix their angles
FITS = (0.85, 1.05)  # what the totals make of the currents' size, over what is measured; harmonics add to that
LEAK = 0.15  # of the mean current: by how much the currents may fail to add up
LEAST_LEAK = 2.0  # amperes, on top of that
MOST_UNBALANCE = 0.02  # of the voltage, as EN 50160 allows
DEAD_SHARE = 0.1  # of what a current should be


def to_fermat_point(v12: float, v23: float, v31: float) -> list[float]:
    """With S their sum:  S² = (a² + b² + c²) / 2 + 2 √3 · area,  and  V1 = (S² + b² + c² - 2 a²) / 3 S."""
    a = v23 * v23
    b = v31 * v31
    c = v12 * v12
    area = math.sqrt(max(2 * (a * b + b * c + c * a) - a * a - b * b - c * c, 0)) / 4
    total = math.sqrt((a + b + c) / 2 + 2 * math.sqrt(3) * area)
    return [max(total**2 + a + b + c - 3 * opposite, 0) / (3 * total or 1) for opposite in (a, b, c)]


def off_centre(to_star: Sequence[float], supply: Supply) -> float:
    """How far, in volts, a meter's star point may lie off the triangle's centre, as when it is on earth.

    Three magnitudes do not tell that from line voltages that differ. A shift s changes them by  s cos(φ - 120° k).
    """
    if not all(volts > supply.dead_below for volts in to_star):
        return 0.0
    mean = sum(to_star) / 3
    return math.sqrt(2 / 3 * sum((volts - mean) ** 2 for volts in to_star))


def with_star_point(values: Reading, volts: Sequence[float], supply: Supply) -> tuple[Reading, dict[int, Reason]]:
    """The reading with V, P and Q for each phase, as far as they follow from it. `volts` are to the Fermat point.

    Also returns the CT that keeps the currents from adding up, by the phase's place, with the reason.
    """
    restated = list(values)
    frames = supply.phase_frames.tolist()
    faults = dict[int, Reason]()
    restated[VOLTS] = volts
    if not all(each > supply.dead_below for each in volts):
        return restated, faults
    power = [complex(*pair) for pair in zip(values[WATTS], values[VARS], strict=True)]
    if cmath.isnan(sum(power)):
        currents = _from_totals(complex(values[TOTAL_WATTS], values[TOTAL_VARS]), values[AMPERES], volts, frames)
    else:
        # A meter's own star point is the triangle's centre.
        centre = sum(v * frame for v, frame in zip(volts, frames, strict=True)) / 3
        currents = [(s / (v - centre / frame)).conjugate() for s, v, frame in zip(power, volts, frames, strict=True)]
        faults = _not_adding_up([current * frame for current, frame in zip(currents, frames, strict=True)])
    if currents:
        restated[WATTS] = [v * current.real for v, current in zip(volts, currents, strict=True)]
        restated[VARS] = [-v * current.imag for v, current in zip(volts, currents, strict=True)]
    return restated, faults


def _from_totals(total: complex, amperes: Reading, volts: Sequence[float], frames: Sequence[complex]) -> list[complex]:
    """In its own frame f, each current is  I = I₊ + I₋ f.  None if these values do not settle that.

    S = Σ V I*                    gives the positive sequence I₊
    Σ |I|² f* = 3 I₊* I₋          gives the negative sequence I₋
    """
    if cmath.isnan(total) or isnan(sum(amperes)):
        return []
    size = math.hypot(*amperes) / math.sqrt(3)
    if size < LEAST_LEAK:  # too little for its angles to matter
        return [total.conjugate() / sum(volts)] * 3
    uneven = sum(each**2 * frame.conjugate() for each, frame in zip(amperes, frames, strict=True)) / 3
    unbalance = sum(v * frame for v, frame in zip(volts, frames, strict=True))
    positive = 0j
    negative = 0j
    for _ in range(2):
        positive = (total.conjugate() - negative * unbalance) / sum(volts)
        if abs(positive) < LEAST_NET * size:
            return []
        negative = uneven / positive.conjugate()
    fits = FITS[0] < math.hypot(abs(positive), abs(negative)) / size < FITS[1]
    return [positive + negative * frame for frame in frames] if fits else []


def _not_adding_up(currents: Sequence[complex]) -> dict[int, Reason]:
    """A faulty CT scales its current, and leaves it in line with what the other two call for."""
    leak = sum(currents)
    if abs(leak) < LEAK * sum(map(abs, currents)) / 3 + LEAST_LEAK:
        return {}
    ratios = [current / (current - leak or 1e-9) for current in currents]
    culprit = min(range(3), key=lambda k: abs(ratios[k].imag) / max(abs(ratios[k]), 1))
    ratio = ratios[culprit].real
    if abs(ratio) < DEAD_SHARE:
        return {culprit: Reason.CT_DEAD}
    return {culprit: Reason.CT_REVERSED if ratio < 0 else Reason.CT_RATIO}
