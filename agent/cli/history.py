from pathlib import Path

from agent.cli.common import Arguments, Parser, add_config
from agent.cli.history_files import add_history_flags, read_history
from agent.files.networks.native import load_network
from agent.moments import find_zone
from agent.site.config import load_site
from agent.storage.database import user_database
from agent.storage.history import import_history


def configure(parser: Parser) -> None:
    command = parser.add_subparsers(required=True).add_parser("import", help="add files to the site's database")
    command.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="wide or long CSV, NEM12 or Fluvius; may be zipped"
    )
    add_config(command)
    add_history_flags(command)
    command.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    site = load_site(arguments.config)
    files = read_history(arguments.files, load_network(site.network).customers, arguments, find_zone(site.timezone))
    with user_database(site.database, write=True) as db:
        changed = import_history(db, files.records())
    print("\n".join(files.report()))
    print(f"stored {changed} new or changed customer-days" if changed else "the database already held all of this")
