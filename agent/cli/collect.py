import contextlib

from agent.cli.broker_flags import add_broker, broker_of
from agent.cli.command_line import COMMAND_LINE, Arguments, Parser, positive
from agent.errors import InputError
from agent.fleet.collector import Collector
from agent.fleet.routes import FleetRoutes
from agent.fleet.upkeep import Retention
from agent.service.supervision import Supervisor, start_logging
from agent.site.config import WebConfig, parse_config
from agent.web.server import WebServer


def configure(parser: Parser) -> None:
    parser.add_argument(
        "--database",
        default="fleet.db",
        metavar="FILE-OR-URL",
        help="or postgresql://USER@HOST/NAME; default: fleet.db",
    )
    parser.add_argument("--listen", default="127.0.0.1:8090", metavar="HOST:PORT", help="default: 127.0.0.1:8090")
    parser.add_argument("--host", action="append", default=[], metavar="NAME", help="under which the page answers")
    parser.add_argument("--share", action="store_true", help="share the records with this database's other collectors")
    parser.add_argument(
        "--record-days", type=positive, default=30.0, metavar="N", help="before they become roll-ups; default: 30"
    )
    parser.add_argument(
        "--rollup-days", type=positive, default=400.0, metavar="N", help="that they are kept; default: 400"
    )
    add_broker(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    if arguments.record_days > arguments.rollup_days:
        raise InputError("--record-days is more than --rollup-days, after which nothing is kept. Raise that too.")
    retention = Retention(arguments.record_days, arguments.rollup_days)
    web = parse_config(WebConfig, {"listen": arguments.listen, "hosts": arguments.host}, COMMAND_LINE)
    broker = broker_of(arguments)
    supervisor = Supervisor()
    start_logging()
    supervisor.handle_signals()
    with contextlib.ExitStack() as stack:
        # The address is taken first, since holding it is what tells this collector from the others.
        server = stack.enter_context(contextlib.closing(WebServer(web)))
        listen = "{}:{}".format(*server.server_address)
        collector = Collector(
            broker, arguments.database, retention, listen, shares=arguments.share, wake=supervisor.wake
        )
        stack.callback(collector.close)
        server.routes = FleetRoutes(arguments.database, collector)
        supervisor.notify("READY=1")
        while not supervisor.stopping:
            supervisor.wait(collector.tend())
            supervisor.feed_watchdog()
        supervisor.notify("STOPPING=1")
