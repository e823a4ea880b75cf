"""The `feederlens` command. Only the chosen command's module is imported, which keeps start-up short and small."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from agent import __version__
from agent.errors import InputError

INTERRUPTED = 130  # the exit status that a shell gives to Ctrl-C

COMMANDS = {
    "demo": "run the whole job on a simulated feeder",
    "simulate": "serve a simulated meter to practise commissioning on",
    "init": "write a commented site file",
    "network": "import or summarise a network",
    "history": "import customers' load history",
    "meter": "list profiles, read a meter, or scan an address",
    "calibrate": "correct a network's phases and impedances from smart meters",
    "validate": "measure a site's accuracy against its smart meters' voltages",
    "check": "try every part of a site and report each problem",
    "run": "run the gateway",
    "subarea": "run a subarea agent",
    "status": "print the gateway's health",
    "backup": "copy the database, also while the gateway runs",
    "collect": "store every site's records, and serve the fleet's page",
    "push": "send history or a network to gateways",
    "replay": "run the estimator over files",
    "sensors": "suggest where sensors should go",
    "export": "write stored readings or estimates as CSV",
    "report": "write a voltage report as HTML and CSV",
}


def build_parser(wanted: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="feederlens", description="Voltage estimates for a low-voltage feeder.")
    parser.add_argument("--version", action="version", version=f"feederlens {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name in wanted:
            importlib.import_module(f"agent.cli.{name}").configure(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")  # results are UTF-8 in any locale
    try:
        arguments = build_parser(argv[:1]).parse_args(argv)
        status: int = arguments.run(arguments) or 0
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"feederlens: {error}", file=sys.stderr)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes the output again at exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"feederlens: {error}. Check the path, its permissions and the free space.", file=sys.stderr)
    except KeyboardInterrupt:
        return INTERRUPTED
    return 1
