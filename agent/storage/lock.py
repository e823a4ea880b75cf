"""The file beside the database that keeps a second gateway out and holds the sequence numbers and their stream.

It is rewritten in place, which works on a full disk, and it outlives a database that is set aside.
"""

import contextlib
import errno
import fcntl
import json
import os
import time
from pathlib import Path

from agent.errors import InputError

_SIZE = 256  # bytes; within one sector, so a power cut leaves the old content or the new
_LOCK_TRIES = 5  # `status` holds the lock for a moment
_BETWEEN_TRIES = 0.05  # seconds


def _lock_path(database: Path) -> Path:
    return Path(f"{database.resolve()}.lock")


def gateway_running(database: Path) -> bool:
    return is_locked(_lock_path(database))


def is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class Lock:
    def __init__(self, database: Path) -> None:
        self._path = _lock_path(database)
        try:
            self._file = self._open(self._path)
        except OSError as error:
            raise InputError(
                f"{self._path}: {error.strerror}. The database's folder must exist and be writable by this user."
            ) from None
        for _ in range(_LOCK_TRIES):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            time.sleep(_BETWEEN_TRIES)
        self.close()
        raise InputError(f"{database}: another gateway is using this database. Stop it, or give this site its own.")

    @staticmethod
    def _open(path: Path) -> int:
        try:
            return os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        except OSError as error:
            if error.errno != errno.EROFS:
                raise
            return os.open(path, os.O_RDONLY)  # a failing SD card is mounted read-only

    def counters(self) -> dict[str, int]:
        try:
            saved = json.loads(os.pread(self._file, _SIZE, 0))
            return {name: int(value) for name, value in saved.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            return {}

    def save(self, counters: dict[str, int]) -> bool:
        """False if the disk will not have them."""
        with contextlib.suppress(OSError):
            if not os.fstat(self._file).st_nlink:  # someone has deleted it
                self._make_again()
            os.pwrite(self._file, json.dumps(counters).encode().ljust(_SIZE), 0)
            os.fsync(self._file)
            return True
        return False

    def _make_again(self) -> None:
        deleted = self._file
        self._file = self._open(self._path)
        os.close(deleted)
        fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def close(self) -> None:
        os.close(self._file)
