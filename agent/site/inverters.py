"""From the inverters' law as a site states it, to the laws that the estimator weighs."""

import hashlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError, some
from agent.loads.inverters import USUAL_LAWS, VOLT_VAR, Law, declared_voltage
from agent.network.model import Network
from agent.network.supply import Supply
from agent.site.config import LAW_KEYS, InvertersConfig, Section, parse_config, read_toml

#: Not every inverter follows the rules: some are older, and some were never set up.
FOLLOWING_SHARE = 0.7
FOLLOWING_SPREAD = 0.3
TYPICAL_VOLTAGES = VOLT_VAR.points  # shares of the declared voltage
TYPICAL_ABSORBED_PERCENT = tuple(100 * share for share in VOLT_VAR.absorbed)
TYPICAL_POWER_PERCENT = (50.0, 100.0)
TYPICAL_POWER_FACTORS = {"power-factor-curve": (1.0, 0.9), "fixed-power-factor": (0.95,)}
FURTHEST_POINT = 0.25  # from the declared voltage, as a share of it
POWER_POINTS = 21  # Q is not straight between the points of a power factor


class _OnlyInverters(Section):
    inverters: InvertersConfig


def read_inverters(given: str | PathLike[str] | Mapping[str, object]) -> InvertersConfig:
    """From a law's name, the keys of [inverters], or a TOML file that has that table."""
    if isinstance(given, Mapping):
        return parse_config(InvertersConfig, dict(given), Path("inverters"))
    if given in LAW_KEYS:
        return InvertersConfig.model_validate({"law": given})
    path = Path(given)
    if path.suffix.lower() != ".toml":
        raise InputError(f"there is no inverter law {str(given)!r}. Give one of {some(LAW_KEYS)}; or a .toml file.")
    tables = {name: table for name, table in read_toml(path).items() if name == "inverters"}
    return parse_config(_OnlyInverters, tables, path).inverters


def laws_of(stated: InvertersConfig | None, network: Network) -> tuple[Law, ...]:
    if stated is None:
        return USUAL_LAWS
    if stated.law == "none":
        return ()
    is_by_voltage = stated.law == "volt-var"
    curve = np.round(_by_voltage(stated, network) if is_by_voltage else _by_power(stated), 6) + 0.0
    points, absorbed = curve.tolist()
    # What a filter has learned of one curve must not be resumed for another.
    mark = hashlib.sha256(repr((points, absorbed)).encode()).hexdigest()[:8]
    law = Law(
        name=f"stated {stated.law} {mark}",
        follows="voltage" if is_by_voltage else "power",
        points=tuple(points),
        absorbed=tuple(absorbed),
        share=FOLLOWING_SHARE,
        spread=FOLLOWING_SPREAD,
    )
    return (law,)


def _by_voltage(stated: InvertersConfig, network: Network) -> Reals:
    """A row of points, and a row of what is absorbed at them."""
    declared = declared_voltage(Supply.of(network).service_voltage)
    points = np.array(stated.volts) / declared if stated.volts else np.array(TYPICAL_VOLTAGES)
    if np.abs(points - 1).max() > FURTHEST_POINT:
        raise InputError(
            f"inverters.volts: {some(f'{volts:g}' for volts in stated.volts)} do not fit a supply of {declared:g} V. "
            f"Give them in volts, between {(1 - FURTHEST_POINT) * declared:g} and {(1 + FURTHEST_POINT) * declared:g}."
        )
    return np.array([points, np.array(stated.absorbed_percent or TYPICAL_ABSORBED_PERCENT) / 100])


def _by_power(stated: InvertersConfig) -> Reals:
    """Likewise."""
    factors = stated.power_factor or TYPICAL_POWER_FACTORS[stated.law]
    corners = np.ones(1)
    if stated.law == "power-factor-curve":
        corners = np.array(stated.power_percent or TYPICAL_POWER_PERCENT) / 100
    power = np.union1d(np.linspace(0, 1, POWER_POINTS).round(6), corners.round(6))
    # Q = P tan φ
    return np.array([power, power * np.tan(np.arccos(np.interp(power, corners, factors)))])
