"""The SQLite store. Each record is kept once, as the signed frame that it came in."""

import sqlite3
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from node_runtime.codec.frames import Record, parse_record
from node_runtime.codec.signing import SIGNATURE_BYTES
from planner.plan import InputError

SCHEMA_VERSION = 1
_FILE_NAME = "gateway.db"
_APPLICATION_ID = int.from_bytes(b"MNSW")

# The signature is part of a record's identity: should a board restored from an old image use a
# number twice, both reports are kept.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS records (
    id          INTEGER PRIMARY KEY,
    device      INTEGER NOT NULL,
    life        INTEGER NOT NULL,
    sequence    INTEGER NOT NULL,
    signature   BLOB    NOT NULL,
    kind        INTEGER NOT NULL,
    revision    INTEGER NOT NULL,
    time_s      INTEGER NOT NULL,
    received_s  INTEGER NOT NULL,
    frame       BLOB    NOT NULL,
    UNIQUE (device, life, sequence, signature)
);
CREATE INDEX IF NOT EXISTS records_by_kind ON records (kind);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_INSERT = """
INSERT INTO records (device, life, sequence, signature, kind, revision, time_s, received_s, frame)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING
"""


@dataclass(frozen=True)
class StoredRecord:
    record: Record
    received_s: int  # by the gateway's clock, when its first copy came


def store_path(plan_folder: Path) -> Path:
    """In the plan's folder, unless there is one only beside it, as the demo leaves it."""
    inside, beside = plan_folder / _FILE_NAME, plan_folder.absolute().parent / _FILE_NAME
    return beside if beside.is_file() and not inside.is_file() else inside


class Store:
    """Safe to share between threads."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        try:
            self._database = sqlite3.connect(path, check_same_thread=False)
            try:
                self._prepare(path)
            except BaseException:
                self._database.close()
                raise
        except sqlite3.Error as error:
            raise InputError(f"cannot be opened as a gateway store: {error}", path) from error

    def commit(self, frames: Iterable[bytes], received_s: int) -> int:
        """Make verified frames durable, all or none. Returns how many were new."""
        rows = [_row(frame, received_s) for frame in frames]
        with self._lock, self._database:
            return self._database.executemany(_INSERT, rows).rowcount

    def records(self, kind: int | None = None) -> list[StoredRecord]:
        """The records of one kind, or all, in the order that they came."""
        where, values = ("", ()) if kind is None else ("WHERE kind = ?", (kind,))
        query = f"SELECT frame, received_s FROM records {where} ORDER BY id"
        with self._lock:
            rows = self._database.execute(query, values).fetchall()
        return [StoredRecord(parse_record(frame), received_s) for frame, received_s in rows]

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _prepare(self, path: Path) -> None:
        is_new = not self._value("SELECT count(*) FROM sqlite_master")
        if not is_new and self._value("PRAGMA application_id") != _APPLICATION_ID:
            raise InputError("is a database of some other program", path)
        if not is_new and (version := self._value("PRAGMA user_version")) != SCHEMA_VERSION:
            raise InputError(
                f"has schema version {version}, and this release reads version {SCHEMA_VERSION}. "
                "Upgrade Mainswatch.",
                path,
            )
        self._database.execute("PRAGMA journal_mode = WAL")
        # A device erases what we acknowledge, so a commit must survive a power cut.
        self._database.execute("PRAGMA synchronous = FULL")
        if is_new:
            self._database.executescript(_SCHEMA)

    def _value(self, query: str) -> int:
        return int(self._database.execute(query).fetchone()[0])


def _row(frame: bytes, received_s: int) -> tuple[int | bytes, ...]:
    record = parse_record(frame)
    identity = (record.device, record.life, record.sequence, frame[-SIGNATURE_BYTES:])
    return (*identity, record.kind, record.revision, record.time_s, received_s, frame)
