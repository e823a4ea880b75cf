from pathlib import Path

from agent.cli.common import (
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
from agent.errors import InputError
from agent.estimation.estimator import Estimator, Settings
from agent.files.networks.draft import Draft
from agent.files.networks.native import MOST_BYTES, dump_network, load_network
from agent.files.networks.opendss import read_opendss
from agent.files.networks.pandapower import read_pandapower
from agent.files.networks.tables import read_tables
from agent.files.text import open_bytes, write_whole
from agent.network.plausible import doubt_without_history
from agent.site.assembly import build_estimator
from agent.site.config import load_site


def configure(parser: Parser) -> None:
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("import", help="make network.json from OpenDSS, pandapower or two CSV tables")
    command.add_argument(
        "source", type=Path, metavar="SOURCE", help="Master.dss, a pandapower .json, lines.csv, or their folder"
    )
    command.add_argument("--out", type=Path, metavar="network.json", help="default: standard output")
    command.add_argument("--busbar", metavar="BUS", help="the bus at the transformer's LV terminal")
    command.add_argument("--customers", type=Path, metavar="CSV", help="default: customers.csv beside lines.csv")
    command.add_argument(
        "--voltage", type=positive, metavar="VOLTS", help="nominal, to neutral; default for tables: 230"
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


def _file_in(folder: Path, *names: str) -> Path:
    found = {path.name.lower(): path for path in folder.iterdir()}
    for name in names:
        if name.lower() in found:
            return found[name.lower()]
    raise InputError(f"{folder}: there is no {' or '.join(names)} here. Name the file itself.")


def _read(source: Path, arguments: Arguments) -> Draft:
    open_bytes(source, MOST_BYTES).close()
    if source.suffix.lower() == ".json":
        return read_pandapower(source, arguments.busbar)
    if arguments.customers or source.suffix.lower() in (".csv", ".tsv"):
        customers = arguments.customers or _file_in(source.parent, "customers.csv")
        protect([customers], arguments.out)
        return read_tables(source, customers, arguments.busbar, dialect(arguments))
    return read_opendss(source, arguments.busbar, arguments.frequency)


def run_import(arguments: Arguments) -> None:
    source = _file_in(arguments.source, "Master.dss", "lines.csv") if arguments.source.is_dir() else arguments.source
    protect([source], arguments.out)
    draft = _read(source, arguments)
    draft.nominal_voltage = arguments.voltage or draft.nominal_voltage
    draft.transformer_kva = arguments.transformer_kva or draft.transformer_kva
    draft.exact = arguments.exact
    network = draft.finish(source)
    with write_whole(arguments.out) as file:
        file.write(dump_network(network))
    for line in draft.notes:
        note(f"note: {line}")
    if doubt := doubt_without_history(network):
        note(f"warning: {doubt}.")
    note(
        f"busbar {network.busbar} at {network.nominal_voltage:g} V: "
        f"{len(network.lines)} lines, {len(network.customers)} customers"
    )


def run_show(arguments: Arguments) -> None:
    if arguments.config:
        site = load_site(arguments.config)
        network, estimator = load_network(site.network), build_estimator(site)
    elif path := arguments.network or arguments.named:
        network = load_network(path)
        estimator = Estimator(network, Settings(layers=arguments.layers, boundaries=tuple(arguments.boundary)))
    else:
        raise InputError("name a network.json, or give --config site.toml.")
    feeder = estimator.feeder
    buses = len({network.busbar, *(bus for line in network.lines for bus in (line.from_bus, line.to_bus))})
    rating = f"{network.transformer_kva:g} kVA" if network.transformer_kva else "no rating"
    by_phase = ", ".join(f"{(feeder.terminal_phase == k).sum()} on phase {k + 1}" for k in range(3))
    print(f"{network.name}: busbar {network.busbar}, {network.nominal_voltage:g} V to neutral, transformer {rating}")
    print(f"the records are {network.records or 'unverified'}")
    print(
        f"{buses} buses, {sum(line.length for line in network.lines):.0f} m "
        f"in {len(network.lines)} lines, {len(network.earths)} earths"
    )
    print(f"{len(feeder.customers)} customers ({by_phase}); the furthest is {feeder.distance.max():.0f} m away\n")
    main, parents = estimator.areas[0].name, estimator.parents
    layer, shown = dict[str, int](), {main: "(main)"}
    rows: list[tuple[object, ...]] = [("area", "layer", "below", "customers", "distance")]
    for area in estimator.areas:
        parent = parents.get(area.name, "")
        layer[area.name] = layer.get(parent, 0) + 1
        name, above = shown.get(area.name, area.name), shown.get(parent, parent)
        distance = feeder.distance[feeder.bus_index[area.name.lower()]]
        rows.append((name, layer[area.name], above, len(area.model.customers), f"{distance:.0f} m"))
    print_table(rows)
    if arguments.buses:
        rows = [("bus", "fed by line", "distance", "customers")]
        for k, bus in enumerate(feeder.buses):
            names = (
                feeder.customers[c].name for c in dict.fromkeys(feeder.terminal_customer[feeder.terminal_bus == k])
            )
            rows.append((bus, feeder.branch_names[k], f"{feeder.distance[k]:.0f} m", " ".join(names)))
        print()
        print_table(rows)
