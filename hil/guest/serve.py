"""Wake boards on request: one line of JSON in, one out. It ends when its input does."""

import binascii
import json
import sys

from hil.guest.virtual_board import FailingStorage, PowerCut, VirtualBoard
from node_runtime.firmware import wake


def serve() -> None:
    version = ".".join(str(part) for part in sys.implementation.version[:3])
    if "preview" in sys.implementation.version:
        version += "-preview"
    _answer({"name": sys.implementation.name, "version": version})
    while line := sys.stdin.readline():
        request = json.loads(line)
        heard = [(_from_hex(peer), _from_hex(packet)) for peer, packet in request["heard"]]
        board = VirtualBoard(request["flash"], request["clock_ms"], request["reading"], heard)
        if request["cut"] is not None:
            board.storage = FailingStorage(request["flash"], request["cut"])
        try:
            sleep_ms = wake(board)
        except PowerCut:
            sleep_ms = -1
        transmitted = [[_to_hex(peer), _to_hex(packet)] for peer, packet in board.transmitted]
        _answer({"sleep_ms": sleep_ms, "clock_ms": board.clock_ms(), "transmitted": transmitted})


def _answer(answer: object) -> None:
    print(json.dumps(answer))


def _from_hex(text: str) -> bytes:
    return binascii.unhexlify(text.encode())


def _to_hex(data: bytes) -> str:
    return binascii.hexlify(data).decode()
