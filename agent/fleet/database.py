"""The collector's database: a SQLite file or PostgreSQL, behind the same few calls.

Statements are written once, with `?` for each value.
"""

import contextlib
import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar

from agent.errors import InputError, missing_extra
from agent.storage.database import identities
from agent.storage.lock import is_locked

Row = tuple[Any, ...]
PATIENCE = 30.0  # seconds to wait for another writer
_LOCKS = int.from_bytes(b"FDLC")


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

    def run(self, statement: str, *values: object) -> list[Row]:
        with self._translated():
            cursor = self._connection.execute(self._text(statement), values)
            return list(cursor.fetchall()) if cursor.description else []

    def run_each(self, statement: str, rows: Sequence[Sequence[object]]) -> int:
        """Returns the rows that were changed."""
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

    def try_seat(self, number: int) -> bool:
        """A seat is held until the database is closed, or the process ends."""
        raise NotImplementedError

    def is_taken(self, number: int) -> bool:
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

    def __init__(self, path: Path, write: bool) -> None:
        self.name = str(path)
        self._path = path.resolve()
        self._seat: IO[bytes] | None = None
        if not write and not path.exists():
            raise Unavailable(f"{path}: there is no such database. Give the one of `feederlens collect`.")
        with self._translated():
            uri = f"{self._path.as_uri()}?mode={'rwc' if write else 'ro'}"
            self._connection = sqlite3.connect(uri, PATIENCE, uri=True, isolation_level=None, check_same_thread=False)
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

    def try_seat(self, number: int) -> bool:
        if self._seat is None:
            with contextlib.suppress(BlockingIOError), contextlib.ExitStack() as stack:
                file = stack.enter_context(Path(f"{self._path}.{number}.lock").open("ab"))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._seat = file
                _ = stack.pop_all()
        return self._seat is not None

    def is_taken(self, number: int) -> bool:
        return is_locked(Path(f"{self._path}.{number}.lock"))

    def close(self) -> None:
        super().close()
        if self._seat:
            self._seat.close()


class Postgres(Sql):
    words: ClassVar = {
        "bytes": "BYTEA",
        "moment": "to_timestamp",
        "skip_locked": "FOR UPDATE SKIP LOCKED",
        "alone": f"SELECT pg_advisory_xact_lock({_LOCKS}, 0)",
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
        if (
            given is None
            or "@" in f"{given.get('host')}{given.get('dbname')}"
            or not str(given.get("port", 0)).replace(",", "").isdecimal()
        ):
            raise InputError(
                "the database's URL is not understood. Write it as postgresql://USER@HOST/NAME, "
                "with any marks in a password percent-encoded."
            )
        self.name = f"database {given.get('dbname', '')} at {given.get('host', 'this machine')}"
        defaults = {"connect_timeout": 10, "tcp_user_timeout": 30_000, "keepalives_idle": 30}
        with self._translated():
            self._connection = psycopg.connect(psycopg.conninfo.make_conninfo("", **defaults | given), autocommit=True)

    def _text(self, statement: str) -> str:
        return super()._text(statement).replace("?", "%s")

    def try_seat(self, number: int) -> bool:
        return bool(self.run(f"SELECT pg_try_advisory_lock({_LOCKS}, {number})")[0][0])

    def is_taken(self, number: int) -> bool:
        here = "database = (SELECT oid FROM pg_database WHERE datname = current_database())"
        return bool(self.run(f"SELECT 1 FROM pg_locks WHERE classid = {_LOCKS} AND objid = {number} AND {here}"))

    def prepare_to_write(self) -> None:
        """So that the server soon frees the seat of a machine that has lost its power."""
        for setting in ("tcp_keepalives_idle = 10", "tcp_keepalives_interval = 5", "tcp_keepalives_count = 3"):
            self.run(f"SET {setting}")


def connect(target: str, write: bool = False) -> Sql:
    if target.startswith(("postgresql://", "postgres://")):
        return Postgres(target)
    if "://" in target or "password=" in target:
        raise InputError("give the database as a file's path, or as postgresql://USER@HOST/NAME.")
    return Sqlite(Path(target), write)
