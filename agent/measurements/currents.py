"""Work out each phase's current phasor from what a meter gives: I, P and Q, or only some of them, or only totals.

I = (P - jQ) / V,  in the frame of the phase's own voltage
"""

import cmath
import math
from collections.abc import Sequence
from math import hypot, isnan, nan
from typing import Any, NamedTuple, TypeVar

from agent.arrays import Reals
from agent.measurements.bad_data import LEAST_CURRENT_GATE

HIGHEST_CURRENT = 10_000.0  # amperes
CURRENT_ERROR, LEAST_ERROR = 0.003, 0.03  # of the current; amperes
DOUBTFUL_ERROR = 0.03  # of a current that was rebuilt
Amperes = TypeVar("Amperes", float, Reals)


class Current(NamedTuple):
    """A part that is unknown is NaN."""

    value: complex
    real_sd: float
    imaginary_sd: float
    least_gate: float = math.inf  # finite if nothing confirms it, so that it must pass the gate

    @property
    def whole(self) -> bool:
        return not cmath.isnan(self.value)

    @property
    def is_confirmed(self) -> bool:
        """It is whole, and needs no gate."""
        return self.least_gate == math.inf and not cmath.isnan(self.value)

    @property
    def unknown(self) -> bool:
        return isnan(self.value.real) and isnan(self.value.imag)


UNKNOWN = Current(complex(nan, nan), 0.0, 0.0)
DEAD = Current(0j, 0.05, 0.05)


class PhaseAmperes(NamedTuple):
    """One phase's I, P and Q, each as amperes."""

    size: float
    real: float
    imaginary: float


def meter_error(amperes: Amperes) -> Amperes:
    """The standard deviation of each part of a measured current."""
    return CURRENT_ERROR * amperes + LEAST_ERROR


def highest_current(size: float) -> float:
    """More than this is no measurement. `size` is what that meter has lately shown."""
    return max(HIGHEST_CURRENT, 4 * size)


def agree(measured: Amperes, implied: Amperes, size: float) -> Any:
    """Whether a measured current is what P and Q imply.

    Harmonics make it larger, so that side has more room. So does a flow that turns round within one reading.
    """
    return (
        (implied < 1.25 * measured + 2)
        & ((measured < 2 * implied + 5) | (measured < size / 5))
        & (measured < highest_current(size))
    )


def mended_current(now: PhaseAmperes, before: PhaseAmperes, size: float) -> tuple[Current, list[str]]:
    """The best that can be had where I, P and Q are incomplete or disagree, and the fields that are rejected."""
    complete = not isnan(sum(now))
    rejected = []
    least_gate = math.inf if complete or all(map(isnan, now)) else max(LEAST_CURRENT_GATE, size / 2)
    if complete:
        culprit, now = _rebuilt(now, before)
        rejected.append(culprit)
    for field in PhaseAmperes._fields:
        value = abs(getattr(now, field))
        if value > highest_current(size) or value > 1.25 * now.size + 2:
            rejected.append(field)
            now = now._replace(**{field: nan})
    value = complex(now.real, now.imaginary)
    implied = hypot(now.real, now.imaginary)
    if isnan(implied):
        return Current(value, meter_error(abs(now.real)), 0.0, least_gate), rejected
    sd = meter_error(implied) if isnan(now.size) else DOUBTFUL_ERROR * implied + LEAST_ERROR
    return Current(value, sd, sd, least_gate), rejected


def _rebuilt(now: PhaseAmperes, before: PhaseAmperes) -> tuple[str, PhaseAmperes]:
    """Find the one of the three that the other two and the past speak against, and rebuild it from them."""

    def remaining(other: float, earlier: float, measured: float) -> float:
        room = now.size**2 - other**2
        sign = measured if isnan(earlier) else earlier
        return math.copysign(math.sqrt(max(room, 0)), sign) if room > -0.1 * now.size**2 else math.inf

    candidates = {
        "size": now._replace(size=hypot(now.real, now.imaginary)),
        "real": now._replace(real=remaining(now.imaginary, before.real, now.real)),
        "imaginary": now._replace(imaginary=remaining(now.real, before.imaginary, now.imaginary)),
    }
    past = PhaseAmperes(0.0, 0.0, 0.0) if isnan(sum(before)) else before
    culprit = min(candidates, key=lambda field: math.dist(candidates[field], past))
    return culprit, now._replace(size=nan) if culprit == "size" else candidates[culprit]


def impossible_total(total: complex, amperes: Sequence[float], volts: Sequence[float]) -> bool:
    """Whether the total P or Q is more than these currents can carry."""
    apparent = sum(v * i for v, i in zip(volts, amperes, strict=True))
    most = HIGHEST_CURRENT * sum(volts) if isnan(apparent) else 1.5 * apparent + 2000
    return abs(total.real) > most or abs(total.imag) > most


def filled_in(
    currents: Sequence[Current],
    total: complex,
    amperes: Sequence[float],
    volts: Sequence[float],
    usual: Sequence[complex],
) -> list[Current]:
    """Give the phases that lack P or Q their share of the `total` power, with a wider error.

    A current that has only a size takes the angle of the `usual` one.
    """
    apparent = sum(v * i for v, i in zip(volts, amperes, strict=True))
    # Where export on one phase cancels load on another, the total says less about each.
    cancelled = math.sqrt(max(1 - (total.real**2 + total.imag**2) / apparent**2, 0)) if apparent > 0 else 0.5
    real_error = 0.05 + 0.5 * (0.3 if isnan(cancelled) else cancelled)
    filled = []
    for (value, real_sd, imaginary_sd, least_gate), size, guess in zip(currents, amperes, usual, strict=True):
        real = value.real
        imaginary = value.imag
        if isnan(real) and isnan(total.real) and not isnan(size):
            turned = size * guess / abs(guess) if guess else complex(size)
            filled.append(Current(turned, 0.08 * size + 0.1, 0.25 * size + 0.1, least_gate))
            continue
        per_watt = size / apparent if apparent > 0 else 1 / sum(volts)
        scale = abs(total.imag if isnan(total.real) else total.real) * per_watt if isnan(size) else size
        if isnan(real) and not isnan(total.real):
            real = total.real * per_watt
            real_sd = real_error * scale + 0.1
        if isnan(imaginary) and not isnan(total.imag):
            imaginary = -total.imag * per_watt
            imaginary_sd = 0.15 * scale + 0.1
        filled.append(Current(complex(real, imaginary), real_sd, imaginary_sd, least_gate))
    return filled
