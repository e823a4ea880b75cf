"""Open the site's database, refuse what is not ours to write, and set a damaged file aside."""

import contextlib
import itertools
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

from pydantic import JsonValue, TypeAdapter
from sqlite_utils import Database

from agent.errors import InputError
from agent.storage.migrations import APPLICATION_ID, VERSION, migrations

CHECKED_UP_TO = 256 * 2**20  # bytes; reading a larger file would hold up the start for too long
_WAIT_ON_OPENING = 5.0  # seconds, for another writer
_ROOT_USER = 0
_SIDE_FILES = ("", "-wal", "-shm")
_SIGNS_OF_DAMAGE = ("Could not decode", "no such table", "no such column", "no column named", "already exists")
MetaValue = TypeVar("MetaValue")


def error_code(error: BaseException) -> int:
    """SQLite's primary code, which is the low byte of its extended one."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def is_corruption(error: BaseException) -> bool:
    """Damage to the tables' definitions, or to a text, has no code of its own."""
    if error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return True
    return isinstance(error, sqlite3.Error) and any(words in str(error) for words in _SIGNS_OF_DAMAGE)


def _corrupt(cause: str) -> sqlite3.DatabaseError:
    error = sqlite3.DatabaseError(cause)
    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    return error


def _connect(path: Path, options: str) -> Database:
    connection = sqlite3.connect(f"{path.resolve().as_uri()}?{options}", uri=True, timeout=_WAIT_ON_OPENING)
    try:
        connection.execute("PRAGMA cache_size = -256")  # KiB
        version, owner, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master WHERE name NOT LIKE '%sqlite_migrations%') "
            "FROM pragma_user_version, pragma_application_id"
        ).fetchone()
        if tables and owner != APPLICATION_ID:
            raise InputError(f"{path}: this database belongs to another program. Give `database` a new file name.")
        if version > VERSION:
            raise InputError(f"{path}: format {version} is from a newer release; it is untouched. Upgrade feederlens.")
    except UnicodeDecodeError:  # SQLite's own message quotes the bad bytes
        connection.close()
        raise _corrupt("malformed database schema") from None
    except BaseException:
        connection.close()
        raise
    return Database(connection, execute_plugins=False)


def open_reader(path: Path) -> Database:
    """Read-only. On a full or read-only disk, where WAL's side files cannot be made, it reads the main file alone."""
    try:
        return _connect(path, "mode=ro")
    except sqlite3.OperationalError:
        return _connect(path, "immutable=1&mode=ro")


def open_damaged(path: Path) -> Database:
    """Read-only, and without the tables whose definitions cannot be read."""
    connection = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
    connection.execute("PRAGMA writable_schema = ON")
    return Database(connection, execute_plugins=False)


def open_writer(path: Path, *, patience: float = 30.0, check: bool = False) -> Database:
    """Create or migrate the database. `patience` is how long to wait for another writer."""
    if path.exists():
        open_reader(path).close()  # closing a writer would checkpoint a file that is not ours
    db = _connect(path, "mode=rwc")
    try:
        if check and path.stat().st_size <= CHECKED_UP_TO:
            verify(db)
        db.enable_wal()
        db.execute("PRAGMA synchronous = FULL")  # commits are rare, and a published seq must outlive a power cut
        db.execute("PRAGMA journal_size_limit = 8388608")  # 8 MiB
        migrations.apply(db)
        _give_to_folders_owner(path)
        db.execute(f"PRAGMA busy_timeout = {int(patience * 1000)}")
    except BaseException:
        db.close()
        raise
    return db


def _give_to_folders_owner(path: Path) -> None:
    """An import under sudo must not lock the service's user out."""
    if os.geteuid() != _ROOT_USER or path.stat().st_uid != _ROOT_USER:
        return
    folder = path.parent.stat()
    if folder.st_uid == _ROOT_USER:
        return
    for ending in _SIDE_FILES:
        with contextlib.suppress(OSError):
            os.chown(f"{path}{ending}", folder.st_uid, folder.st_gid)


def verify(db: Database) -> None:
    verdict = db.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise _corrupt(" ".join(verdict.split()))


@contextlib.contextmanager
def transaction(db: Database) -> Iterator[None]:
    """Takes the write lock first, so that it waits for another writer and does not fail halfway."""
    db.execute("BEGIN IMMEDIATE")  # `db.atomic()` would only take the lock at its first write
    try:
        yield
        db.commit()
    except BaseException:
        db.rollback()
        raise


@contextlib.contextmanager
def user_database(path: Path, *, write: bool = False) -> Iterator[Database]:
    """The database for a command, with SQLite's errors put in words."""
    if not write and not path.exists():
        raise InputError(f"{path}: there is no database yet. Start the gateway with: feederlens run")
    try:
        with contextlib.closing(open_writer(path) if write else open_reader(path)) as db:
            yield db
    except sqlite3.Error as error:
        if is_corruption(error):
            remedy = "Start the gateway once: it sets the damaged file aside and saves what it can"
        elif error_code(error) == sqlite3.SQLITE_BUSY:
            remedy = "Wait for the other import to finish"
        else:
            remedy = "Check that its folder exists, has room, and may be written by this user"
        raise InputError(f"{path}: {error}. {remedy}.") from None


def read_meta(db: Database, key: str, kind: type[MetaValue]) -> MetaValue | None:
    """None if it is absent, or is not of that kind."""
    for row in db.table("meta").rows_where("key = ?", [key]):
        with contextlib.suppress(ValueError, TypeError):
            return cast(MetaValue, _adapter(cast(type, kind)).validate_json(row["value"]))
    return None


@cache
def _adapter(kind: type) -> TypeAdapter[object]:
    return TypeAdapter(kind)


def write_meta(db: Database, values: Mapping[str, JsonValue]) -> None:
    rows = ({"key": key, "value": json.dumps(value, separators=(",", ":"))} for key, value in values.items())
    db.table("meta").upsert_all(rows, pk="key")


def set_aside(path: Path) -> Path:
    """Rename a damaged database with its side files. Nothing is deleted or overwritten."""
    names = (path.with_name(f"{path.name}.corrupt-{number}") for number in itertools.count(1))
    aside = next(name for name in names if not name.exists())
    for ending in reversed(_SIDE_FILES):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{ending}").rename(f"{aside}{ending}")
    return aside


def identities(path: Path) -> dict[str, tuple[int, int]]:
    """Of the database and its side files, by their endings. One that is deleted or replaced no longer has its own."""
    found = {}
    for ending in _SIDE_FILES:
        with contextlib.suppress(FileNotFoundError):
            status = os.stat(f"{path}{ending}")
            found[ending] = status.st_dev, status.st_ino
    return found


def back_up(path: Path, copy: Path) -> None:
    """Write one whole file with all that is committed, also while a gateway runs or after it was killed."""
    partial = copy.with_name(f".{copy.name}.{os.getpid()}.partial")
    has_log = Path(f"{path}-wal").exists()
    try:
        # With a log beside it, the main file alone is not enough.
        with contextlib.closing(_connect(path, "mode=ro") if has_log else open_reader(path)) as db:
            partial.touch(0o600)  # it has customers' load history
            db.execute("VACUUM INTO ?", [str(partial.resolve())])
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(copy)
    finally:
        partial.unlink(missing_ok=True)
