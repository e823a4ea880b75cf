from agent.cli.command_line import Arguments, Parser, add_config
from agent.service.daemon import Daemon
from agent.service.supervision import Supervisor, start_logging


def configure(parser: Parser) -> None:
    add_config(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    start_logging()
    supervisor = Supervisor()
    supervisor.handle_signals()
    Daemon(arguments.config, supervisor).run()
