import re
from collections import Counter
from pathlib import Path

from agent.cli.command_line import (
    Arguments,
    Parser,
    add_config,
    add_dialect,
    counting,
    dialect,
    note,
    positive,
    print_table,
    protect,
)
from agent.errors import InputError, raise_faults, some
from agent.estimation.estimator import Estimator, Settings
from agent.files.networks.formats import file_in, is_native, is_table, main_file, open_model
from agent.files.networks.importing import Choices, all_busbars, choose_busbar, from_draft, from_model
from agent.files.networks.native import dump_network, load_network
from agent.files.networks.register import DeviceRegister, read_register
from agent.files.networks.tables import Tables, read_coordinates
from agent.files.networks.verify import IMPORT_TOLERANCE
from agent.files.text import write_whole
from agent.network.feeder import Feeder
from agent.network.model import Network
from agent.network.register import has_register, register_in_words
from agent.network.supply import ANGLES, Supply, written
from agent.site.assembly import build_estimator
from agent.site.config import load_site
from agent.site.network import site_network

LONGEST_FILE_NAME = 100  # characters
#: The options that make a network, and so cannot apply to one that is made.
_MAKING = ("busbar", "all", "customers", "capacitors", "coordinates", "supply", "voltage", "transformer_kva", "exact")


def configure(parser: Parser) -> None:
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("import", help="make network.json from OpenDSS, pandapower, CGMES or CSV tables")
    command.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="Master.dss, pandapower's .json or .xlsx, a CGMES .zip, or lines.csv; with --register, also network.json",
    )
    command.add_argument("--out", type=Path, metavar="network.json", help="default: standard output")
    which = command.add_mutually_exclusive_group()
    which.add_argument("--busbar", metavar="BUS", help="the bus at the transformer's LV terminal")
    which.add_argument("--all", action="store_true", help="write a network for each busbar, into the folder --out")
    for table in ("customers", "capacitors", "coordinates"):
        command.add_argument(f"--{table}", type=Path, metavar="CSV", help=f"default: {table}.csv beside lines.csv")
    command.add_argument(
        "--register", type=Path, metavar="CSV", help="customers' name, and their pv_kw, battery_kw or charger_kw"
    )
    command.add_argument("--supply", choices=ANGLES, help="for tables and pandapower, which do not say")
    command.add_argument(
        "--voltage", type=positive, metavar="VOLTS", help="nominal, to neutral; on three wires, between phases"
    )
    command.add_argument(
        "--tolerance",
        type=positive,
        default=IMPORT_TOLERANCE,
        metavar="PERCENT",
        help=f"the most that may differ from the source's own load flow; default: {IMPORT_TOLERANCE}",
    )
    command.add_argument("--transformer-kva", type=positive, metavar="KVA", help="for overload alarms")
    command.add_argument("--frequency", type=positive, metavar="HZ", help="for an OpenDSS model that sets none")
    command.add_argument("--exact", action="store_true", help="the records are known to be right, as in a simulation")
    add_dialect(command, times=False)
    command.set_defaults(run=run_import)

    command = commands.add_parser("show", help="summarise the feeder and its areas")
    command.add_argument("network", type=Path, nargs="?", metavar="network.json")
    command.add_argument("--network", type=Path, dest="named", metavar="network.json", help="the same, as a flag")
    add_config(command, required=False)
    command.add_argument("--layers", type=counting, metavar="N")
    command.add_argument(
        "--boundary", action="append", default=[], metavar="BUS", help="cut a subarea here; repeatable"
    )
    command.add_argument("--buses", action="store_true", help="also list the buses with their lines and customers")
    command.set_defaults(run=run_show)


def _places(path: Path | None, arguments: Arguments) -> dict[str, tuple[float, float]]:
    """Coordinates serve only the map. So a file that the user did not name does not stop the import."""
    try:
        return read_coordinates(path, dialect(arguments)) if path else {}
    except InputError as error:
        if arguments.coordinates:
            raise
        note(f"warning: the network gets no coordinates. {error}")
        return {}


def run_import(arguments: Arguments) -> None:
    source = main_file(arguments.source)
    from_tables = bool(arguments.customers) or is_table(source)

    def table_path(name: str) -> Path | None:
        """As its flag gives it, or else beside lines.csv."""
        given: Path | None = getattr(arguments, name)
        if given or not from_tables:
            return given
        return file_in(source.parent, f"{name}.csv")

    customers = table_path("customers")
    capacitors = table_path("capacitors")
    coordinates = table_path("coordinates")
    protect([source, customers, capacitors, coordinates, arguments.register], arguments.out)
    register = read_register(arguments.register, dialect(arguments)) if arguments.register else None
    if is_native(source):
        _write(_already_made(source, arguments), [], arguments.out, register)
        return
    places = _places(coordinates, arguments)
    choices = Choices(
        arguments.supply, arguments.voltage, arguments.transformer_kva, arguments.exact, arguments.tolerance, places
    )
    if from_tables:
        network, remarks = _from_tables(source, customers, capacitors, arguments, choices)
        _write(network, remarks, arguments.out, register)
    elif capacitors:
        raise InputError("--capacitors goes with lines.csv. Put the capacitors in the model itself.")
    elif arguments.all:
        _import_all(source, arguments, choices, register)
    else:
        model = open_model(source, arguments.frequency)
        busbar, said = choose_busbar(model, arguments.busbar, source)
        network, remarks = from_model(model, busbar, choices, source)
        _write(network, said + remarks, arguments.out, register)


def _already_made(source: Path, arguments: Arguments) -> Network:
    if not arguments.register:
        raise InputError(f"{source}: this is already a network.json. Use it as it is, or add to it with --register.")
    if flags := [f"--{name.replace('_', '-')}" for name in _MAKING if getattr(arguments, name)]:
        raise InputError(f"{source}: a network.json only takes a register. Leave out {some(flags)}.")
    return load_network(source)


def _from_tables(
    lines: Path, customers: Path | None, capacitors: Path | None, arguments: Arguments, choices: Choices
) -> tuple[Network, list[str]]:
    if arguments.all:
        raise InputError("tables do not say where the transformers are. Import each with --busbar, and not --all.")
    if customers is None:
        raise InputError(f"{lines.parent}: there is no customers.csv here. Name the file with --customers.")
    tables = Tables(lines.resolve().parent.name, dialect(arguments))
    tables.add_lines(lines)
    tables.add_customers(customers)
    if capacitors:
        tables.add_capacitors(capacitors)
    return from_draft(tables.draft(lines, arguments.busbar, choices.supply, choices.voltage), choices, lines)


def _import_all(source: Path, arguments: Arguments, choices: Choices, register: DeviceRegister | None) -> None:
    """One busbar's fault does not stop the others."""
    folder = arguments.out
    if folder is None or str(folder) == "-" or folder.is_file():
        raise InputError("--all writes a file for each busbar. Name a folder for them with --out.")
    model = open_model(source, arguments.frequency)
    failed = []
    taken = set[str]()
    customers = list[str]()
    busbars = all_busbars(model, source)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}. Choose another --out.") from None
    for busbar in busbars:
        name = re.sub(r"[^\w-]", "_", busbar.bus)[:LONGEST_FILE_NAME]
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        out = folder / f"{name}.json"
        try:
            protect([source, arguments.register], out)
            network, remarks = from_model(model, busbar.bus, choices, source)
            customers += [customer.name for customer in network.customers]
            _write(network, remarks, out, register, has_others=True)
        except InputError as error:
            if busbar.loads:
                note(f"failed: busbar {busbar.bus}: {error}")
                failed.append(busbar.bus)
            else:
                note(f"passed over: busbar {busbar.bus}: {error}")
    if failed:
        raise InputError(f"{len(failed)} of {len(busbars)} busbars failed: {some(failed)}. The others are in {folder}.")
    if register:
        raise_faults(f"the networks are in {folder}, but lack rows of {register.path}", register.strangers(customers))


def _write(
    network: Network, remarks: list[str], out: Path | None, register: DeviceRegister | None, *, has_others: bool = False
) -> None:
    if register:
        network, said = register.added_to(network, has_others=has_others)
        remarks = remarks + said
    with write_whole(out) as file:
        file.write(dump_network(network))
    for line in remarks:
        note(line)
    counts = f"{len(network.lines)} lines, {len(network.customers)} customers"
    if network.shunts:
        counts += f", {len(network.shunts)} shunts"
    note(f"busbar {network.busbar}, {Supply.of(network)}: {counts}")
    if has_register(network):
        note(register_in_words(network))


def run_show(arguments: Arguments) -> None:
    if arguments.config:
        site = load_site(arguments.config)
        network = site_network(site)
        estimator = build_estimator(site, network)
    elif path := arguments.network or arguments.named:
        network = load_network(path)
        estimator = Estimator(network, Settings(layers=arguments.layers, boundaries=tuple(arguments.boundary)))
    else:
        raise InputError("name a network.json, or give --config site.toml.")
    _print_summary(network, estimator.feeder)
    print()
    _print_areas(estimator)
    if arguments.buses:
        print()
        _print_buses(estimator.feeder)


def _print_summary(network: Network, feeder: Feeder) -> None:
    rating = f"{network.transformer_kva:g} kVA" if network.transformer_kva else "no rating"
    print(f"{network.name}: busbar {network.busbar}, {feeder.supply}, transformer {rating}")
    print(f"the records are {network.records or 'unverified'}")

    buses = {network.busbar}
    for line in network.lines:
        buses.update((line.from_bus, line.to_bus))
    length = sum(line.length for line in network.lines)
    print(
        f"{len(buses)} buses, {length:.0f} m in {len(network.lines)} lines, {len(network.earths)} earths, "
        f"{len(feeder.ties)} loops, {len(network.shunts)} shunts"
    )

    counts = Counter[int](phase for customer in feeder.customers for phase in customer.phases)
    phases = sorted({*feeder.supply.service_phases, *counts})
    by_phase = ", ".join(f"{counts[phase]} on phase {written([phase])}" for phase in phases)
    print(f"{len(feeder.customers)} customers ({by_phase}); the furthest is {feeder.distance.max():.0f} m away")
    if has_register(network):
        print(register_in_words(network))


def _print_areas(estimator: Estimator) -> None:
    feeder = estimator.feeder
    parents = estimator.parents
    layer = dict[str, int]()
    shown = {estimator.areas[0].name: "(main)"}
    rows: list[tuple[object, ...]] = [("area", "layer", "below", "customers", "distance")]
    for area in estimator.areas:
        parent = parents.get(area.name, "")
        layer[area.name] = layer.get(parent, 0) + 1
        name = shown.get(area.name, area.name)
        above = shown.get(parent, parent)
        distance = feeder.distance[feeder.bus_index[area.name.lower()]]
        rows.append((name, layer[area.name], above, len(area.model.customers), f"{distance:.0f} m"))
    print_table(rows)


def _print_buses(feeder: Feeder) -> None:
    rows = [("bus", "fed by line", "distance", "customers")]
    for k, bus in enumerate(feeder.buses):
        # A customer has a terminal for each of its phases, and is listed once.
        customers = dict.fromkeys(feeder.terminal_customer[feeder.terminal_bus == k])
        names = " ".join(feeder.customers[customer].name for customer in customers)
        rows.append((bus, feeder.branch_names[k], f"{feeder.distance[k]:.0f} m", names))
    print_table(rows)
