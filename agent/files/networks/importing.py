"""From a source to a checked network."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from agent.errors import InputError, some, suggestion
from agent.files.networks.draft import Draft
from agent.files.networks.source import LvBusbar, SourceModel
from agent.files.networks.supply_kinds import as_supply, modelled_voltage, renumbering, stated_voltage
from agent.files.networks.verify import IMPORT_TOLERANCE, verified
from agent.network.model import Network, SupplyKind
from agent.network.plausible import doubt_without_history
from agent.network.topology import walk

MOST_BUSBARS_LISTED = 12  # busbars


@dataclass(frozen=True)
class Choices:
    """What the user says, over what the source does."""

    supply: SupplyKind | None = None
    voltage: float | None = None
    transformer_kva: float | None = None
    exact: bool = False
    tolerance: float = IMPORT_TOLERANCE
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by the bus's name in lower case


def choose_busbar(model: SourceModel, named: str | None, path: Path) -> tuple[str, list[str]]:
    """Also returns what to say about the choice."""
    if named is not None:
        spelled = {bus.lower(): bus for bus in model.buses}
        if named.lower() not in spelled:
            raise InputError(f"{path}: there is no bus {named!r}{suggestion(named, model.buses)}. Correct --busbar.")
        return spelled[named.lower()], []
    busbars = all_busbars(model, path)
    if len(busbars) == 1:
        return busbars[0].bus, []
    three_phase = [busbar for busbar in busbars if busbar.three_phase]
    if len(three_phase) == 1:
        others = _listed([busbar for busbar in busbars if not busbar.three_phase])
        return three_phase[0].bus, [f"note: there are also these smaller busbars, for --busbar or --all: {others}"]
    raise InputError(
        f"{path}: there are {len(busbars)} LV busbars: {_listed(busbars)}. "
        "Choose one with --busbar, or write a network for each with --all."
    )


def all_busbars(model: SourceModel, path: Path) -> list[LvBusbar]:
    if not model.busbars:
        raise InputError(f"{path}: no transformer or source in service is below 1.1 kV. Import an LV model.")
    return model.busbars


def _listed(busbars: list[LvBusbar]) -> str:
    return some(map(_with_size, busbars), most=MOST_BUSBARS_LISTED)


def _with_size(busbar: LvBusbar) -> str:
    rating = f"{busbar.kva:g} kVA, " if busbar.kva else ""
    return f"{busbar.bus} ({rating}{busbar.loads} loads)"


def from_model(model: SourceModel, busbar: str, choices: Choices, path: Path) -> tuple[Network, list[str]]:
    """The network, and all that there is to say about it."""
    draft = model.draft(busbar)
    as_modelled = draft.network()
    draft.check(as_modelled, path)
    try:
        check = verified(model.trials(as_modelled), draft.suspects, choices.tolerance)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    network, remarks = from_draft(draft, choices, path)
    return network, [*remarks, check]


def from_draft(draft: Draft, choices: Choices, path: Path) -> tuple[Network, list[str]]:
    draft.exact = choices.exact
    draft.transformer_kva = choices.transformer_kva or draft.transformer_kva
    _add_coordinates(draft, choices.coordinates)
    kind = choices.supply or draft.wanted_supply or draft.supply
    try:
        as_drafted = draft.network()
        network = as_supply(as_drafted, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    draft.notes += renumbering(as_drafted, kind)
    if kind != draft.supply and draft.states_voltage:
        network = replace(network, nominal_voltage=round(modelled_voltage(network.nominal_voltage, kind), 2))
    if choices.voltage:
        volts = round(stated_voltage(choices.voltage, kind), 2)
        # A shunt keeps its impedance, unless this is the only voltage that its kvar could be meant at.
        ratio = (volts / network.nominal_voltage) ** 2 if draft.states_voltage else 1
        shunts = tuple(replace(shunt, kvar=shunt.kvar * ratio, kw=shunt.kw * ratio) for shunt in network.shunts)
        network = replace(network, nominal_voltage=volts, shunts=shunts)
    network = draft.finish(path, network=network)
    if loops := walk(network.busbar, network.lines).loops:
        names = some(line.name for line in loops)
        draft.notes.append(f"it has {len(loops)} closed loops, through line {names}; check that none is open on site")
    remarks = draft.remarks
    if doubt := doubt_without_history(network):
        remarks.append(f"warning: {doubt}.")
    return network, remarks


def _add_coordinates(draft: Draft, coordinates: Mapping[str, tuple[float, float]]) -> None:
    buses = {draft.busbar, *(bus for line in draft.lines for bus in (line.from_bus, line.to_bus))}
    draft.coordinates |= {bus: coordinates[bus.lower()] for bus in buses if bus.lower() in coordinates}
    if unknown := coordinates.keys() - {bus.lower() for bus in buses}:
        names = some(sorted(unknown), most=4)
        draft.notes.append(f"{len(unknown)} buses with coordinates are not in this network: {names}")
