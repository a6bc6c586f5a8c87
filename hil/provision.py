"""What a board must hold, besides the firmware, to become one device of a plan."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from node_runtime.backoff import BACKOFF_FILE
from node_runtime.node import KEY_FILE, SETTINGS_FILE
from node_runtime.storage import AUTHORITY_FILE, FLASH_VERSION, Storage
from node_runtime.tables import TABLE_FILE


@dataclass(frozen=True)
class Settings:
    host: str
    port: int
    site: int
    threshold: int  # a reading above it is abnormal
    timeout_ms: int = 5000  # for one whole session with the broker


def device_files(
    table: bytes, key: bytes, settings: Mapping[str, object], authority: bytes | None = None
) -> dict[str, bytes]:
    fields = json.dumps({**settings, "version": FLASH_VERSION}, ensure_ascii=False).encode()
    files = {TABLE_FILE: table, KEY_FILE: key, SETTINGS_FILE: fields}
    return files | ({AUTHORITY_FILE: authority} if authority else {})


def provision(storage: Storage, table: bytes, key: bytes, settings: Mapping[str, object]) -> None:
    """Records that wait on the board are left as they are."""
    for name, data in device_files(table, key, settings).items():
        storage.write(name, data)
    storage.write_fields(BACKOFF_FILE, {})
