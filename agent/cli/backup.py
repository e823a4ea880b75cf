import sqlite3
from pathlib import Path

from agent.cli.command_line import Arguments, Parser, add_config
from agent.errors import InputError
from agent.site.config import load_site
from agent.storage.database import back_up, is_corruption


def configure(parser: Parser) -> None:
    add_config(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a new file for the copy")
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    database = load_site(arguments.config).database
    copy = arguments.out
    if not database.exists():
        raise InputError(f"{database}: there is no database yet, and so nothing to back up.")
    if copy.exists():
        raise InputError(f"{copy} already exists, and is left as it is. Give --out another name.")
    try:
        back_up(database, copy)
    except sqlite3.Error as error:
        if is_corruption(error):
            remedy = "Restart the gateway: it sets the damaged file aside and saves what it can"
        else:
            remedy = "Run this as the gateway's user, and check the room for the copy"
        raise InputError(f"{database} could not be copied: {error}. {remedy}.") from None
    print(f"wrote {copy}, {copy.stat().st_size / 2**20:.1f} MiB")
