"""The flags that describe history files, shared by the commands that read them."""

from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path

from agent.cli.common import Arguments, Parser, add_dialect, dialect, note, positive, progress
from agent.files.history.importer import HistoryFiles, read_history_files
from agent.files.history.spool import UNITS, Options, whole_minutes
from agent.loads.history import Consumption
from agent.network.model import Customer


def add_history_flags(parser: Parser) -> None:
    group = parser.add_argument_group("history files")
    group.add_argument("--map", type=Path, metavar="CSV", help="a table with the columns meter and customer")
    group.add_argument(
        "--unit", type=str.lower, choices=UNITS, help="of the values; wide files that name none are in kW"
    )
    group.add_argument("--interval", type=positive, metavar="MINUTES", help="of each value; default: the rows' spacing")
    group.add_argument(
        "--stamp", choices=("start", "end"), default="start", help="which end of its interval a time marks"
    )
    group.add_argument("--cumulative", action="store_true", help="the values are a meter's running total")
    add_dialect(parser)


def read_history(
    paths: Sequence[Path],
    customers: Sequence[Customer],
    arguments: Arguments,
    zone: tzinfo = UTC,
    voltages: bool = False,
) -> HistoryFiles:
    seconds, stamps_end = whole_minutes(arguments.interval), arguments.stamp == "end"
    options = Options(dialect(arguments), zone, arguments.unit, seconds, stamps_end, arguments.cumulative, voltages)
    return read_history_files(paths, customers, options, arguments.map, lambda size: progress(size, "B"))


def history_in_memory(customers: Sequence[Customer], arguments: Arguments) -> Consumption:
    """The content of --history, which may be absent."""
    if not arguments.history:
        return Consumption(zone=dialect(arguments).zone or UTC)
    history = read_history(arguments.history, customers, arguments).in_memory()
    for line in history.notes:
        note(line)
    return history
