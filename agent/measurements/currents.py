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
Amperes = TypeVar("Amperes", float, Reals)


class Allowance(NamedTuple):
    """So much of a current, and some amperes more."""

    share: float
    amperes: float

    def of(self, current: Amperes) -> Amperes:
        return self.share * current + self.amperes


# The standard deviation of each part of a current, by how it was found. None comes from a data sheet: each is
# this project's own assumption, and has its reason beside it.
MEASURED_ERROR = Allowance(0.003, 0.03)  # I, P and Q agree: a little over the 0.2% of the test cases' meter
CUSTOMER_ERROR = Allowance(0.023, 0.03)  # the same, with 2% more as that customer's own voltage is unknown
REBUILT_ERROR = Allowance(0.03, 0.03)  # one of the three was rebuilt from the others, which leaves harmonics out
SIZE_ONLY_REAL_ERROR = Allowance(0.08, 0.1)  # only I is known, and it takes the usual angle
SIZE_ONLY_IMAGINARY_ERROR = Allowance(0.25, 0.1)  # that angle may be a quarter of a radian off
SHARED_REAL_ERROR = Allowance(0.05, 0.1)  # the total P is shared by the phases' I; their power factors differ
SHARED_IMAGINARY_ERROR = Allowance(0.15, 0.1)  # the same for Q, which differs more between phases
#: Where export on one phase cancels load on another, the total says less about each. This much of the share that is
#: cancelled is added to SHARED_REAL_ERROR.
CANCELLED_ERROR = 0.5
CANCELLED_WITHOUT_CURRENTS = 0.5  # the share that is taken to be cancelled, where no I shows it
CANCELLED_WITHOUT_TOTALS = 0.3  # and where P or Q is missing
DEAD_PHASE_SD = 0.05  # amperes

# How far I, P and Q may differ and still agree
MOST_IMPLIED = Allowance(1.25, 2.0)  # by P and Q, for a measured I
MOST_MEASURED = Allowance(2.0, 5.0)  # harmonics make I larger, so this side has more room
TURNING_SHARE = 0.2  # of the recent peak: a flow under this may have turned round within one reading
MOST_TOTAL = Allowance(1.5, 2000.0)  # the total P or Q, for the phases' volt-amperes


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
    def unknown(self) -> bool:
        return isnan(self.value.real) and isnan(self.value.imag)


UNKNOWN = Current(complex(nan, nan), 0.0, 0.0)
DEAD = Current(0j, DEAD_PHASE_SD, DEAD_PHASE_SD)


class PhaseAmperes(NamedTuple):
    """One phase's I, P and Q, each as amperes."""

    size: float
    real: float
    imaginary: float


def highest_current(peak: float) -> float:
    """More than this is no measurement. `peak` is what that meter has lately shown."""
    return max(HIGHEST_CURRENT, 4 * peak)


def agree(measured: Amperes, implied: Amperes, peak: float) -> Any:
    """Whether a measured current is what P and Q imply. It takes numbers or arrays."""
    is_enough = implied < MOST_IMPLIED.of(measured)
    is_explained = (measured < MOST_MEASURED.of(implied)) | (measured < TURNING_SHARE * peak)
    return is_enough & is_explained & (measured < highest_current(peak))


def mended_current(now: PhaseAmperes, before: PhaseAmperes, peak: float) -> tuple[Current, list[str]]:
    """The best that can be had where I, P and Q are incomplete or disagree, and the fields that are rejected."""
    rejected = []
    least_gate = math.inf
    if not isnan(sum(now)):
        culprit, now = _rebuilt(now, before)
        rejected.append(culprit)
    elif not all(map(isnan, now)):
        least_gate = max(LEAST_CURRENT_GATE, peak / 2)
    for field in PhaseAmperes._fields:
        value = abs(getattr(now, field))
        if value > highest_current(peak) or value > MOST_IMPLIED.of(now.size):
            rejected.append(field)
            now = now._replace(**{field: nan})

    phasor = complex(now.real, now.imaginary)
    implied = hypot(now.real, now.imaginary)
    if isnan(implied):
        return Current(phasor, MEASURED_ERROR.of(abs(now.real)), 0.0, least_gate), rejected
    error = MEASURED_ERROR if isnan(now.size) else REBUILT_ERROR
    sd = error.of(implied)
    return Current(phasor, sd, sd, least_gate), rejected


def _rebuilt(now: PhaseAmperes, before: PhaseAmperes) -> tuple[str, PhaseAmperes]:
    """Find the one of the three that the other two and the past speak against, and rebuild it from them."""

    def remaining(other: float, earlier: float, measured: float) -> float:
        # |I|² = real² + imaginary²
        room = now.size**2 - other**2
        if not room > -0.1 * now.size**2:
            return math.inf
        sign = measured if isnan(earlier) else earlier
        return math.copysign(math.sqrt(max(room, 0)), sign)

    candidates = {
        "size": now._replace(size=hypot(now.real, now.imaginary)),
        "real": now._replace(real=remaining(now.imaginary, before.real, now.real)),
        "imaginary": now._replace(imaginary=remaining(now.real, before.imaginary, now.imaginary)),
    }
    past = PhaseAmperes(0.0, 0.0, 0.0) if isnan(sum(before)) else before
    culprit = min(candidates, key=lambda field: math.dist(candidates[field], past))
    if culprit == "size":
        return culprit, now._replace(size=nan)
    return culprit, candidates[culprit]


def _volt_amperes(amperes: Sequence[float], volts: Sequence[float]) -> float:
    return sum(v * i for v, i in zip(volts, amperes, strict=True))


def impossible_total(total: complex, amperes: Sequence[float], volts: Sequence[float]) -> bool:
    """Whether the total P or Q is more than these currents can carry."""
    apparent = _volt_amperes(amperes, volts)
    most = HIGHEST_CURRENT * sum(volts) if isnan(apparent) else MOST_TOTAL.of(apparent)
    return abs(total.real) > most or abs(total.imag) > most


def _cancelled(total: complex, apparent: float) -> float:
    """The share of the phases' volt-amperes that does not show in their total."""
    if not apparent > 0:
        return CANCELLED_WITHOUT_CURRENTS
    if cmath.isnan(total):
        return CANCELLED_WITHOUT_TOTALS
    return math.sqrt(max(1 - (total.real**2 + total.imag**2) / apparent**2, 0))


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
    apparent = _volt_amperes(amperes, volts)
    cancelled_error = CANCELLED_ERROR * _cancelled(total, apparent)
    filled = []
    for current, size, guess in zip(currents, amperes, usual, strict=True):
        real = current.value.real
        imaginary = current.value.imag
        if isnan(real) and isnan(total.real) and not isnan(size):
            turned = size * guess / abs(guess) if guess else complex(size)
            real_sd = SIZE_ONLY_REAL_ERROR.of(size)
            filled.append(Current(turned, real_sd, SIZE_ONLY_IMAGINARY_ERROR.of(size), current.least_gate))
            continue

        per_watt = size / apparent if apparent > 0 else 1 / sum(volts)
        if isnan(size):
            size = abs(total.imag if isnan(total.real) else total.real) * per_watt
        real_sd = current.real_sd
        if isnan(real) and not isnan(total.real):
            real = total.real * per_watt
            real_sd = SHARED_REAL_ERROR.of(size) + cancelled_error * size
        imaginary_sd = current.imaginary_sd
        if isnan(imaginary) and not isnan(total.imag):
            imaginary = -total.imag * per_watt
            imaginary_sd = SHARED_IMAGINARY_ERROR.of(size)
        filled.append(Current(complex(real, imaginary), real_sd, imaginary_sd, current.least_gate))
    return filled
