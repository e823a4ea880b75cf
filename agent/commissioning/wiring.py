"""Find what no meter on this supply can read if it is wired and set up as the site file says.

What is only unlikely needs the test of the CTs, which `cts.py` puts into words.
"""

import math

from agent.errors import some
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
from agent.network.supply import Supply
from agent.quality import LASTING
from drivers.wiring import Values

SMALLEST_CURRENT = 1.0  # amperes; below it an angle means little
MOST_WATTS_PER_KVA = 1500  # of the transformer's rating
VOLTAGE_MISMATCH = 0.15  # of nominal voltage, either way
CHECK_RATIO = "Check the CT ratio in the meter, and ct_ratio"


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
    given = {phase for name in as_values(reading) for phase in name[1:]}
    missing = [phase for phase in supply.phases if str(phase) not in given]
    if at_transformer and supply.rotates and given and missing:
        faults.append(
            f"it gives nothing for phase {some(missing)}, which the network has. Choose a profile with an element "
            "for each phase, or correct the network's supply"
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


def wiring_faults(values: Values, supply: Supply | None, transformer_kva: float | None) -> list[str]:
    """Either is None where it is unknown."""
    return _voltage_faults(values, supply) + _scale_faults(values, supply, transformer_kva)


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


def _scale_faults(values: Values, supply: Supply | None, transformer_kva: float | None) -> list[str]:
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
    if not phases and "i1" in values and supply:
        apparent = supply.voltage * sum(values.get(f"i{k}", 0) for k in "123")
    if transformer_kva and apparent > MOST_WATTS_PER_KVA * transformer_kva:
        return [f"the load is {apparent / 1000:.4g} kVA, far over the transformer's rating. {CHECK_RATIO}"]
    return []
