"""The inputs that `calibrate` and `validate` share: files, or what a gateway has stored."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

from agent.calibration.data import MeterData, as_readings, gather, interval_means, shared_days
from agent.calibration.findings import MOST_CALIBRATION_DAYS
from agent.cli.command_line import Arguments, Parser, add_config, add_period, dialect, note, period
from agent.cli.input_files import add_history_flags, add_readings_flags, history_files_of, readings_of
from agent.errors import InputError, some
from agent.files.networks.native import load_network
from agent.loads.history import DAY, DayRecord
from agent.loads.series import LINE_MARK
from agent.measurements.series import Readings
from agent.moments import find_zone
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.network.supply import Supply
from agent.site.config import load_site
from agent.site.network import site_network
from agent.storage.database import user_database
from agent.storage.history import stored_days, stored_records


def add_sources(parser: Parser) -> None:
    add_config(parser, required=False)
    parser.add_argument("--network", type=Path, metavar="network.json", help="default: the site's")
    parser.add_argument("--history", type=Path, nargs="+", metavar="FILE", help="the smart meters' power")
    parser.add_argument("--voltages", type=Path, nargs="+", metavar="FILE", help="the smart meters' voltages")
    parser.add_argument("--readings", type=Path, metavar="FILE", help="the transformer meter's, over the same days")
    add_readings_flags(parser)
    add_period(parser)
    add_history_flags(parser)


@dataclass(frozen=True)
class Sources:
    network: Network
    records: list[DayRecord]
    readings: Readings
    data: MeterData
    zone: tzinfo


def input_paths(arguments: Arguments) -> list[Path | None]:
    paths = [arguments.network, arguments.readings, arguments.map]
    paths += arguments.history or ()
    paths += arguments.voltages or ()
    if arguments.config:
        site = load_site(arguments.config)
        paths += [arguments.config, site.network, site.database]
    return paths


def read_sources(arguments: Arguments, *, spare_days: float = 0) -> Sources:
    """Files take the place of what is stored for the same days."""
    has_files = arguments.network and arguments.readings and (arguments.history or arguments.voltages)
    if not (arguments.config or has_files):
        raise InputError("give --network, --history and --readings; or --config, to use what the gateway has stored.")
    site = arguments.config and load_site(arguments.config)
    given = dialect(arguments)
    network = load_network(arguments.network) if arguments.network else site_network(site)
    supply = Supply.of(network)
    zone = given.zone or (find_zone(site.timezone) if site else UTC)
    start, end = period(arguments, zone)

    records = list[DayRecord]()
    readings = None
    for paths, voltages in ((arguments.history, False), (arguments.voltages, True)):
        if paths:
            files = history_files_of(paths, [network], arguments, zone=zone, voltages=voltages)
            records += files.records()
            note("\n".join(files.summary.lines()))
    if arguments.readings:
        readings = readings_of(network, arguments, zone=zone)
        records += interval_means(readings, supply)
    available = [(series, day) for series, day, _ in records]
    if site and site.database.exists():
        with user_database(site.database) as db:
            stored = {series: days for series, days in stored_days(db).items() if not series.startswith(LINE_MARK)}
            available += [(series, day) for series, days in stored.items() for day in days]
            days = shared_days(available, start, end, MOST_CALIBRATION_DAYS)
            if days:
                # A replay also learns from the weeks before. The files' records come last, so that they hold.
                with_weeks_before = range(days[0] - MOST_CALIBRATION_DAYS, days[-1] + 1)
                records = [*stored_records(db, stored, with_weeks_before), *records]

    days = shared_days(available, start, end, MOST_CALIBRATION_DAYS)
    if not days:
        raise InputError(
            "there is too little data, so nothing was done: the smart meters and the transformer's meter have "
            "no day in common. The transformer's V and P are needed for each phase."
        )
    end_of_data = (days[-1] + 1) * DAY
    end = min(end or end_of_data, end_of_data) - spare_days * DAY
    data = gather(build_feeder(network).customers, records, days, supply, period=(start, end))
    if data.unclear:
        note(
            f"not using the voltages of {some(data.unclear)}: each has one for several phases. Name the columns "
            "NAME.1 and so on; or, if it is measured between two phases, connect the customer between them"
        )
    return Sources(network, records, readings or as_readings(data), data, zone)
