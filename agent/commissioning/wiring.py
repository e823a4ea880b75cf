"""Tell from a meter's values whether it is wired and set up as the site file says."""

import cmath
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agent.commissioning.load import LEAST_TOLERANCE
from agent.errors import some
from agent.estimation.usual import NIGHT
from agent.loads.history import DAY, HOUR, History
from agent.loads.solar import EXPORT_WATTS
from agent.measurements.ct_ratio import CHARGER
from agent.measurements.ct_symptoms import STANDING_LEAD
from agent.measurements.elements import Elements
from agent.measurements.reading import (
    AMPERES,
    CHANNELS,
    LINE_VOLTS,
    PHASES,
    TOTAL_VARS,
    TOTAL_WATTS,
    VOLTS,
    WATTS,
    as_reading,
    as_values,
)
from agent.measurements.threewire import to_fermat_point, with_star_point
from agent.network.feeder import Feeder
from agent.network.supply import Supply
from agent.quality import LASTING
from drivers.wiring import Values

SMALLEST_CURRENT = 1.0  # amperes; below it an angle means little
LEAST_APPARENT_POWER = 20  # VA at that current; with less, the phase has no voltage
MOST_WATTS_PER_KVA = 1500  # of the transformer's rating
LEAST_WITH_HISTORY = 0.8  # of the customers beyond a meter, for history to say what it should show
NEARBY_HOURS = 1.5  # either way
VOLTAGE_MISMATCH = 0.15  # of nominal voltage, either way
USUAL_ANGLE = 15  # degrees, of a household's power
ALIKE_WITHIN = 50  # degrees, between the angles of phases that are wired alike
MOST_LEAD = 1.5 * STANDING_LEAD  # amperes for each home; some have an idle inverter, which leads as well
CHECK_RATIO = "Check the CT ratio in the meter, and ct_ratio"


@dataclass(frozen=True)
class Expected:
    """What is known of the place and the hour. None where nothing is."""

    supply: Supply | None = None
    dark: bool | None = None  # no roof can be generating
    exports: tuple[bool, ...] | None = None  # by phase: whether it has exported around this hour
    most_watts: float | None = None
    zone_known: bool = True  # a site that is left on UTC may be anywhere
    q_follows_load: bool = True  # as in `Usual`
    most_leading: tuple[float, ...] | None = None  # by phase: the var by which its homes may lead
    most_drawn: tuple[float, ...] = (math.inf,) * len(PHASES)  # by phase: the watts that they may draw around this hour


def expected_at_meter(
    feeder: Feeder, history: History | None, local_time: float, bus: int, *, zone_known: bool
) -> Expected:
    """For a meter on the branch into `bus`."""
    hour = local_time % DAY / HOUR
    dusk, dawn = NIGHT
    dark = True if zone_known and not dawn < hour < dusk else None
    most = MOST_WATTS_PER_KVA * feeder.transformer_kva if feeder.transformer_kva else None
    shares = np.array([feeder.share_through(bus, phase) for phase in feeder.supply.phases])  # (phases, customers)
    fed = shares.any(axis=0)
    leading = tuple((MOST_LEAD * feeder.nominal_voltage * np.abs(shares).sum(axis=1)).tolist())
    without_history = Expected(feeder.supply, dark=dark, most_watts=most, zone_known=zone_known, most_leading=leading)
    if history is None or history.known()[fed].mean() < LEAST_WITH_HISTORY:
        return without_history
    slot_hours = np.arange(history.slots) * 24 / history.slots
    hours_apart = np.abs((slot_hours - hour + 12) % 24 - 12)
    near = hours_apart <= NEARBY_HOURS
    watts = history.power[:, near].reshape(-1, len(feeder.customers))[:, fed]
    watts = np.nan_to_num(watts[np.isfinite(watts).mean(axis=1) > 0.5])
    if not len(watts):
        return without_history
    if (history.power < -EXPORT_WATTS).any():
        dark = not (history.power[:, near] < -EXPORT_WATTS).any()
    by_phase = watts @ shares[:, fed].T
    exports = tuple((by_phase < 0).any(axis=0).tolist())
    most_drawn = tuple((LEAST_TOLERANCE * by_phase.max(axis=0).clip(0) + CHARGER * feeder.nominal_voltage).tolist())
    peak = float(np.abs(watts).sum(axis=1).max())
    most_watts = min(most or math.inf, 4 * peak + 5000)
    return replace(without_history, dark=dark, exports=exports, most_watts=most_watts, most_drawn=most_drawn)


def on_supply(values: Values, supply: Supply, *, at_transformer: bool) -> tuple[Values, list[str]]:
    """The values as the estimator takes them, and the faults that show on the way."""
    reading = Elements(supply, at_transformer=at_transformer).sorted(as_reading(values))
    faults = []
    spare = [k for k in PHASES[len(supply.phases) :] if abs(values.get(f"i{k}", 0)) > 5 * SMALLEST_CURRENT]
    if spare:
        faults.append(
            f"there is current on input {some(spare)}, which the network's supply lacks ({supply}). "
            "Check the network file, the meter's wiring and phase_order"
        )
    if supply.neutral:
        return as_values(reading), faults
    if not any(reading[LINE_VOLTS]) or math.isnan(sum(reading[LINE_VOLTS])):
        return as_values(reading), [
            "it gives no line voltages, which a three-wire site needs. Add line_voltage to its profile"
        ]
    restated, cts = with_star_point(reading, to_fermat_point(*reading[LINE_VOLTS]), supply)
    faults += [f"the currents do not add up: {LASTING[reason].format(PHASES[k])}" for k, reason in cts.items()]
    amperes = sum(map(abs, reading[AMPERES]))
    watts = reading[TOTAL_WATTS]
    has_totals = not math.isnan(watts + reading[TOTAL_VARS])
    is_loaded = amperes > 10 * SMALLEST_CURRENT and watts > 0
    if has_totals and is_loaded and math.isnan(sum(restated[WATTS])):
        faults.append("the total power does not fit the three currents. Check each CT's direction and input")
    return {name: value for name, value in as_values(restated).items() if name not in CHANNELS[VOLTS]}, faults


def wiring_faults(values: Values, expected: Expected) -> list[str]:
    faults = _voltage_faults(values, expected.supply) + _ratio_faults(values, expected)
    if not expected.q_follows_load:
        values = {name: value for name, value in values.items() if name[0] != "q"}
    power = {k: complex(values[f"p{k}"], values.get(f"q{k}", 0)) for k in (1, 2, 3) if f"p{k}" in values}
    loaded = {}
    for phase, s in power.items():
        least = SMALLEST_CURRENT * values.get(f"v{phase}", 230)
        if least > LEAST_APPARENT_POWER and abs(s) > least:
            loaded[phase] = s
    if not power and values.get("p", 0) < -500 and expected.dark:
        if values.get("q", 0) > 0:
            faults.append(_untimely_export(expected))
        else:
            reverse = "the total power is an export, though no roof can be generating. Set reversed_cts = [1, 2, 3]"
            faults.append(reverse + _or_the_zone(expected))
    if _may_be_pv(loaded, expected):
        return faults
    # A wrong pairing would also pass for reversed CTs, so it is looked for first.
    if len(loaded) == 3 and "q1" in values:
        wrongly_paired = _pairing_faults(loaded, expected)
        if wrongly_paired:
            return faults + wrongly_paired
    return faults + _reversal_faults(loaded, expected)


def wiring_doubts(values: Values, expected: Expected) -> list[str]:
    """For a meter without faults: what would be one, if homes' Q never led."""
    if not wiring_faults(values, replace(expected, most_leading=None)):
        return []
    return ["by day, this reading cannot tell PV and leading loads from a misplaced CT. Check again after dark"]


def _may_be_pv(power: dict[int, complex], expected: Expected) -> bool:
    """Inverters may export any P and absorb any Q. But homes draw, and lead, only so much."""
    if expected.dark or expected.most_leading is None or (expected.exports and not any(expected.exports)):
        return False
    for phase, (leading, drawn) in enumerate(zip(expected.most_leading, expected.most_drawn, strict=False), 1):
        if phase in power and (power[phase].imag < -leading or power[phase].real > drawn):
            return False
    return True


def _untimely_export(expected: Expected) -> str:
    zone = "Check the site's timezone" if expected.zone_known else "The site's timezone is UTC: set the local one"
    return (
        "power is exported at an hour that should be dark, yet Q is that of loads, so the CTs look right. "
        f"{zone}, and import the history again. If a battery or a turbine is feeding in, all is well"
    )


def _or_the_zone(expected: Expected) -> str:
    if expected.zone_known:
        return ""
    return (
        ". But if it is daytime, the cause is the site's timezone, which is UTC: set it, and import the history again"
    )


def _voltage_faults(values: Values, supply: Supply | None) -> list[str]:
    volts = {name: values[name] for name in CHANNELS[VOLTS] if name in values}
    nominal = supply.voltage if supply else None
    line_volts = {name: values[name] for name in CHANNELS[LINE_VOLTS] if name in values}
    if line_volts and not any(volts.values()):
        volts = line_volts
        nominal = supply.line_voltage if supply else None
    if not volts:
        return []
    highest = max(volts.values())
    faults = []
    if supply and supply.pairs and not supply.rotates and [*volts] == ["v1"]:
        faults.append(f"it gives only v1, at {highest:.0f} V. A meter with one element has to lie across both legs")
    dead = [name for name, value in volts.items() if value < 0.5 * highest]
    if dead:
        faults.append(f"there is no voltage on {', '.join(dead)}. Check that input's fuse and wire")
    if supply and nominal and abs(highest / nominal - 1) > VOLTAGE_MISMATCH:
        remedy = "Check the network file, the meter's VT setting and vt_ratio"
        if abs(highest / supply.line_voltage - 1) < VOLTAGE_MISMATCH:
            remedy = "That is a line-to-line voltage: check the neutral's connection and the profile"
        faults.append(f"the voltage is {highest:.0f} V, which does not fit the network's {nominal:.0f} V. {remedy}")
    return faults


def _ratio_faults(values: Values, expected: Expected) -> list[str]:
    phases = [k for k in "123" if {f"v{k}", f"i{k}", f"p{k}"} <= values.keys()]
    apparent = sum(values[f"v{k}"] * values[f"i{k}"] for k in phases)
    power = sum(math.hypot(values[f"p{k}"], values.get(f"q{k}", 0)) for k in phases)
    least_share = 0.3 if "q1" in values else 0.01  # without Q, PV may cancel nearly all that is measured
    if power > 1.3 * apparent + 300 or power < least_share * apparent - 300:
        return [
            f"the power ({power / 1000:.3g} kVA) does not fit the voltage times "
            f"the current ({apparent / 1000:.3g} kVA). "
            "Check the profile's scales and the word order"
        ]
    if not phases and "i1" in values and expected.supply:
        apparent = expected.supply.voltage * sum(values.get(f"i{k}", 0) for k in "123")
    if expected.most_watts and apparent > expected.most_watts:
        return [
            f"the load is {apparent / 1000:.4g} kVA, far over the history or the transformer's rating. {CHECK_RATIO}"
        ]
    return []


def _spread(angles: list[complex]) -> float:
    return max(abs(math.degrees(cmath.phase(a / b))) for a, b in itertools.combinations(angles, 2))


def _mean_angle(powers: Iterable[complex]) -> float:
    """In degrees. Each counts alike, whatever its size."""
    return math.degrees(cmath.phase(sum(s / abs(s) for s in powers)))


class _Pairing(NamedTuple):
    """How the powers would look if each current belonged with the voltage that `order` gives it."""

    off_usual: float  # degrees from USUAL_ANGLE
    spread: float  # degrees between the phases
    order: tuple[int, ...]


def _pairing(power: dict[int, complex], order: tuple[int, ...]) -> _Pairing:
    turned = [s * cmath.rect(1, math.radians(-120 * (order[k - 1] - k))) for k, s in power.items()]
    return _Pairing(abs(_mean_angle(turned) - USUAL_ANGLE), _spread(turned), order)


def _pairing_faults(power: dict[int, complex], expected: Expected) -> list[str]:
    """A current paired with another phase's voltage turns that phase's power by 120 degrees."""
    as_wired = _pairing(power, (1, 2, 3))
    least_apart = min(_spread(list(pair)) for pair in itertools.combinations(power.values(), 2))
    if least_apart < 85:
        orders = [order for order in itertools.permutations((1, 2, 3)) if order != as_wired.order]
    else:
        # Three angles around the whole circle cannot be PV, so then one current may also be on several inputs.
        orders = list(itertools.product((1, 2, 3), repeat=3))
    pairings = [_pairing(power, order) for order in orders]
    alike = [pairing for pairing in pairings if pairing.spread < ALIKE_WITHIN]
    if not alike:
        return []
    best = min(alike)

    # By day, PV with an inductive load gives any angle from 0 to 180 degrees on all phases alike.
    cannot_be_pv = expected.dark or -135 < _mean_angle(power.values()) < -70
    fits_far_better = best.off_usual < 35 and as_wired.off_usual > 70
    all_are_rotated = as_wired.spread < ALIKE_WITHIN and fits_far_better and cannot_be_pv
    if as_wired.spread < 2 * ALIKE_WITHIN and not all_are_rotated:
        return []
    moves = ", ".join(f"current {k} belongs with voltage {to}" for k, to in enumerate(best.order, 1) if k != to)
    return [
        f"currents are paired with the wrong voltages: probably {moves}. Move those CT leads to their phases' inputs"
    ]


def _reactive_share(s: complex) -> float:
    return s.imag / abs(s)


def _looks_reversed(phase: int, power: dict[int, complex], expected: Expected) -> bool:
    """PV turns P round and leaves Q alone. A reversed CT turns both."""
    s = power[phase]
    others = [other for k, other in power.items() if k != phase]
    exports = expected.exports[phase - 1] if expected.exports else None
    if s.real < 0:
        loads_elsewhere = any(other.real > 0 and _reactive_share(other) > 0.08 for other in others)
        if _reactive_share(s) < -0.15 and (loads_elsewhere or exports is False):
            return True
        return bool(expected.dark) and _reactive_share(s) < 0.01
    # It may be a real export, seen backwards.
    exporting_elsewhere = len(others) == 2 and all(other.real < 0 < other.imag for other in others)
    return bool(exports) and exporting_elsewhere and s.imag < 0


def _reversal_faults(power: dict[int, complex], expected: Expected) -> list[str]:
    suspects = [phase for phase in power if _looks_reversed(phase, power, expected)]
    if not suspects:
        if expected.dark and any(s.real < 0 for s in power.values()):
            return [_untimely_export(expected)]
        return []
    fault = (
        f"the CT on phase {', '.join(map(str, suspects))} looks reversed: its power runs the wrong way, and generation "
        "does not explain it. Turn the CT round, or change reversed_cts for that meter input"
    )
    is_sure = all(_reactive_share(power[phase]) < -0.03 for phase in suspects)
    if not is_sure:
        fault += _or_the_zone(expected)
    return [fault]
