"""Restate a three-phase model as another kind of supply, for sources that can only describe three phases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

from agent.errors import InputError, some
from agent.network.model import NEUTRAL, Cable, Customer, Network, Shunt, SupplyKind
from agent.network.supply import ANGLES, PAIRS, conductors_of, pair_of, phases_among, wires_of

Connected = TypeVar("Connected", Customer, Shunt)
HIGHEST_SERVICE = 300.0  # volts; a model with less between its phases means the voltage that customers have
HIGHEST_THREE_PHASE = 435.0  # volts; a split-phase supply with more has that between its legs, as in 230/460 V
HIGHEST_STAR = 150.0  # volts to the star point of a three-wire network
#: Volts to the star point of a model that has about 230 V between its phases, and so may have no neutral.
LOWEST_THREE_WIRE_STAR = 124.0
HIGHEST_THREE_WIRE_STAR = 145.0


def stated_voltage(volts: float, kind: SupplyKind) -> float:
    """The nominal voltage from what a user states, which on three wires is that between the phases."""
    return volts / math.sqrt(3) if kind == "three-wire" and volts > HIGHEST_STAR else volts


def modelled_voltage(to_neutral: float, kind: SupplyKind) -> float:
    """The nominal voltage from that of a three-phase model which stands for another kind of supply."""
    between = to_neutral * math.sqrt(3)
    if kind == "split-phase" and not HIGHEST_SERVICE < between < HIGHEST_THREE_PHASE:
        return round(between / 2, 1)
    if kind == "single-phase" and between < HIGHEST_SERVICE:
        return round(between, 1)
    return to_neutral


def as_supply(network: Network, kind: SupplyKind) -> Network:
    """Whatever is on all three phases is put on all that this supply has."""
    present = network.supply or "three-phase"
    if kind == present:
        return network
    if present != "three-phase":
        raise InputError(f"the model's supply is {present}, so it cannot be {kind}. Leave out --supply.")
    number = _numbers(network, kind)
    cables = dict[str, Cable]()
    lines = []
    for line in network.lines:
        kept = [k for k, wire in enumerate(line.conductors) if wire in number]
        cable = network.cables[line.cable]
        name = line.cable
        if len(kept) < len(line.conductors):
            name += f" {kept}"
        cables[name] = replace(cable, r=_submatrix(cable.r, kept), x=_submatrix(cable.x, kept))
        conductors: Any = tuple(number[line.conductors[k]] for k in kept)
        lines.append(replace(line, cable=name, conductors=conductors))
    if bare := [line.name for line in lines if not line.conductors]:
        raise InputError(f"line {some(bare)} has no phase of this {kind} supply. Correct its phases, or --supply.")
    is_reversed = network.reverse_rotation is True
    if kind == "two-phase" and 2 not in number:  # phase 3 becomes phase 2, and leads where that one lags
        is_reversed = not is_reversed
    return replace(
        network,
        supply=kind,
        reverse_rotation=is_reversed or None,
        transformer_ohms=network.transformer_ohms if kind == "two-phase" else None,
        cables=cables,
        lines=tuple(lines),
        customers=tuple(_connected(each, number, kind) for each in network.customers),
        shunts=tuple(_connected(each, number, kind) for each in network.shunts),
    )


def _submatrix(matrix: Sequence[Sequence[float]], kept: Sequence[int]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(matrix[row][column] for column in kept) for row in kept)


def renumbering(network: Network, kind: SupplyKind) -> list[str]:
    """A note, if `as_supply` gives phases new numbers."""
    if network.supply is not None:
        return []
    old = [wire for wire in _numbers(network, kind) if wire != NEUTRAL]
    if old == [1, 2, 3][: len(old)]:
        return []
    return [f"phases {some(old)} of the source are phases 1 to {len(old)} here"]


def _numbers(network: Network, kind: SupplyKind) -> dict[int, int]:
    """The new number of each conductor that is kept: those that customers use, and then those that lines have."""
    count = len(ANGLES[kind])
    few = [c for c in network.customers if len(c.phases) < 3]
    used = sorted(wires_of(phase for c in few for phase in c.phases))
    if len(used) > count:
        raise InputError(f"customers are on phases {some(used)}, and a {kind} supply has {count}. Correct --supply.")
    carried = sorted({wire for line in network.lines for wire in line.conductors} - {NEUTRAL})
    by_preference = list(dict.fromkeys((*used, *carried, 1, 2, 3)))
    kept = sorted(by_preference[:count])
    return {old: new for new, old in enumerate(kept, 1)} | {NEUTRAL: NEUTRAL}


def _connected(each: Connected, number: Mapping[int, int], kind: SupplyKind) -> Connected:
    phases: list[int] = []
    for phase in phases_among(number, family=each.phases):
        wires = [number[wire] for wire in conductors_of(phase)]
        phases.append(pair_of(wires) if len(wires) > 1 else wires[0])
    if kind == "three-wire" and len(phases) > 1 and not set(phases) & set(PAIRS):
        phases = [*phases_among(phases, family=PAIRS)]
    return replace(each, phases=cast(Any, tuple(phases or [1])))
