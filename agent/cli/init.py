import json
import string
import tomllib
from pathlib import Path

from agent.cli.command_line import Arguments, Parser, note
from agent.errors import InputError
from agent.site.config import Site, parse_config
from drivers.errors import SetupError
from drivers.profile import load_profile

TEMPLATE = Path(__file__).with_name("site.toml.in")
DEFAULTS = {
    "site": "my-site",
    "profile": "eastron-sdm630",
    "url": "tcp://127.0.0.1:5020",
    "broker": "mqtt://127.0.0.1:1883",
    "timezone": "UTC",
    "database": "site.db",
}


def configure(parser: Parser) -> None:
    parser.add_argument(
        "--out", "--config", type=Path, default=Path("site.toml"), help="default: site.toml; - prints it"
    )
    for name, default in DEFAULTS.items():
        parser.add_argument(f"--{name}", default=default, help=f"default: {default}")
    parser.add_argument("--unit", type=int, default=1, metavar="N", help="the meter's Modbus address")
    parser.add_argument("--listen", metavar="HOST:PORT", help="turn the status page on, such as 127.0.0.1:8080")
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    values = {name: json.dumps(getattr(arguments, name), ensure_ascii=False) for name in (*DEFAULTS, "unit")}
    values["web"] = "" if arguments.listen else "# "  # without --listen, the page's section is commented out
    values["listen"] = json.dumps(arguments.listen or "127.0.0.1:8080")
    text = string.Template(TEMPLATE.read_text()).substitute(values)
    path = arguments.out
    try:
        parse_config(Site, tomllib.loads(text), path)
        load_profile(arguments.profile, folder=path.parent)
    except (SetupError, tomllib.TOMLDecodeError) as error:
        raise InputError(str(error)) from None
    if str(path) == "-":
        print(text, end="")
        return
    if path.exists():
        raise InputError(f"{path} already exists, and is left as it is. Edit it, or give --out another name.")
    path.write_text(text, encoding="utf-8")
    note(f"wrote {path}. Add network.json beside it, then run: feederlens check --config {path}")
