"""Putting a bundle on a board. It can be cut short at any byte, and run again."""

import hashlib
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath

from hil.errors import BoardError
from hil.flashing.firmware import MAIN, bytecode_version, module_of
from hil.flashing.identity import identify
from hil.flashing.link import BoardStorage, Link
from node_runtime.backoff import BACKOFF_FILE
from node_runtime.clock import CLOCK_FILE
from node_runtime.crashes import CRASH_FILE
from node_runtime.log import HEAD_FILE, RecordLog
from node_runtime.node import KEY_FILE, STATE_FILE
from node_runtime.storage import DEVICE_FOLDER
from node_runtime.tables import NEXT_TABLE_FILE
from planner.errors import InputError

_PACKAGE = "node_runtime"
_HASHES = """\
import binascii, hashlib, os
def hashes(path, found):
    if os.stat(path)[0] & 0x4000:
        for name in os.listdir(path):
            if not name.endswith(".rec"):
                hashes(path + "/" + name, found)
    else:
        with open(path, "rb") as file:
            found[path[1:]] = binascii.hexlify(hashlib.sha256(file.read()).digest()).decode()
    return found
found = {}
for name in os.listdir("/"):
    if name in %r:
        hashes("/" + name, found)
"""


@dataclass(frozen=True)
class Image:
    """All that makes a board one device."""

    board: str
    firmware: Mapping[str, bytes]  # by path on the board
    device_files: Mapping[str, bytes]  # by name in the device's folder

    @property
    def files(self) -> dict[str, bytes]:
        own = {f"{DEVICE_FOLDER[1:]}/{name}": data for name, data in self.device_files.items()}
        return {**self.firmware, **own}


@dataclass(frozen=True)
class Installed:
    files_written: int
    records_kept: int


def install(
    link: Link,
    image: Image,
    now_ms: Callable[[], int],
    progress: Callable[[float], None] = lambda done: None,
) -> Installed:
    """The board is left at its prompt. `main.py` goes first and comes last, so firmware that is
    only half there never runs."""
    identity, storage = identify(link), BoardStorage(link)
    identity.check_runs(image.board, bytecode_version(image.firmware), link.port)
    is_same_device = storage.read_if_there(KEY_FILE) == image.device_files[KEY_FILE]
    if not is_same_device:
        _check_nothing_waits(storage, link.port)
    held, wanted = _hashes(link), image.files
    if MAIN in held:
        link.run(f"os.remove('/{MAIN}')")
    # Source would be imported in place of bytecode, so nothing else may stay in the package.
    for path in held.keys() - wanted.keys():
        if path.startswith(_PACKAGE + "/"):
            link.run(f"os.remove({'/' + path!r})")
    outdated = {NEXT_TABLE_FILE, BACKOFF_FILE, CRASH_FILE}
    outdated |= set() if is_same_device else {STATE_FILE, HEAD_FILE}
    for name in outdated.intersection(storage.names()):
        storage.remove(name)
    if HEAD_FILE not in storage.names():
        # A board's own random numbers are weak until its radio has been on.
        storage.write_fields(HEAD_FILE, {"life": secrets.randbits(32)})

    changed = [
        path for path in wanted if path != MAIN and held.get(path) != sha256_of(wanted[path])
    ]
    _make_folders(link, changed)
    for done, path in enumerate(changed):
        if PurePosixPath(path).parent.name == DEVICE_FOLDER[1:]:
            storage.write(PurePosixPath(path).name, wanted[path])
        else:
            link.write("/" + path, wanted[path])
        progress(done / len(changed))
    _verify(link, {path: data for path, data in wanted.items() if path != MAIN})
    # The time for TLS to go by, should the clock be lost. The drift is the chip's own, and stays.
    drift = {k: v for k, v in storage.read_fields(CLOCK_FILE).items() if k == "drift_ppm"}
    storage.write_fields(CLOCK_FILE, drift | {"synced_ms": now_ms()})
    link.write("/" + MAIN, wanted[MAIN])
    _verify(link, wanted)
    return Installed(len(changed) + 1, len(RecordLog(storage).waiting))


def set_clock_and_start(link: Link, board: str, now_ms: Callable[[], int]) -> None:
    link.run("import gc\ngc.collect()")  # or what is loaded next ends up strewn over the heap
    link.run(f"from node_runtime.boards.{module_of(board)} import Port\nboard = Port()")
    link.run(f"board.set_clock_ms({now_ms()})")
    if abs(error_ms := link.value("board.clock_ms()") - now_ms()) > 2000:
        raise BoardError(f"the clock of the board on {link.port} is {error_ms:,} ms off once set")
    link.run_and_leave("board.restart()")


def differences(link: Link, files: Mapping[str, bytes]) -> list[str]:
    """The files that the board does not hold as they are, by their SHA-256."""
    held = _hashes(link)
    return [path for path, data in files.items() if held.get(path) != sha256_of(data)]


def _verify(link: Link, files: Mapping[str, bytes]) -> None:
    if wrong := differences(link, files):
        raise BoardError(
            f"{wrong[0]} on the board on {link.port} is not what was sent. Flash it again, and if "
            "that fails too, use another cable or board."
        )


def _check_nothing_waits(storage: BoardStorage, port: str) -> None:
    """Under another key, such records could never be acknowledged."""
    has_marks = len(storage.read_fields(STATE_FILE).get("marks", ())) > 1
    if has_marks or any(name.endswith(".rec") for name in storage.names()):
        raise InputError(
            "the board holds another device's unsent records. Save them first, with "
            "`mainswatch collect` and that device's plan.",
            port,
        )


def _make_folders(link: Link, paths: list[str]) -> None:
    folders = sorted({f"/{each}" for path in paths for each in PurePosixPath(path).parents[:-1]})
    link.run(f"for each in {folders!r}:\n try: os.stat(each)\n except OSError: os.mkdir(each)")


def _hashes(link: Link) -> dict[str, str]:
    return dict(link.value("found", _HASHES % ((MAIN, _PACKAGE, DEVICE_FOLDER[1:]),), 30))


def sha256_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
