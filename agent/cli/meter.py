import argparse
import contextlib
import json
from collections.abc import Iterator, Mapping

from agent.cli.command_line import Arguments, Parser, note, positive, print_table, progress
from agent.commissioning.checks import METER_HELD, believable
from agent.commissioning.cts import plain_ct_faults
from agent.commissioning.wiring import wiring_faults
from agent.errors import InputError
from agent.measurements.reading import CHANNELS, VARS
from drivers.address import FORMS, parse_address
from drivers.errors import MeterError, SetupError
from drivers.link import DEFAULT_TIMEOUT, Link
from drivers.meter import Meter
from drivers.profile import load_profile, profile_names
from drivers.scan import scan_unit
from drivers.wiring import Wiring

LONGEST_TIMEOUT = 60  # seconds
#: The rows of a reading's table, each with its channels for the three phases and the total.
_TABLE = {
    "V": ("v1", "v2", "v3", ""),
    "V line to line": ("v12", "v23", "v31", ""),
    "A": ("i1", "i2", "i3", ""),
    "W": ("p1", "p2", "p3", "p"),
    "var": ("q1", "q2", "q3", "q"),
    "Hz": ("", "", "", "frequency"),
}


def _units(text: str) -> list[int]:
    """From a list such as 1,5,20-30."""
    spans = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    units: list[int] = []
    for span in spans:
        first = span[0]
        last = span[-1]
        if not 0 <= first <= last <= 255:
            raise argparse.ArgumentTypeError("units run from 0 to 255")
        units += range(first, last + 1)
    return units


def configure(parser: Parser) -> None:
    commands = parser.add_subparsers(required=True)
    commands.add_parser("list", help="list the built-in profiles").set_defaults(run=run_list)
    read = commands.add_parser("read", help="read a meter once")
    read.add_argument("--profile", required=True, metavar="NAME", help="a built-in name, or a path that ends in .toml")
    read.add_argument("--unit", type=int, choices=range(256), default=1, metavar="N")
    read.add_argument("--json", action="store_true", help="print v1 to q3 as one object")
    read.add_argument("--ct-ratio", type=positive, default=1.0, metavar="RATIO")
    read.add_argument("--vt-ratio", type=positive, default=1.0, metavar="RATIO")
    read.add_argument("--word-order", choices=("high-first", "low-first"))
    read.add_argument("--sunspec-base", type=int, choices=range(65001), metavar="ADDRESS")
    read.set_defaults(run=run_read)
    scan = commands.add_parser("scan", help="try units and profiles at one address")
    scan.add_argument("--units", type=_units, default="1-10", metavar="LIST", help="such as 1,5,20-30; default: 1-10")
    scan.set_defaults(run=run_scan)
    for command in (read, scan):
        command.add_argument("--url", required=True, help=FORMS)
        command.add_argument("--timeout", type=positive, default=DEFAULT_TIMEOUT, metavar="SECONDS")


def run_list(_arguments: Arguments) -> None:
    print_table([(name, load_profile(name).title) for name in profile_names()])


@contextlib.contextmanager
def _link(url: str) -> Iterator[Link]:
    try:
        with contextlib.closing(Link(parse_address(url))) as link:
            yield link
    except SetupError as error:
        raise InputError(f"{error}.") from None
    except MeterError as error:
        raise InputError(f"{error}. Check the url, unit and cable. {METER_HELD}.") from None


def run_read(arguments: Arguments) -> None:
    with _link(arguments.url) as link:
        wiring = Wiring(ct_ratio=arguments.ct_ratio, vt_ratio=arguments.vt_ratio)
        meter = Meter(
            link,
            load_profile(arguments.profile),
            unit=arguments.unit,
            wiring=wiring,
            word_order=arguments.word_order,
            sunspec_base=arguments.sunspec_base,
            timeout=min(arguments.timeout, LONGEST_TIMEOUT),
        )
        values = believable(meter, extras=not arguments.json)
    if arguments.json:
        _print_as_json(values)
    else:
        _print_as_table(values)
    for fault in wiring_faults(values, None, None) or plain_ct_faults(values):
        note(f"warning: wiring: {fault}.")


def _print_as_json(values: Mapping[str, float]) -> None:
    rounded = {name: float(f"{value:.8g}") for name, value in values.items()}
    print(json.dumps({name: rounded.get(name) for name in CHANNELS[: VARS.stop]}))


def _print_as_table(values: Mapping[str, float]) -> None:
    rows = [["", "phase 1", "phase 2", "phase 3", "total"]]
    for title, names in _TABLE.items():
        if any(name in values for name in names):
            cells = [f"{values[name]:.2f}" if name in values else "-" for name in names]
            rows.append([title, *cells])
    print_table(rows)


def run_scan(arguments: Arguments) -> None:
    profiles = {name: load_profile(name) for name in profile_names()}
    rows: list[tuple[object, ...]] = []
    with _link(arguments.url) as link, progress(len(arguments.units), " units") as advance:
        for unit in arguments.units:
            for match in scan_unit(link, unit, profiles, min(arguments.timeout, LONGEST_TIMEOUT)):
                volts = ", ".join(f"{match.values[name]:.1f}" for name in ("v1", "v2", "v3") if name in match.values)
                setting = f'word_order = "{match.word_order}"' if match.word_order else ""
                rows.append((unit, match.profile, f"{volts} V", setting))
            advance(1)
    if not rows:
        raise InputError("no unit gave plausible values. Try other --units, or the meter's own baud rate and parity.")
    print_table([("unit", "profile", "voltages", ""), *rows])
