import json
import time
from dataclasses import asdict
from datetime import UTC
from pathlib import Path

from agent.cli.command_line import Arguments, Parser, add_config, counting, dialect, print_table
from agent.cli.input_files import add_history_flags, history_in_memory
from agent.errors import InputError
from agent.estimation.estimator import Estimator, Settings
from agent.estimation.placement import suggest
from agent.estimation.result import BAND
from agent.files.networks.native import load_network
from agent.files.sensors import read_sensors
from agent.loads.history import DAY, History
from agent.loads.profiles import learn_prior
from agent.site.assembly import build_estimator
from agent.site.config import load_site
from agent.site.history import history_or_none
from agent.site.network import site_network


def configure(parser: Parser) -> None:
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("suggest", help="rank places for the next voltage sensors")
    command.add_argument("--count", "-n", type=counting, default=5, metavar="N", help="default: 5")
    add_config(command, required=False)
    command.add_argument("--network", type=Path, metavar="network.json", help="in place of --config")
    command.add_argument("--history", type=Path, nargs="+", metavar="FILE", help="with --network")
    command.add_argument("--sensors", type=Path, metavar="FILE", help="with --network: the sensors already there")
    command.add_argument("--json", action="store_true", help="print a JSON list")
    add_history_flags(command)
    command.set_defaults(run=run)


def _load(arguments: Arguments) -> tuple[Estimator, History]:
    if bool(arguments.config) == bool(arguments.network):
        raise InputError("give either --config site.toml, or --network with --history.")
    if arguments.config:
        site = load_site(arguments.config)
        estimator = build_estimator(site, site_network(site))
        return estimator, history_or_none(site.database, estimator, time.time())
    network = load_network(arguments.network)
    given = dialect(arguments)
    places = read_sensors(arguments.sensors, given).places if arguments.sensors else ()
    estimator = Estimator(network, Settings(places=places, zone=given.zone or UTC))
    history = history_in_memory(network, arguments)
    return estimator, history.before(estimator.feeder, history.end or DAY)


def run(arguments: Arguments) -> None:
    estimator, history = _load(arguments)
    prior = learn_prior(estimator.feeder, history)
    scale = history.hidden_variance(estimator.settings.interval)
    found = suggest(estimator.areas, prior, estimator.signals, arguments.count, scale)
    if arguments.json:
        bands = [{"before": round(BAND * item.before, 4), "after": round(BAND * item.after, 4)} for item in found]
        print(json.dumps([asdict(item) | band for item, band in zip(found, bands, strict=True)]))
        return
    rows: list[tuple[object, ...]] = [("rank", "bus", "phase", "mean 95% band before", "after")]
    for rank, item in enumerate(found, 1):
        rows.append((rank, item.bus, item.phase, f"±{BAND * item.before:.2f} V", f"±{BAND * item.after:.2f} V"))
    print_table(rows)
