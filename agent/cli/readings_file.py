"""The flags that describe a file of readings, shared by the commands that read one."""

import argparse
from dataclasses import replace
from datetime import tzinfo

from agent.cli.common import Arguments, Parser, dialect, note
from agent.files.readings import read_readings
from agent.measurements.series import Readings
from agent.network.model import Network
from agent.network.supply import Supply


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


def readings_of(network: Network, arguments: Arguments, zone: tzinfo | None = None) -> Readings:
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
