"""Find which units and profiles give believable values at one address."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from drivers.errors import LinkError, MeterError, NoReply
from drivers.link import Link
from drivers.meter import Meter
from drivers.profile import Profile, WordOrder
from drivers.wiring import Values

LEAST_LIVE_VOLTS = 45  # on at least one input
SMALLEST_VOLTS = 1e-3  # but for zero
LARGEST_VOLTS = 1100
SMALLEST_READING = 1e-12  # of any quantity, but for zero; a wrong map gives such numbers
LARGEST_READING = 1e8
LOWEST_HERTZ = 44
HIGHEST_HERTZ = 66
MOST_OF_APPARENT = 1.3  # |P + jQ| over V·I
LEAST_OF_APPARENT = 0.3  # harmonics count in I, and hardly in P and Q
POWER_MARGIN = 100  # VA


def implausible(values: Values) -> str | None:
    """Why these values cannot come from a live LV meter, if they cannot. A reply alone proves nothing."""
    if not any(values.values()):
        return "every value is zero or marked invalid"
    volts = [value for name, value in values.items() if name[0] == "v"]
    if volts and not _are_live(volts):
        listed = ", ".join(f"{value:.4g}" for value in volts)
        return f"the voltages are {listed} V"
    if any(abs(value) > LARGEST_READING or 0 < abs(value) < SMALLEST_READING for value in values.values()):
        return "the currents or powers are of an impossible size"
    frequency = values.get("frequency")
    if frequency and not LOWEST_HERTZ < frequency < HIGHEST_HERTZ:
        return f"the frequency is {frequency:.4g} Hz"
    return None


def _are_live(volts: list[float]) -> bool:
    are_possible = all(value == 0 or SMALLEST_VOLTS < value < LARGEST_VOLTS for value in volts)
    return are_possible and max(volts) > LEAST_LIVE_VOLTS


def consistent(values: Values) -> bool:
    """Whether the power on each phase fits its voltage and current, as it will not under a wrong map."""
    for phase in "123":
        if not {f"v{phase}", f"i{phase}", f"p{phase}"} <= values.keys():
            continue
        # V·I should be near |P + jQ|. Without Q, it is only known to be at least |P|.
        apparent = values[f"v{phase}"] * values[f"i{phase}"]
        from_powers = math.hypot(values[f"p{phase}"], values.get(f"q{phase}", 0))
        if from_powers > MOST_OF_APPARENT * apparent + POWER_MARGIN:
            return False
        if f"q{phase}" in values and from_powers < LEAST_OF_APPARENT * apparent - POWER_MARGIN:
            return False
    return True


@dataclass(frozen=True)
class Match:
    unit: int
    profile: str
    word_order: WordOrder | None  # set where it differs from the profile's
    values: Values


def scan_unit(link: Link, unit: int, profiles: Mapping[str, Profile], timeout: float) -> Iterator[Match]:
    """Raises LinkError when the address itself cannot be reached.

    The first phase of a larger meter also fits a profile with one element. That is then left out.
    """
    found = list(_matches(link, unit, profiles, timeout))
    is_polyphase = any(match.values.get("v2") or match.values.get("v12") for match in found)
    for match in found:
        if not is_polyphase or "v2" in match.values or "v12" in match.values:
            yield match


def _matches(link: Link, unit: int, profiles: Mapping[str, Profile], timeout: float) -> Iterator[Match]:
    # Until the unit has answered something, one timeout for each function code is enough.
    silent: set[int] = set()
    answered = False
    for name, profile in profiles.items():
        if profile.function in silent and not answered:
            continue
        meter = Meter(link, profile, unit=unit, timeout=timeout)
        for order in (None, meter.other_word_order):
            try:
                values = replace(meter, word_order=order).read(extras=True)
            except LinkError:
                raise
            except MeterError as error:
                if not isinstance(error, NoReply):
                    answered = True
                silent.add(profile.function)
                break
            answered = True
            if not implausible(values) and consistent(values):
                yield Match(unit, name, order, values)
                break
