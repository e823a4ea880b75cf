"""Flags and output that several commands share."""

import argparse
import contextlib
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, tzinfo
from pathlib import Path

from agent.errors import InputError
from agent.files.text import Dialect
from agent.moments import find_zone

Parser = argparse.ArgumentParser
Arguments = argparse.Namespace
#: It stands in a message where a file's name would, when the faulty setting came from a flag.
COMMAND_LINE = Path("the command line")


def note(text: str) -> None:
    print(text, file=sys.stderr)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be a number above zero")
    return float(text)


def counting(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def add_config(parser: Parser, *, required: bool = True) -> None:
    parser.add_argument("--config", type=Path, required=required, metavar="site.toml", help="the site file")


def add_dialect(parser: Parser, *, times: bool = True) -> None:
    group = parser.add_argument_group("where a file is ambiguous")
    if times:
        group.add_argument("--timezone", metavar="ZONE", help="of times without an offset, such as Europe/Brussels")
        group.add_argument("--date-order", choices=("dmy", "mdy"), help="whether the day or the month comes first")
        group.add_argument(
            "--ignore-column", action="append", default=[], metavar="COLUMN", help="that changes nothing; repeatable"
        )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", help="a code page other than UTF-8, UTF-16 or Windows-1252")


def dialect(arguments: Arguments) -> Dialect:
    """A command whose files have no times lacks the flags about those."""
    zone = getattr(arguments, "timezone", None)
    return Dialect(
        zone=find_zone(zone) if zone else None,
        date_order=getattr(arguments, "date_order", None),
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        ignored=tuple(getattr(arguments, "ignore_column", ())),
    )


def add_period(parser: Parser) -> None:
    parser.add_argument("--from", dest="start", metavar="TIME", help="such as 2026-03-09 or 2026-03-09T12:00Z")
    parser.add_argument("--to", dest="end", metavar="TIME", help="the end, which is not included")


def period(arguments: Arguments, zone: tzinfo) -> tuple[float | None, float | None]:
    def seconds(text: str | None) -> float | None:
        if text is None:
            return None
        try:
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
        except (ValueError, OverflowError):
            raise InputError(f"{text!r} is not a time. Write it like 2026-03-09 or 2026-03-09T12:00Z.") from None

    return seconds(arguments.start), seconds(arguments.end)


def protect(inputs: Sequence[Path | None], *outputs: Path | None) -> None:
    """Refuse to write over a file that the same command reads."""
    read = {path.resolve() for path in inputs if path}
    for path in outputs:
        if path and path.resolve() in read:
            raise InputError(f"{path} is also an input, and would be overwritten. Choose another name for the output.")


@contextlib.contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal, and nothing elsewhere."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, unit_scale=unit == "B", leave=False) as bar:
        yield bar.update


def printable(text: object) -> str:
    return "".join(c if c.isprintable() else "?" for c in str(text))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
