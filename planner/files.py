"""Reading users' text files, and writing files so that an interruption loses nothing."""

import codecs
import logging
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from planner.errors import InputError

MAX_FILE_BYTES = 200_000_000

_log = logging.getLogger(__name__)

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Where it differs from Latin-1. Like Windows, we read its five undefined bytes as themselves.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}
_END_OF_FILE_PADDING = "\x00\x1a"


def read_text(path: Path, *, may_guess: bool = True) -> str:
    """A text file's content with "\\n" line ends, whichever way it was saved."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            too_large = size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(-1 if size else MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error
    if too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 10**6} MB", path)
    text = _decode(data, path, may_guess).rstrip(_END_OF_FILE_PADDING)
    if "\x00" in text:
        raise InputError("is not a text file. Save it as an EPANET .inp file or as CSV.", path)
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode(data: bytes, path: Path, may_guess: bool) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", errors="replace").count("\n") + 1
        if encoding or not may_guess:
            raise InputError(f"is not valid {error.encoding.upper()}", path, line) from error
    if b"\x00" not in data.rstrip(b"\x00"):
        _log.warning("%s, line %d: not UTF-8, so the file is read as Windows-1252", path, line)
    return data.decode("latin-1").translate(_WINDOWS_1252)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    for encoding, zeros in (("utf-16-le", data[1:64:2]), ("utf-16-be", data[0:64:2])):
        if len(zeros) < 2 * zeros.count(0) and data[:64].count(0) == zeros.count(0):
            return encoding
    return None


def check_writable(folder: Path) -> None:
    """Refuse before the work a folder that its result could not be saved in."""
    folder = folder.absolute()
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not existing.is_dir():
        raise InputError("is not a folder", existing)
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError("cannot be written to. Choose another folder.", existing) from error


def write_atomically(path: Path, data: bytes, *, mode: int = 0o666, replace: bool = True) -> None:
    with atomic_file(path, mode=mode, replace=replace) as file:
        file.write(data)


@contextmanager
def atomic_file(path: Path, *, mode: int = 0o666, replace: bool = True) -> Iterator[BinaryIO]:
    with (
        atomic_path(path, replace=replace) as unfinished,
        open(unfinished, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file,
    ):
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def atomic_path(path: Path, *, replace: bool = True) -> Iterator[Path]:
    """A name to write and flush a file under. The file then takes its place whole, or not at all.

    Without `replace`, raise FileExistsError rather than overwrite another writer's file.
    """
    unfinished = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        yield unfinished
        if replace:
            unfinished.replace(path)
        else:
            _rename_unless_taken(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _rename_unless_taken(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except FileExistsError:
        raise
    except OSError:  # FAT and some network shares have no hard links
        target.touch(exist_ok=False)
        source.replace(target)
