import logging

from agent.cli.command_line import Arguments, Parser, positive
from agent.errors import InputError
from agent.messaging.broker import parse_url
from agent.service.supervision import Supervisor, start_logging
from agent.simulation.demo import run_demo
from agent.simulation.fleet import run_fleet


def configure(parser: Parser) -> None:
    parser.add_argument("--seconds", type=positive, metavar="N", help="stop after this long; default: run until Ctrl-C")
    parser.add_argument("--broker", metavar="URL", help="default: an embedded broker on loopback")
    parser.add_argument("--fleet", action="store_true", help="a dozen sites and the collector, in place of one site")
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    try:
        parse_url(arguments.broker or "mqtt://embedded")
    except ValueError as error:
        raise InputError(f"--broker: {error}.") from None
    start_logging()
    logging.getLogger().setLevel(logging.ERROR if arguments.fleet else logging.WARNING)
    supervisor = Supervisor()
    supervisor.handle_signals()
    if arguments.fleet:
        run_fleet(arguments.seconds, arguments.broker, supervisor)
    else:
        run_demo(arguments.seconds, arguments.broker, supervisor)
