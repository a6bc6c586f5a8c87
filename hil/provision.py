"""What a board must hold, besides the firmware, to become one device of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass

from node_runtime.backoff import BACKOFF_FILE
from node_runtime.node import KEY_FILE, SETTINGS_FILE
from node_runtime.storage import Storage
from node_runtime.tables import TABLE_FILE


@dataclass(frozen=True)
class Settings:
    host: str
    port: int
    site: int
    threshold: int  # a reading above it is abnormal
    timeout_ms: int = 5000  # for one whole session with the broker


def provision(
    storage: Storage, table: bytes, device_key: bytes, settings: Mapping[str, object]
) -> None:
    """Records that wait on the board are left as they are."""
    storage.write(KEY_FILE, device_key)
    storage.write(TABLE_FILE, table)
    storage.write_fields(SETTINGS_FILE, dict(settings))
    storage.write_fields(BACKOFF_FILE, {})
