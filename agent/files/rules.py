"""Voltage limits, from the presets in rules.toml."""

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from agent.errors import InputError

HIGHEST_ANSI_VOLTAGE = 150.0  # volts; a network below it has the North American rule by default
SAME_VOLTAGE_CLASS = 0.15  # as a share of the rule's nominal voltage
_NO_UPPER_LIMIT = 1e9  # volts


@dataclass(frozen=True)
class Rule:
    title: str
    source: str
    nominal_voltage: float
    under: float
    over: float
    outside_percent: float = 0.0
    each_side_percent: float = 100.0
    never_under: float = 0.0
    never_over: float = _NO_UPPER_LIMIT
    unbalance_percent: float = 2.0


def presets() -> dict[str, dict[str, Any]]:
    return tomllib.loads(Path(__file__).with_name("rules.toml").read_text())


def find_rule(
    name: str | None, network_voltage: float, *, nominal_voltage: float | None = None, **own: float | None
) -> Rule:
    """A preset with the user's own limits laid over it.

    A network's voltage is often its transformer's no-load rating, such as 250 V on a 230 V supply, so the preset is
    scaled to it only when the two are of different classes.
    """
    known = presets()
    if not name:
        name = "ansi-c84.1" if network_voltage < HIGHEST_ANSI_VOLTAGE else "en50160"
    name = name.lower()
    if name not in known:
        raise InputError(f"there is no voltage rule {name!r}. Choose one of {', '.join(known)}.")
    rule = Rule(**known[name])
    if nominal_voltage is None and abs(network_voltage / rule.nominal_voltage - 1) > SAME_VOLTAGE_CLASS:
        nominal_voltage = network_voltage
    ratio = (nominal_voltage or rule.nominal_voltage) / rule.nominal_voltage
    volts = ("nominal_voltage", "under", "over", "never_under", "never_over")
    changes: dict[str, Any] = {key: round(getattr(rule, key) * ratio, 2) for key in volts}
    changes |= {key: value for key, value in own.items() if value is not None}
    if own.get("under") or own.get("over"):
        changes["title"] = f"{rule.title} with the site's own limits"
        changes["never_under"] = 0.0
        changes["never_over"] = _NO_UPPER_LIMIT
    rule = replace(rule, **changes)
    if rule.under >= rule.over:
        raise InputError(
            f"the lower voltage limit, {rule.under:g} V, is not below the upper. Correct `under` or `over`."
        )
    return rule
