"""Fixed-width fields that fail the same way on MicroPython and CPython."""

import struct


class CodecError(ValueError):
    """Bytes that are not a valid message, or values that do not fit in one."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def pack(layout: str, *values: int) -> bytes:
    """Pack integers, refusing any that does not fit. MicroPython alone would truncate it."""
    try:
        packed = struct.pack(layout, *values)
    except Exception:  # struct.error on CPython, a name that MicroPython lacks
        packed = b""
    if not packed or struct.unpack(layout, packed) != values:
        raise CodecError("malformed", f"{values} does not fit the layout {layout}")
    return packed


def unpack(layout: str, data: bytes) -> "tuple[int, ...]":
    """Unpack integers from exactly as many bytes as the layout takes."""
    size = struct.calcsize(layout)
    if len(data) != size:
        raise CodecError("malformed", f"expected {size} bytes, found {len(data)}")
    return struct.unpack(layout, data)
