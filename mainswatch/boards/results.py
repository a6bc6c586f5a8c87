"""What the commands for boards return. The fields are the keys of their JSON."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.checks.runner import CheckResult


@dataclass(frozen=True, kw_only=True)
class ExportResult:
    out: Path
    revision: int
    devices: dict[str, int]  # by role
    sheet: Path
    geojson: Path


@dataclass(frozen=True, kw_only=True)
class FlashedBoard:
    device: int
    role: str
    node: str
    board: str
    unique_id: str
    port: str
    records_kept: int  # that it has not sent yet
    replaces: str | None  # the unique id of the board that was this device


@dataclass(frozen=True, kw_only=True)
class FlashResult:
    flashed: tuple[FlashedBoard, ...]
    remaining: tuple[int, ...]  # the devices with no board at this revision


@dataclass(frozen=True, kw_only=True)
class CollectResult:
    device: int
    records: int  # that were committed to the store and erased from the board
    new: int  # those that the store did not have
    damaged: int
    dropped: int  # from a full log, in the device's life
    store: Path


@dataclass(frozen=True, kw_only=True)
class HilResult:
    board: str
    virtual: bool
    passed: tuple[str, ...]
    failed: tuple[str, ...]
    skipped: tuple[str, ...]
    checks: "tuple[CheckResult, ...]"
