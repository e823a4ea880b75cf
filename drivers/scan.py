"""Find which units and profiles give believable values at one address."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from drivers.errors import LinkError, MeterError, NoReply
from drivers.link import Link
from drivers.meter import Meter
from drivers.profile import Profile, WordOrder
from drivers.wiring import Values


def implausible(values: Values) -> str | None:
    """Why these values cannot come from a live LV meter, if they cannot. A reply alone proves nothing."""
    if not any(values.values()):
        return "every value is zero or marked invalid"
    volts = [value for name, value in values.items() if name[0] == "v"]
    if volts and not (max(volts) > 45 and all(value == 0 or 1e-3 < value < 1100 for value in volts)):
        return f"the voltages are {', '.join(f'{value:.4g}' for value in volts)} V"
    if any(abs(value) > 1e8 or 0 < abs(value) < 1e-12 for value in values.values()):
        return "the currents or powers are of an impossible size"
    if values.get("frequency") and not 44 < values["frequency"] < 66:
        return f"the frequency is {values['frequency']:.4g} Hz"
    return None


def consistent(values: Values) -> bool:
    """Whether the power on each phase fits its voltage and current, as it will not under a wrong map."""
    for k in "123":
        if {f"v{k}", f"i{k}", f"p{k}"} <= values.keys():
            apparent = values[f"v{k}"] * values[f"i{k}"]
            seen = math.hypot(values[f"p{k}"], values.get(f"q{k}", 0))
            if seen > 1.3 * apparent + 100 or (f"q{k}" in values and seen < 0.3 * apparent - 100):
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
    larger = any(match.values.get("v2") or match.values.get("v12") for match in found)
    yield from (match for match in found if not larger or match.values.keys() & {"v2", "v12"})


def _matches(link: Link, unit: int, profiles: Mapping[str, Profile], timeout: float) -> Iterator[Match]:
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
                answered |= not isinstance(error, NoReply)
                silent.add(profile.function)
                break
            answered = True
            if not implausible(values) and consistent(values):
                yield Match(unit, name, order, values)
                break
