from pathlib import Path

from agent.cli.command_line import Arguments, Parser, add_config, printable, protect
from agent.cli.input_files import add_history_flags, history_files_of, records_with_progress
from agent.errors import InputError, some, suggestion
from agent.files.text import write_whole
from agent.moments import find_zone
from agent.site.config import load_site
from agent.site.network import site_network
from agent.storage.database import user_database
from agent.storage.history import import_history, rename_customer, stored_customers


def configure(parser: Parser) -> None:
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("import", help="add files to the site's database")
    command.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="CSV, Excel, NEM12 or Green Button XML; may be zipped"
    )
    command.add_argument("--voltages", action="store_true", help="the files hold voltages, where no heading says so")
    command.add_argument("--dry-run", action="store_true", help="say what is understood, and store nothing")
    command.add_argument(
        "--save-layout", type=Path, metavar="FILE.toml", help="write how the table is read, for --layout"
    )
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
    protect([*arguments.files, arguments.config, arguments.map, site.network, site.database], arguments.save_layout)
    network = site_network(site)
    zone = find_zone(site.timezone)
    files = history_files_of(arguments.files, [network], arguments, zone=zone, voltages=arguments.voltages)
    if arguments.save_layout and files.layout is None:
        raise InputError("these files are no tables, and need no layout. Leave out --save-layout.")
    if arguments.dry_run:
        days = sum(1 for _ in records_with_progress(files))
        outcome = f"a dry run, so none of these {days} customer-days is stored"
    else:
        with user_database(site.database, write=True) as db:
            used_zone = site.timezone if files.notes.used_site_zone else None
            changed = import_history(db, records_with_progress(files), zone=used_zone)
        if changed:
            outcome = f"stored {changed} new or changed customer-days"
        else:
            outcome = "the database already held all of this"
    print("\n".join([*map(printable, files.summary.lines()), outcome]))
    if arguments.save_layout and files.layout:
        with write_whole(arguments.save_layout) as file:
            file.write(files.layout.as_toml())


def run_rename(arguments: Arguments) -> None:
    site = load_site(arguments.config)
    old = arguments.old.lower()
    new = arguments.new.lower()
    customers = [customer.name.lower() for customer in site_network(site).customers]
    if new not in customers:
        raise InputError(
            f"{site.network} has no customer {arguments.new!r}{suggestion(new, customers)}. Rename it there first."
        )
    if old in customers:
        raise InputError(f"{site.network} still has a customer {arguments.old!r}, who would lose the history.")
    with user_database(site.database, write=True) as db:
        orphans = sorted(stored_customers(db).difference(customers))
        if old not in orphans:
            raise InputError(
                f"there is no history for {arguments.old!r}. Names without a customer: {some(orphans) or 'none'}."
            )
        days = rename_customer(db, old, new)
    print(f"carried {days} days of history from {arguments.old} over to {arguments.new}")
