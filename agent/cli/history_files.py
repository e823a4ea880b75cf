"""The flags that describe history files, shared by the commands that read them."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path

from agent.cli.common import Arguments, Parser, add_dialect, dialect, note, positive, progress
from agent.files.history.importer import HistoryFiles, read_meter_map
from agent.files.history.spool import UNITS, Options
from agent.files.table import sources_in
from agent.loads.history import DayRecord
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
    paths: Sequence[Path], customers: Sequence[Customer], arguments: Arguments, zone: tzinfo = UTC
) -> HistoryFiles:
    names, given = [customer.name for customer in customers], dialect(arguments)
    seconds = arguments.interval and 60 * max(round(arguments.interval), 1)
    options = Options(given, zone, arguments.unit, seconds, arguments.stamp == "end", arguments.cumulative)
    files = HistoryFiles(names, options, read_meter_map(arguments.map, given, names) if arguments.map else {})
    sources = [source for path in paths for source in sources_in(path)]
    with progress(sum(source.size for source in sources), "B") as advance:
        files.read(sources, advance)
    return files


def history_in_memory(
    customers: Sequence[Customer], arguments: Arguments
) -> tuple[list[DayRecord], dict[str, set[int]]]:
    """The records of --history, and the days that each customer has."""
    if not arguments.history:
        return [], {}
    files = read_history(arguments.history, customers, arguments)
    records, days = list(files.records()), defaultdict(set)
    for name, day, _ in records:
        days[name].add(day)
    for line in files.report()[1:]:
        note(line)
    return records, days
