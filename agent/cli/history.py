from pathlib import Path

from agent.cli.common import Arguments, Parser, add_config
from agent.cli.history_files import add_history_flags, read_history
from agent.errors import InputError, some, suggestion
from agent.files.networks.native import load_network
from agent.moments import find_zone
from agent.site.config import load_site
from agent.storage.database import user_database
from agent.storage.history import import_history, rename_customer, stored_customers


def configure(parser: Parser) -> None:
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("import", help="add files to the site's database")
    command.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="wide or long CSV, NEM12 or Fluvius; may be zipped"
    )
    command.add_argument("--voltages", action="store_true", help="the files hold voltages, where no heading says so")
    add_config(command)
    add_history_flags(command)
    command.set_defaults(run=run)

    command = commands.add_parser("rename", help="carry a customer's history over to its new name")
    command.add_argument("old", metavar="OLD", help="the name under which it was imported")
    command.add_argument("new", metavar="NEW", help="the name in the network now")
    add_config(command)
    command.set_defaults(run=run_rename)


def run(arguments: Arguments) -> None:
    site = load_site(arguments.config)
    files = read_history(
        arguments.files, load_network(site.network).customers, arguments, find_zone(site.timezone), arguments.voltages
    )
    with user_database(site.database, write=True) as db:
        changed = import_history(db, files.records(), site.timezone if files.used_site_zone else None)
    print("\n".join(files.report()))
    print(f"stored {changed} new or changed customer-days" if changed else "the database already held all of this")


def run_rename(arguments: Arguments) -> None:
    site, old, new = load_site(arguments.config), arguments.old.lower(), arguments.new.lower()
    customers = [customer.name.lower() for customer in load_network(site.network).customers]
    if new not in customers:
        raise InputError(
            f"{site.network} has no customer {arguments.new!r}{suggestion(new, customers)}. Rename it there first."
        )
    if old in customers:
        raise InputError(f"{site.network} still has a customer {arguments.old!r}, who would lose the history.")
    with user_database(site.database, write=True) as db:
        strays = sorted(stored_customers(db).difference(customers))
        if old not in strays:
            raise InputError(
                f"there is no history for {arguments.old!r}. Names without a customer: {some(strays) or 'none'}."
            )
        days = rename_customer(db, old, new)
    print(f"carried {days} days of history from {arguments.old} over to {arguments.new}")
