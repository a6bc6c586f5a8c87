"""Verify a frame, commit it, and only then acknowledge it."""

import time
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from gateway.store import Refusal, Store
from node_runtime.codec.bodies import decode_detection, decode_heartbeat, decode_synopsis
from node_runtime.codec.fields import CodecError
from node_runtime.codec.frames import (
    DETECTION,
    HEARTBEAT,
    RELAY,
    SYNOPSIS,
    Ack,
    Record,
    encode_ack,
    parse_record,
)
from node_runtime.codec.signing import verify
from planner.plan import SiteKey

CAUSES = ("forged", "truncated", "oversized", "unknown", "malformed", "revoked")

_KEYS_REMEMBERED = 32_768
_BODY_DECODERS: dict[int, Callable[[bytes], object]] = {
    DETECTION: decode_detection,
    HEARTBEAT: decode_heartbeat,
    SYNOPSIS: decode_synopsis,
}


class Reply(NamedTuple):
    device: int
    frame: bytes


def wall_clock_ms() -> int:
    return time.time_ns() // 1_000_000


class Intake:
    """It needs the site key and not the plan, so a record from a newer plan is kept too."""

    def __init__(
        self,
        store: Store,
        site_key: SiteKey,
        clock_ms: Callable[[], int] = wall_clock_ms,
        table_for: Callable[[Record], bytes] = lambda record: b"",
    ) -> None:
        self.site = site_key.site
        self.store = store
        self._key_of = lru_cache(_KEYS_REMEMBERED)(site_key.device_key)
        self._clock_ms = clock_ms
        self._table_for = table_for

    def take(self, frames: Iterable[bytes]) -> list[Reply]:
        """Commit frames together, and return an acknowledgement for each that was not refused.

        A duplicate is acknowledged again, as the first answer may have been lost. If the commit
        fails its error is raised, and the devices keep their records.
        """
        revoked, kept = self.store.revoked(), []
        refusals: list[Refusal] = []

        def admit(frame: bytes) -> Record | None:
            try:
                record = self._verified(frame, revoked)
            except CodecError as error:
                refusals.append(Refusal(error.cause, frame))
                return None
            kept.append((frame, record))
            # A receiver did its part even if what it was handed is bad, so it must not try again.
            if record.kind == RELAY:
                admit(record.body)
            return record

        records = [record for frame in frames if (record := admit(frame))]
        self.store.commit_parsed(kept, self._clock_ms() // 1000, refusals)
        now_ms = self._clock_ms()
        return [self._reply(record, now_ms) for record in records]

    def _verified(self, frame: bytes, revoked: frozenset[int]) -> Record:
        record = parse_record(frame)
        verify(self._key_of(record.device), frame)
        if record.device in revoked:
            raise CodecError("revoked", "the device is revoked")
        if record.kind in _BODY_DECODERS:
            _BODY_DECODERS[record.kind](record.body)
        return record

    def _reply(self, record: Record, now_ms: int) -> Reply:
        ack = Ack(
            device=record.device,
            life=record.life,
            sequence=record.sequence,
            time_ms=now_ms,
            table=self._table_for(record),
        )
        return Reply(record.device, encode_ack(ack, self._key_of(record.device)))
