import logging

from agent.cli.command_line import Arguments, Parser, add_config
from agent.commissioning.checks import Inspection


def configure(parser: Parser) -> None:
    add_config(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> int:
    logging.getLogger("agent.messaging").setLevel(logging.ERROR)  # the report says the same
    inspection = Inspection(arguments.config, _print_finding)
    inspection.run()
    if inspection.problems:
        print(f"\nProblems to mend: {inspection.problems}")
        return 1
    print("\nThe site is ready.")
    return 0


def _print_finding(level: str, part: str, text: str) -> None:
    print(f"{level:8}{part}: {text}", flush=True)
