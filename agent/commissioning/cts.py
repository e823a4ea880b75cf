"""Put one reading to the gateway's own test of the CTs, and say what it finds."""

from typing import Literal, NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.commissioning.wiring import CHECK_RATIO
from agent.diagnosis.expected import MeterModel, any_street
from agent.diagnosis.meter import MeterTest
from agent.diagnosis.wirings import CtWiring
from agent.diagnosis.zeros import LEAST_LOAD
from agent.errors import some
from agent.measurements.elements import Elements
from agent.measurements.reading import PHASES, as_reading
from agent.measurements.screen import Screen
from agent.network.supply import Supply
from drivers.wiring import Values

Level = Literal["ok", "note", "PROBLEM"]
PROBLEM_FROM = 0.998  # the chance of some fault. By day the model is least sure of itself.
PROBLEM_WITHOUT_HISTORY_FROM = 0.9999  # by day, when not even the roofs are known
PROBLEM_IN_THE_DARK_FROM = 0.95
NOTE_FROM = 0.9
WORTH_SAYING = 0.2  # the chance of a second fault
LEAST_EXPORT = 200.0  # watts on a phase
LEAST_VOLTS = 50.0  # on each phase of a live three-phase meter
OR_THE_ZONE = (
    "But if it is daytime, the cause is the site's timezone, which is UTC: set it, and import the history again"
)


class Remark(NamedTuple):
    level: Level
    words: str


def judge_cts(
    values: Values, supply: Supply, ohms: complex, model: MeterModel, *, at_transformer: bool, zone_known: bool
) -> list[Remark]:
    """`ohms` are the transformer's, and zero for a meter on a line. A site that is left on UTC may be anywhere."""
    phases = len(supply.phases)
    usual = model.usual[:phases] - 1j * model.usual[phases:]
    reading = Elements(supply, at_transformer=at_transformer).sorted(as_reading(values))
    checked = Screen(supply, at_transformer=False).check(reading, [], [supply.voltage] * phases, usual.tolist())
    dead = [k for k, volts in enumerate(checked.voltage) if volts < supply.dead_below]
    test = MeterTest(supply, ohms)
    chances = test.judge_alone(checked.to_test(dead, ()), model)

    watts = supply.voltage * np.array([current.value.real for current in checked.currents])
    is_dark = not model.new_roofs.any()
    remarks = _of_zeros(test, model)
    faults = [(wiring, chance) for wiring, chance in chances if wiring != CtWiring.right(phases)]
    of_fault = sum(chance for _, chance in faults)
    if of_fault >= NOTE_FROM:
        named = [faults[0][0], *(wiring for wiring, chance in faults[1:] if chance >= WORTH_SAYING)]
        words = ". Or else ".join(_describe(wiring, watts, model, supply) for wiring in named)
        if not zone_known and is_dark:
            words += f". {OR_THE_ZONE}"
        by_day = PROBLEM_FROM if model.from_history else PROBLEM_WITHOUT_HISTORY_FROM
        if of_fault >= (PROBLEM_IN_THE_DARK_FROM if is_dark else by_day):
            return [*remarks, Remark("PROBLEM", f"wiring: {words}")]
        later = "later" if is_dark else "after dark"
        remarks.append(Remark("note", f"one reading cannot settle this, so check again {later}: {words}"))
    if is_dark and (watts < -LEAST_EXPORT).any():
        remarks.append(_untimely_export(zone_known=zone_known))
    if model.from_history and not remarks and of_fault < 0.5 and np.isfinite(watts).all():
        hidden = "" if is_dark else ". PV can hide a wrong CT, so check again after dark"
        remarks.append(Remark("ok", f"the CTs fit: {_against_history(watts, model, supply)}{hidden}"))
    return remarks


def plain_ct_faults(values: Values) -> list[str]:
    """Those that show with no network and no history, on a three-phase meter."""
    volts = [values.get(f"v{phase}", 0.0) for phase in PHASES]
    if min(volts) < LEAST_VOLTS:
        return []
    supply = Supply(sum(volts) / len(volts))
    remarks = judge_cts(values, supply, 0j, any_street(len(PHASES)), at_transformer=True, zone_known=True)
    return [words.removeprefix("wiring: ") for level, words in remarks if level != "ok"]


def _of_zeros(test: MeterTest, model: MeterModel) -> list[Remark]:
    """The gateway waits for more evidence, but somebody is at the meter now, and can look."""
    phases = [k + 1 for k in test.zeros.odds if model.load[k] >= LEAST_LOAD]
    if not phases:
        return []
    words = (
        f"wiring: no current is measured on phase {some(phases)}, where customers should draw some. "
        "Check that CT, its shorting link and its wires, and the outgoing fuse"
    )
    if test.zeros.dead or not model.new_roofs.any():
        return [Remark("PROBLEM", words)]
    return [Remark("note", f"{words}. PV may also cancel the load, so check again after dark")]


def _untimely_export(*, zone_known: bool) -> Remark:
    words = "power is exported at an hour that should be dark"
    if zone_known:
        return Remark("note", f"{words}. Unless a battery or a turbine is feeding in, check the site's timezone")
    return Remark("PROBLEM", f"{words}. The site's timezone is UTC: set the local one, and import the history again")


def _against_history(watts: Reals, model: MeterModel, supply: Supply) -> str:
    usual = supply.voltage * model.usual[: len(watts)].sum()
    return f"the load is {np.nansum(watts) / 1000:.3g} kW, where history gives about {usual / 1000:.3g} kW at this hour"


def _describe(wiring: CtWiring, watts: Reals, model: MeterModel, supply: Supply) -> str:
    if wiring.is_rescaled:
        return f"{_against_history(watts, model, supply)}. {CHECK_RATIO}"
    found = []
    if wiring.is_crossed:
        moves = [f"current {k + 1} belongs with voltage {to + 1}" for k, to in enumerate(wiring.sources) if k != to]
        found.append(
            f"currents are paired with the wrong voltages: probably {', '.join(moves)}. "
            "Move those CT leads to their phases' inputs"
        )
    if reversed_cts := [k + 1 for k, gain in enumerate(wiring.gains) if gain < 0]:
        found.append(
            f"the CT on phase {some(reversed_cts)} looks reversed: its power runs the wrong way, and generation does "
            "not explain it. Turn the CT round, or change reversed_cts for that meter input"
        )
    for k, gain in enumerate(wiring.gains):
        if abs(gain) != 1:
            also = ", and the outgoing fuses" if gain < 1 else ""
            found.append(
                f"the current on phase {k + 1} is about {gain:.2g} times its usual share. Check that CT's ratio{also}"
            )
    return ". Also, ".join(found)
