"""One gateway to a store."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from planner.plan import InputError


@contextmanager
def try_lock(store: Path, wait_s: float = 0) -> Iterator[bool]:
    """Yields whether it was free. SQLite's lock works on every system, and dies with its holder."""
    path = store.resolve().with_name(f"{store.resolve().name}.lock")
    try:
        lock = sqlite3.connect(path, wait_s, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise InputError(f"cannot be made: {error}", path) from error
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
            is_free = True
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise InputError(f"cannot be locked: {error}", path) from error
            is_free = False
        yield is_free
