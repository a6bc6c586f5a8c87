"""Verify a frame, commit it, and only then acknowledge it."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from gateway.store import Store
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

_BODY_DECODERS: dict[int, Callable[[bytes], object]] = {
    DETECTION: decode_detection,
    HEARTBEAT: decode_heartbeat,
    SYNOPSIS: decode_synopsis,
}


@dataclass(frozen=True)
class Reply:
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
        self.duplicates = 0
        self.rejected: Counter[str] = Counter()
        self._store = store
        self._site_key = site_key
        self._clock_ms = clock_ms
        self._table_for = table_for

    def take(self, frame: bytes) -> Reply | None:
        """Return the acknowledgement, or None for a frame that is refused.

        A duplicate is acknowledged again, as the first answer may have been lost. If the commit
        fails its error is raised, and the device keeps the record.
        """
        record = self._verified(frame)
        if record is None:
            return None
        frames = [frame]
        # The receiver did its part even if what it was handed is bad, and must not retry for ever.
        if record.kind == RELAY and self._verified(record.body):
            frames.append(record.body)
        self.duplicates += len(frames) - self._store.commit(frames, self._clock_ms() // 1000)
        ack = Ack(
            device=record.device,
            life=record.life,
            sequence=record.sequence,
            time_ms=self._clock_ms(),
            table=self._table_for(record),
        )
        return Reply(record.device, encode_ack(ack, self._site_key.device_key(record.device)))

    def _verified(self, frame: bytes) -> Record | None:
        try:
            record = parse_record(frame)
            verify(self._site_key.device_key(record.device), frame)
            if record.kind in _BODY_DECODERS:
                _BODY_DECODERS[record.kind](record.body)
        except CodecError as error:
            self.rejected[error.cause] += 1
            return None
        return record
