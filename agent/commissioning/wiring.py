"""Tell from a meter's values whether it is wired and set up as the site file says."""

import cmath
import itertools
import math
from dataclasses import dataclass

import numpy as np

from agent.errors import some
from agent.estimation.usual import NIGHT
from agent.loads.history import DAY, History
from agent.loads.solar import EXPORT_WATTS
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


def expected_at_meter(
    feeder: Feeder, history: History | None, local_time: float, bus: int, *, zone_known: bool
) -> Expected:
    """For a meter on the branch into `bus`."""
    hour = local_time % DAY / 3600
    dark = True if zone_known and not NIGHT[1] < hour < NIGHT[0] else None
    most = 1500 * feeder.transformer_kva if feeder.transformer_kva else None
    shares = np.array([feeder.share_through(bus, phase) for phase in feeder.supply.phases])  # (phases, customers)
    fed = shares.any(axis=0)
    if history is None or history.known()[fed].mean() < 0.8:
        return Expected(feeder.supply, dark, None, most, zone_known)
    near = np.abs((np.arange(history.slots) * 24 / history.slots - hour + 12) % 24 - 12) <= 1.5
    watts = history.power[:, near].reshape(-1, len(feeder.customers))[:, fed]
    watts = np.nan_to_num(watts[np.isfinite(watts).mean(axis=1) > 0.5])
    if not len(watts):
        return Expected(feeder.supply, dark, None, most, zone_known)
    if (history.power < -EXPORT_WATTS).any():
        dark = not (history.power[:, near] < -EXPORT_WATTS).any()
    exports = tuple((watts @ shares[:, fed].T < 0).any(axis=0).tolist())
    peak = float(np.abs(watts).sum(axis=1).max())
    return Expected(feeder.supply, dark, exports, min(most or math.inf, 4 * peak + 5000), zone_known)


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
    (watts, var) = (reading[k] for k in (TOTAL_WATTS, TOTAL_VARS))
    if (
        math.isnan(sum(restated[WATTS]))
        and amperes > 10 * SMALLEST_CURRENT
        and not math.isnan(watts + var)
        and watts > 0
    ):
        faults.append("the total power does not fit the three currents. Check each CT's direction and input")
    return {name: value for name, value in as_values(restated).items() if name not in CHANNELS[VOLTS]}, faults


def wiring_faults(values: Values, expected: Expected) -> list[str]:
    faults = _voltage_faults(values, expected.supply) + _ratio_faults(values, expected)
    if not expected.q_follows_load:
        values = {name: value for name, value in values.items() if name[0] != "q"}
    power = {k: complex(values[f"p{k}"], values.get(f"q{k}", 0)) for k in (1, 2, 3) if f"p{k}" in values}
    loaded = {k: s for k, s in power.items() if abs(s) > SMALLEST_CURRENT * values.get(f"v{k}", 230) > 20}
    if not power and values.get("p", 0) < -500 and expected.dark:
        reverse = "the total power is an export, though no roof can be generating. Set reversed_cts = [1, 2, 3]"
        faults.append(_untimely_export(expected) if values.get("q", 0) > 0 else reverse + _or_the_zone(expected))
    paired = _pairing_faults(loaded, expected) if len(loaded) == 3 and "q1" in values else []
    return faults + (paired or _reversal_faults(loaded, expected))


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
    nominal = supply and supply.voltage
    if not any(volts.values()) and (sides := {name: values[name] for name in CHANNELS[LINE_VOLTS] if name in values}):
        volts = sides
        nominal = supply and supply.line_voltage
    if not volts:
        return []
    highest = max(volts.values())
    faults = []
    if supply and supply.pairs and not supply.rotates and [*volts] == ["v1"]:
        faults.append(f"it gives only v1, at {highest:.0f} V. A meter with one element has to lie across both legs")
    if dead := [name for name, value in volts.items() if value < 0.5 * highest]:
        faults.append(f"there is no voltage on {', '.join(dead)}. Check that input's fuse and wire")
    if supply and nominal and abs(highest / nominal - 1) > 0.15:
        remedy = "Check the network file, the meter's VT setting and vt_ratio"
        if abs(highest / supply.line_voltage - 1) < 0.15:
            remedy = "That is a line-to-line voltage: check the neutral's connection and the profile"
        faults.append(f"the voltage is {highest:.0f} V, which does not fit the network's {nominal:.0f} V. {remedy}")
    return faults


def _ratio_faults(values: Values, expected: Expected) -> list[str]:
    phases = [k for k in "123" if {f"v{k}", f"i{k}", f"p{k}"} <= values.keys()]
    apparent = sum(values[f"v{k}"] * values[f"i{k}"] for k in phases)
    power = sum(math.hypot(values[f"p{k}"], values.get(f"q{k}", 0)) for k in phases)
    if power > 1.3 * apparent + 300 or (power < (0.3 if "q1" in values else 0.01) * apparent - 300):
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


def _pairing_faults(power: dict[int, complex], expected: Expected) -> list[str]:
    """A current paired with another phase's voltage turns that phase's power by 120 degrees."""
    options = []
    apart = min(_spread(list(pair)) for pair in itertools.combinations(power.values(), 2))
    # Three angles around the whole circle cannot be PV, so then one current may also be on several inputs.
    for order in (
        itertools.permutations((1, 2, 3)) if apart < 85 else [(1, 2, 3), *itertools.product((1, 2, 3), repeat=3)]
    ):
        turned = [s * cmath.rect(1, math.radians(-120 * (order[k - 1] - k))) for k, s in power.items()]
        options.append((abs(math.degrees(cmath.phase(sum(s / abs(s) for s in turned))) - 15), _spread(turned), order))
    angle, spread, _ = options[0]
    alike = [option for option in options[1:] if option[1] < 50]
    if not alike:
        return []
    best_angle, _, order = min(alike)
    mean = math.degrees(cmath.phase(sum(s / abs(s) for s in power.values())))
    # By day, PV with an inductive load gives any angle from 0 to 180 degrees on all phases alike.
    rotated = spread < 50 and best_angle < 35 and angle > 70 and (expected.dark or -135 < mean < -70)
    if spread < 100 and not rotated:
        return []
    moves = ", ".join(f"current {k} belongs with voltage {to}" for k, to in enumerate(order, 1) if k != to)
    return [
        f"currents are paired with the wrong voltages: probably {moves}. Move those CT leads to their phases' inputs"
    ]


def _reversal_faults(power: dict[int, complex], expected: Expected) -> list[str]:
    """PV turns P round and leaves Q alone. A reversed CT turns both."""

    def reactive(s: complex) -> float:
        return s.imag / abs(s)

    suspects = []
    for phase, s in power.items():
        others = [other for k, other in power.items() if k != phase]
        exports = expected.exports and expected.exports[phase - 1]
        if s.real < 0:
            loads_elsewhere = any(other.real > 0 and reactive(other) > 0.08 for other in others)
            turned = reactive(s) < -0.15 and (loads_elsewhere or exports is False)
            wrong = turned or (expected.dark and reactive(s) < 0.01)
        else:  # a real export, seen backwards
            exporting_elsewhere = len(others) == 2 and all(other.real < 0 < other.imag for other in others)
            wrong = bool(exports) and exporting_elsewhere and s.imag < 0
        if wrong:
            suspects.append(phase)
    if not suspects:
        return [_untimely_export(expected)] if expected.dark and any(s.real < 0 for s in power.values()) else []
    sure = all(reactive(power[phase]) < -0.03 for phase in suspects)
    return [
        f"the CT on phase {', '.join(map(str, suspects))} looks reversed: its power runs the wrong way, and generation "
        "does not explain it. Turn the CT round, or change reversed_cts for that meter input"
        + ("" if sure else _or_the_zone(expected))
    ]
