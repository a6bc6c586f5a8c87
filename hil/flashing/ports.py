"""Finding and opening a serial port, with a remedy for each way that it fails."""

import errno
from contextlib import suppress

import serial
from serial.tools.list_ports import comports

from planner.errors import InputError

# Raspberry Pi, Espressif, MicroPython, and the usual bridges: Silicon Labs, WCH, FTDI.
_VENDORS = (0x2E8A, 0x303A, 0xF055, 0x10C4, 0x1A86, 0x0403)


def likely_ports() -> list[str]:
    return sorted(port.device for port in comports() if port.vid in _VENDORS)


def find_port() -> str:
    ports = likely_ports()
    if not ports:
        raise InputError(
            "no board was found. Plug one in with a cable that carries data, or name its --port."
        )
    if len(ports) > 1:
        raise InputError(f"there are boards on {', '.join(ports)}. Choose one with --port.")
    return ports[0]


def open_port(port: str) -> serial.Serial:
    try:
        return serial.Serial(port, 115_200, timeout=0.1, write_timeout=2, exclusive=True)
    except (OSError, ValueError) as error:
        raise _explained(error, port) from error


def reset_by_wire(line: serial.Serial) -> None:
    """An ESP32 development board wires RTS to its reset pin. No other board minds."""
    with suppress(OSError):  # a port that has no such lines
        line.dtr, line.rts = False, True
        line.read(4096)
        line.rts = False
        line.read(4096)
        line.dtr = line.rts = True


def _explained(error: Exception, port: str) -> InputError:
    code, text = getattr(error, "errno", None), str(error)
    # On Windows pyserial gives only the text, and a port that is in use is "denied".
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return InputError(
            "is in use. Close the other program, such as Thonny, mpremote or a terminal.", port
        )
    if code in (errno.EACCES, errno.EPERM):
        return InputError(
            "you may not open it. Join its group, with `sudo usermod -aG dialout $USER` on Debian, "
            "and log in again.",
            port,
        )
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in text:
        others = f"There are boards on {', '.join(found)}." if (found := likely_ports()) else ""
        remedy = others or "Plug the board in with a cable that carries data."
        return InputError(f"there is no such port. {remedy}", port)
    return InputError(f"is not a serial port that can be opened: {text}", port)
