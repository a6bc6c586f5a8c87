"""What a board is, and whether the firmware can run on it."""

from dataclasses import dataclass

from hil.flashing.link import Link
from planner.errors import InputError

# From here on, the Pico's watchdog cannot lock the chip up in a light sleep.
OLDEST_MICROPYTHON = (1, 26)

_PRELUDE = """\
import binascii, machine, os, sys
def has(name):
    try:
        return bool(__import__(name))
    except ImportError:
        return False
"""
_FACTS = """(
    tuple(sys.implementation.version[:3]),
    getattr(sys.implementation, "_mpy", 0) & 0xFF, binascii.hexlify(machine.unique_id()).decode(),
    has("espnow") and hasattr(machine, "DEEPSLEEP_RESET") and sys.platform != "esp8266",
    has("rp2") and has("network") and "RP2350" not in getattr(sys.implementation, "_machine", ""),
    sys.platform,
)"""


@dataclass(frozen=True)
class Identity:
    board: str  # as the firmware knows it, or else the port's name for itself
    unique_id: str
    micropython: tuple[int, ...]
    bytecode: int

    @property
    def version(self) -> str:
        return ".".join(map(str, self.micropython))

    def check_runs(self, board: str, bytecode: int | None, port: str) -> None:
        if self.board != board:
            raise InputError(
                f"the board is {self.board!r}, and the firmware is for {board!r}. Use such a "
                "board, or export for this one.",
                port,
            )
        if self.micropython < OLDEST_MICROPYTHON:
            cause = f"the board has MicroPython {self.version}. Install 1.26 or later on it."
            raise InputError(cause, port)
        if bytecode not in (None, self.bytecode):
            raise InputError(
                f"its MicroPython {self.version} runs bytecode version {self.bytecode}, and the "
                f"firmware is compiled to version {bytecode}. Install the mpy-cross of that "
                "MicroPython and export again.",
                port,
            )


def identify(link: Link) -> Identity:
    if link.value("sys.implementation.name", "import sys") != "micropython":
        raise InputError("the board runs another Python. Install MicroPython on it.", link.port)
    version, bytecode, unique_id, is_esp32, is_pico_w, platform = link.value(_FACTS, _PRELUDE)
    board = "esp32" if is_esp32 else "pico-w" if is_pico_w else str(platform)
    return Identity(board, str(unique_id), version, bytecode)
