"""The collector's database: a SQLite file or PostgreSQL, behind the same few calls.

Statements are written once, for both. A short one has `?` for each value, and a longer one has `:name`.
"""

import contextlib
import fcntl
import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar

from agent.errors import InputError, missing_extra
from agent.storage.database import identities
from agent.storage.lock import is_locked

SqlRow = tuple[Any, ...]
WRITER_WAIT = 30.0  # seconds to wait for another writer
_LOCK_CLASS = int.from_bytes(b"FDLC")  # tells our advisory locks in PostgreSQL from those of other programs
_NAMED_PARAMETER = re.compile(r":([a-z]\w*)")


class Unavailable(InputError):
    """The database cannot be used just now."""


class BadValue(Exception):
    """It will not take a value."""


class Sql:
    words: ClassVar[dict[str, str]]  # those in which the dialects differ
    name: str  # without a password
    _connection: Any
    _errors: tuple[type[Exception], ...]
    _bad_values: tuple[type[Exception], ...]
    _begin = "BEGIN"

    def _text(self, statement: str) -> str:
        return statement.format(**self.words)

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except self._bad_values as error:
            raise BadValue(type(error).__name__) from None
        except self._errors as error:
            cause = " ".join(str(error).split())
            raise Unavailable(
                f"{self.name}: {cause}. Check that it can be reached and written, and has room."
            ) from None

    def run(self, statement: str, *values: object) -> list[SqlRow]:
        """The statement has `?` for each value."""
        return self._execute(statement, values)

    def run_named(self, statement: str, **values: object) -> list[SqlRow]:
        """The statement has `:name` for each value."""
        return self._execute(statement, values)

    def _execute(self, statement: str, values: Sequence[object] | Mapping[str, object]) -> list[SqlRow]:
        with self._translated():
            cursor = self._connection.execute(self._text(statement), values)
            return list(cursor.fetchall()) if cursor.description else []

    def run_each(self, statement: str, rows: Sequence[Mapping[str, object]]) -> int:
        """Run a statement with `:name` once for each row. Returns the number of rows that were changed."""
        if not rows:
            return 0
        with self._translated(), contextlib.closing(self._connection.cursor()) as cursor:
            cursor.executemany(self._text(statement), rows)
            return int(cursor.rowcount)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        self.run(self._begin)
        try:
            yield
            self.run("COMMIT")
        except BaseException:
            with contextlib.suppress(Unavailable):
                self.run("ROLLBACK")
            raise

    def tables(self) -> set[str]:
        return {name for (name,) in self.run("{tables}")}

    def prepare_to_write(self) -> None:
        """Once it is known to be ours."""

    def check(self) -> None:
        """Raises Unavailable if what is written would not be found again."""

    def try_lease(self, number: int) -> bool:
        """A lease is held until the database is closed, or the process ends."""
        raise NotImplementedError

    def is_leased(self, number: int) -> bool:
        raise NotImplementedError

    def close(self) -> None:
        with contextlib.suppress(*self._errors):
            self._connection.close()


class Sqlite(Sql):
    words: ClassVar = {
        "bytes": "BLOB",
        "moment": "",
        "skip_locked": "",
        "alone": "SELECT 1",
        "tables": "SELECT name FROM sqlite_master WHERE type = 'table'",
    }
    _errors = (sqlite3.Error,)
    _bad_values = (OverflowError, UnicodeError, sqlite3.DataError)
    _begin = "BEGIN IMMEDIATE"

    def __init__(self, path: Path, *, write: bool) -> None:
        self.name = str(path)
        self._path = path.resolve()
        self._lease_file: IO[bytes] | None = None
        if not write and not path.exists():
            raise Unavailable(f"{path}: there is no such database. Give the one of `feederlens collect`.")
        mode = "rwc" if write else "ro"
        uri = f"{self._path.as_uri()}?mode={mode}"
        with self._translated():
            self._connection = sqlite3.connect(
                uri, WRITER_WAIT, uri=True, isolation_level=None, check_same_thread=False
            )
        self._files = identities(self._path)

    def check(self) -> None:
        """SQLite goes on using a file that has been deleted."""
        now = identities(self._path)
        if any(now.get(ending) != identity for ending, identity in self._files.items()):
            raise Unavailable(f"{self.name} was deleted or replaced while in use, and is opened or made again.")
        self._files = now

    def prepare_to_write(self) -> None:
        # What has been acknowledged must outlive a power cut.
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "cache_size = -65536", "wal_autocheckpoint = 10000"):
            self.run(f"PRAGMA {pragma}")

    def _lock_path(self, number: int) -> Path:
        return Path(f"{self._path}.{number}.lock")

    def try_lease(self, number: int) -> bool:
        if self._lease_file is None:
            with contextlib.suppress(BlockingIOError), contextlib.ExitStack() as stack:
                file = stack.enter_context(self._lock_path(number).open("ab"))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._lease_file = file
                stack.pop_all()  # the file stays open, and so locked
        return self._lease_file is not None

    def is_leased(self, number: int) -> bool:
        return is_locked(self._lock_path(number))

    def close(self) -> None:
        super().close()
        if self._lease_file:
            self._lease_file.close()


class Postgres(Sql):
    words: ClassVar = {
        "bytes": "BYTEA",
        "moment": "to_timestamp",
        "skip_locked": "FOR UPDATE SKIP LOCKED",
        "alone": f"SELECT pg_advisory_xact_lock({_LOCK_CLASS}, 0)",
        "tables": "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()",
    }

    def __init__(self, url: str) -> None:
        try:
            import psycopg
        except ImportError:
            raise missing_extra("postgres") from None
        self._errors = (psycopg.Error,)
        self._bad_values = (psycopg.DataError, psycopg.errors.ProgramLimitExceeded, UnicodeError)
        try:
            given = psycopg.conninfo.conninfo_to_dict(url)
        except (psycopg.Error, UnicodeError):  # its message would quote the URL
            given = None
        if given is None or _is_misread(given):
            raise InputError(
                "the database's URL is not understood. Write it as postgresql://USER@HOST/NAME, "
                "with any marks in a password percent-encoded."
            )
        self.name = f"database {given.get('dbname', '')} at {given.get('host', 'this machine')}"
        defaults = {
            "connect_timeout": 10,  # seconds
            "tcp_user_timeout": 30_000,  # milliseconds
            "keepalives_idle": 30,  # seconds
        }
        with self._translated():
            conninfo = psycopg.conninfo.make_conninfo("", **defaults | given)
            self._connection = psycopg.connect(conninfo, autocommit=True)

    def _text(self, statement: str) -> str:
        text = super()._text(statement).replace("?", "%s")
        return _NAMED_PARAMETER.sub(r"%(\1)s", text)

    def try_lease(self, number: int) -> bool:
        return bool(self.run(f"SELECT pg_try_advisory_lock({_LOCK_CLASS}, {number})")[0][0])

    def is_leased(self, number: int) -> bool:
        here = "database = (SELECT oid FROM pg_database WHERE datname = current_database())"
        return bool(self.run(f"SELECT 1 FROM pg_locks WHERE classid = {_LOCK_CLASS} AND objid = {number} AND {here}"))

    def prepare_to_write(self) -> None:
        """So that the server soon frees the lease of a machine that has lost its power."""
        for setting in ("tcp_keepalives_idle = 10", "tcp_keepalives_interval = 5", "tcp_keepalives_count = 3"):
            self.run(f"SET {setting}")


def _is_misread(given: Mapping[str, object]) -> bool:
    """A mark in a password that is not percent-encoded leaves part of it in the host, the name or the port."""
    if "@" in str(given.get("host")) or "@" in str(given.get("dbname")):
        return True
    ports = str(given.get("port", 0))
    return not ports.replace(",", "").isdecimal()


def connect(target: str, *, write: bool = False) -> Sql:
    if target.startswith(("postgresql://", "postgres://")):
        return Postgres(target)
    if "://" in target or "password=" in target:
        raise InputError("give the database as a file's path, or as postgresql://USER@HOST/NAME.")
    return Sqlite(Path(target), write=write)
