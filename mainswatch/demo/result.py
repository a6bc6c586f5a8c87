"""What the demo returns."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class DemoResult:
    """Its fields are the keys of `mainswatch demo --json`. Ids are the model's own."""

    event: str  # the pipe that burst
    zone: tuple[str, ...]  # the suspects after the sensors alone
    suspects: tuple[str, ...]  # the suspects after the droplets
    interpreter: str  # what ran the firmware: "micropython" or "cpython"
    records_made: int  # by the boards' own counters
    records_stored: int  # rows in the gateway's store
    stored_once: bool  # the two are the same records, and not only as many
    map: Path
    faults: dict[str, int] | None = None  # how many there were of each kind, if any were asked for

    @property
    def succeeded(self) -> bool:
        return self.event in self.suspects and self.stored_once
