import logging

from agent.cli.common import Arguments, Parser, add_config
from agent.commissioning.checks import Inspection


def configure(parser: Parser) -> None:
    add_config(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> int:
    logging.getLogger("agent.messaging").setLevel(logging.ERROR)  # the report says the same
    inspection = Inspection(arguments.config, lambda level, part, text: print(f"{level:8}{part}: {text}", flush=True))
    inspection.run()
    print(f"\nProblems to mend: {inspection.problems}" if inspection.problems else "\nThe site is ready.")
    return 1 if inspection.problems else 0
