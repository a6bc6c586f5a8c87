"""What the operator's commands return. The fields are the keys of their JSON."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Revocation:
    device: int
    revoked: bool


@dataclass(frozen=True, kw_only=True)
class StoreCopy:
    """A backup or an export."""

    files: tuple[Path, ...]
    records: int
