"""Files on flash, each replaced whole or not at all."""

import errno
import json
import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FLASH_VERSION = 1
_UNFINISHED = "unfinished"


class Storage:
    """One flat folder."""

    def __init__(self, folder: str) -> None:
        self._prefix = folder + "/"

    def names(self) -> "list[str]":
        return list(os.listdir(self._prefix))

    def read(self, name: str) -> bytes:
        with open(self._prefix + name, "rb") as file:
            data: bytes = file.read()
        return data

    def write(self, name: str, data: bytes) -> None:
        # A power cut can leave a new littlefs file empty, but a rename is all or nothing.
        with open(self._prefix + _UNFINISHED, "wb") as file:
            file.write(data)
        # MicroPython has no `replace`; its `rename` overwrites.
        getattr(os, "replace", os.rename)(self._prefix + _UNFINISHED, self._prefix + name)

    def remove(self, name: str) -> None:
        os.remove(self._prefix + name)

    def read_fields(self, name: str) -> "dict[str, Any]":
        """The named values in a JSON file, or none if it has never been written."""
        try:
            fields: dict[str, Any] = json.loads(self.read(name))
        except OSError as error:
            if error.args[0] != errno.ENOENT:
                raise
            return {}
        version = fields.pop("version", None)
        if version != FLASH_VERSION:
            raise ValueError(f"{name}: flash format version {version} is not supported")
        return fields

    def write_fields(self, name: str, fields: "dict[str, Any]") -> None:
        self.write(name, json.dumps(dict(fields, version=FLASH_VERSION)).encode())
