import contextlib
from typing import Any

from agent.cli.command_line import COMMAND_LINE, Arguments, Parser, add_config
from agent.errors import InputError
from agent.service.clock import Clock
from agent.service.polling import Poll, Pollers
from agent.service.subarea import SubareaAgent
from agent.service.supervision import Supervisor, start_logging
from agent.site.assembly import build_meters
from agent.site.config import AgentSite, Site, parse_config, read_toml


def configure(parser: Parser) -> None:
    parser.add_argument("--broker", metavar="URL", help="such as mqtt://127.0.0.1:1883")
    parser.add_argument("--site", help="the gateway's site name")
    parser.add_argument("--area", help="as `feederlens network show` lists it")
    add_config(parser, required=False)
    parser.set_defaults(run=run)


def _agents_broker(mqtt: dict[str, Any]) -> dict[str, Any]:
    """From the gateway's section: its local broker, or else its main one, without what is only the gateway's."""
    if mqtt.get("local"):
        return {key: value for key, value in mqtt["local"].items() if key != "client_id"}
    return {key: value for key, value in mqtt.items() if key not in ("client_id", "report_interval", "connections")}


def _settings(arguments: Arguments) -> AgentSite:
    """From an agent's file or the gateway's own, with the flags laid over it."""
    path = arguments.config or COMMAND_LINE
    data = read_toml(path) if arguments.config else {}
    if "network" in data:
        site = parse_config(Site, data, path)
        data = {"site": site.site, "mqtt": _agents_broker(data["mqtt"])}
    if arguments.site:
        data["site"] = arguments.site
    if arguments.area:
        data["area"] = arguments.area
    if arguments.broker and isinstance(data.setdefault("mqtt", {}), dict):
        data["mqtt"]["url"] = arguments.broker
    if not {"site", "area", "mqtt"} <= data.keys():
        raise InputError("an agent needs --broker, --site and --area, or a --config file that gives them.")
    return parse_config(AgentSite, data, path)


def run(arguments: Arguments) -> None:
    settings = _settings(arguments)
    broker = settings.mqtt.resolve()
    meters = build_meters(settings.meters, settings.folder, agent=True)
    start_logging()
    supervisor = Supervisor()
    clock = Clock()
    supervisor.handle_signals()
    agent = SubareaAgent(broker, settings.site, settings.area or "", clock, wake=supervisor.wake)
    with (
        contextlib.closing(agent.connection),
        contextlib.closing(Pollers(meters, settings.interval, clock, supervisor.put)),
    ):
        supervisor.notify("READY=1")
        while not supervisor.stopping:
            event = supervisor.wait()
            if isinstance(event, Poll):
                agent.on_poll(event)
            agent.tend()
            supervisor.feed_watchdog()
        supervisor.notify("STOPPING=1")
