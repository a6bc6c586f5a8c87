"""A driver for the checks. It needs no wiring: its burst starts at a time in the settings."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_runtime.board import Board

BURST = 777


def read(board: "Board", settings: "dict[str, Any]") -> int:
    return BURST if 0 < settings["burst_s"] <= board.clock_ms() // 1000 else 0
