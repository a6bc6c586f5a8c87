"""The two tables that spare every reader a pass over all the records.

`latest` has each device's newest record of each kind, and its newest word of a normal reading.
`sightings` has every report of an event. Both are written in the commit of their records.
"""

import sqlite3
from collections.abc import Iterable

from node_runtime.codec.bodies import (
    EVENT_MARK,
    decode_detection,
    decode_heartbeat,
    decode_synopsis,
)
from node_runtime.codec.frames import CLOCK_UNSET, DETECTION, HEARTBEAT, SYNOPSIS, Record

QUIET = 0  # an aspect, beside the kinds of record

_KEEP_LATEST = """
INSERT INTO latest (aspect, device, time_s, record) VALUES (?, ?, ?, ?)
ON CONFLICT DO UPDATE SET time_s = excluded.time_s, record = excluded.record
WHERE excluded.time_s >= time_s
"""


def digest(database: sqlite3.Connection, new: Iterable[tuple[int, Record, int]]) -> None:
    """Each new record comes with its id, and the time that it was received."""
    latest, sightings = [], []
    for id_, record, received_s in new:
        has_clock = not record.flags & CLOCK_UNSET
        made_s = min(record.time_s, received_s) if has_clock else received_s
        latest.append((record.kind, record.device, made_s, id_))
        if quiet_s := quiet_until_s(record):
            latest.append((QUIET, record.device, min(quiet_s, received_s) * has_clock, id_))
        if record.kind != HEARTBEAT:
            sightings += [(id_, mark) for mark in event_marks(record)]
    database.executemany(_KEEP_LATEST, latest)
    database.executemany("INSERT INTO sightings (record, mark) VALUES (?, ?)", sightings)


def quiet_until_s(record: Record) -> int:
    """When its sensor last read normal, or 0 if the record does not say."""
    if record.kind == HEARTBEAT:
        return decode_heartbeat(record.body).quiet_until_s
    return decode_detection(record.body).quiet_until_s if record.kind == DETECTION else 0


def event_marks(record: Record) -> list[int]:
    """Where in a record it tells of an event. A detection does so once, at 0."""
    if record.kind == SYNOPSIS:
        return [at for at, mark in enumerate(decode_synopsis(record.body)) if mark[0] == EVENT_MARK]
    return [0] if record.kind == DETECTION else []
