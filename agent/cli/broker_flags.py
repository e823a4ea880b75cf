"""The flags that name the utility's broker, for the office's commands."""

from agent.cli.command_line import COMMAND_LINE, Arguments, Parser
from agent.messaging.broker import Broker
from agent.site.config import BrokerConfig, parse_config

_KEYS = {
    "username": "NAME",
    "password_file": "FILE",
    "ca_file": "FILE",
    "cert_file": "FILE",
    "key_file": "FILE",
    "alpn": "NAME",
    "client_id": "ID",
    "topic_prefix": "PREFIX",
}


def add_broker(parser: Parser) -> None:
    group = parser.add_argument_group("the broker")
    group.add_argument("--broker", required=True, metavar="URL", help="such as mqtts://broker.example:8883")
    for key, metavar in _KEYS.items():
        group.add_argument(f"--{key.replace('_', '-')}", metavar=metavar, help=f"as `{key}` in the site file")


def broker_of(arguments: Arguments) -> Broker:
    given = {"url": arguments.broker}
    for key in _KEYS:
        value = getattr(arguments, key)
        if value is not None:
            given[key] = value
    return parse_config(BrokerConfig, given, COMMAND_LINE).resolve()
