"""The flags that describe files of history and of readings, shared by the commands that read them."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import partial
from pathlib import Path

from agent.cli.command_line import Arguments, Parser, add_dialect, dialect, note, positive, progress
from agent.files.history.importer import HistoryFiles, read_history_files
from agent.files.history.layout import Layout, layout_names, stated_layout
from agent.files.history.spool import Options
from agent.files.readings import read_readings
from agent.files.words import UNITS
from agent.loads.history import Consumption, DayRecord
from agent.measurements.series import Readings
from agent.network.model import Network
from agent.network.supply import Supply
from agent.site.config import LAW_KEYS

_REPEATABLE = {
    "--time-column": ("COLUMN", "of the times; give it twice for a date and a time of day"),
    "--value-column": ("COLUMN", "of the load; several are added up"),
    "--export-column": ("COLUMN", "of export, which is taken off the load"),
    "--import-word": ("WORD", "what the direction column says for load"),
    "--export-word": ("WORD", "what it says for export"),
    "--missing-word": ("WORD", "what a quality column says for a gap"),
    "--actual-word": ("WORD", "what it says for a true reading"),
}
_SINGLE = ("meter_column", "direction_column", "meter", "direction", "unit", "interval", "stamp", "cumulative")


def add_history_flags(parser: Parser) -> None:
    group = parser.add_argument_group("history files")
    group.add_argument("--map", type=Path, metavar="CSV", help="a table with the columns meter and customer")
    group.add_argument("--meter", metavar="ID", help="the meter or customer of a file that names none")
    group.add_argument("--layout", metavar="NAME", help=f"a .toml file, or one of {', '.join(layout_names())}")
    group.add_argument(
        "--unit", type=str.lower, choices=UNITS, help="of the values; wide files that name none are in kW"
    )
    group.add_argument("--interval", type=positive, metavar="MINUTES", help="of each value; default: the rows' spacing")
    group.add_argument("--stamp", choices=("start", "end"), help="which end of its interval a time marks")
    group.add_argument("--cumulative", action="store_const", const=True, help="the values are a meter's running total")
    group.add_argument(
        "--no-cumulative", dest="cumulative", action="store_const", const=False, help="they are not, though they rise"
    )
    group.add_argument("--direction", choices=("import", "export"), help="of values that do not say")
    group.add_argument("--meter-column", metavar="COLUMN", help="of the meters' ids; a COLUMN is a heading, or #3")
    group.add_argument("--direction-column", metavar="COLUMN", help="that says import or export")
    for flag, (metavar, about) in _REPEATABLE.items():
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=about)
    add_dialect(parser)


def _layout(arguments: Arguments) -> Layout:
    keys = [*_SINGLE, *(flag.removeprefix("--").replace("-", "_") for flag in _REPEATABLE)]
    return stated_layout(arguments.layout, {key: getattr(arguments, key) for key in keys})


def history_files_of(
    paths: Sequence[Path],
    networks: Sequence[Network],
    arguments: Arguments,
    *,
    zone: tzinfo = UTC,
    voltages: bool = False,
    of_fleet: bool = False,
) -> HistoryFiles:
    options = Options(dialect=dialect(arguments), site_zone=zone, layout=_layout(arguments), voltages=voltages)
    bar = partial(progress, unit="B")
    return read_history_files(paths, networks, options, meter_map=arguments.map, progress=bar, of_fleet=of_fleet)


def records_with_progress(files: HistoryFiles) -> Iterator[DayRecord]:
    customers = set(files.summary.meters.values()) - {None}
    with progress(len(customers), " customers") as advance:
        yield from files.records(advance)


def history_in_memory(network: Network, arguments: Arguments) -> Consumption:
    """The content of --history, which may be absent."""
    if not arguments.history:
        return Consumption(zone=dialect(arguments).zone or UTC)
    files = history_files_of(arguments.history, [network], arguments)
    history = files.in_memory()
    note("\n".join(files.summary.lines()))
    return history


def add_inverters_flag(parser: Parser) -> None:
    parser.add_argument(
        "--inverters", metavar="LAW", help=f"one of {', '.join(LAW_KEYS)}; or a .toml file with a table [inverters]"
    )


def _assignment(text: str) -> tuple[str, str]:
    channel, _, heading = text.partition("=")
    if not heading:
        raise argparse.ArgumentTypeError("must be a channel and a heading, as in 'v1=Spannung 1'")
    return channel.strip(), heading.strip()


def add_readings_flags(parser: Parser) -> None:
    parser.add_argument("--power-unit", choices=("W", "kW"), help="of the readings' P and Q, where no heading gives it")
    parser.add_argument(
        "--channel",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=COLUMN",
        help="the readings' column for v1, p2 and so on, or for time; repeatable",
    )


def readings_of(network: Network, arguments: Arguments, *, zone: tzinfo | None = None) -> Readings:
    """The content of --readings."""
    given = dialect(arguments)
    readings = read_readings(
        arguments.readings,
        replace(given, zone=given.zone or zone),
        Supply.of(network),
        power_unit=arguments.power_unit,
        customers=len(network.customers),
        channels=dict(arguments.channel),
    )
    for line in readings.notes:
        note(line)
    return readings
