"""The virtual time in a file, for a gateway in another process."""

from pathlib import Path


def write_clock_ms(file: Path, now_ms: int) -> None:
    unfinished = file.with_suffix(".new")
    unfinished.write_text(str(now_ms))
    unfinished.replace(file)


def read_clock_ms(file: Path) -> int:
    return int(file.read_text())
