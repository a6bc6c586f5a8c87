"""A flash chip in a file, for littlefs."""

from hil.guest.stand_ins.world import POWER_ON, Reset, World

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BLOCK_BYTES = 4096
_COUNT, _SIZE, _ERASE = 4, 5, 6
_ERASED = b"\xff" * BLOCK_BYTES


class FlashChip:
    """It lasts until the next reset. The power fails half way through write number `cut_at`."""

    def __init__(self, world: World, image: "Any") -> None:
        self._world, self._image = world, image
        self.has_power = True

    def readblocks(self, block: int, buffer: bytearray, offset: int = 0) -> None:
        self._image.seek(block * BLOCK_BYTES + offset)
        self._image.readinto(buffer)

    def writeblocks(self, block: int, data: bytes, offset: int = 0) -> None:
        if not self.has_power:
            raise Reset
        facts = self._world.facts
        facts["writes"] += 1
        self.has_power = facts["writes"] != facts["cut_at"]
        self._image.seek(block * BLOCK_BYTES + offset)
        self._image.write(data if self.has_power else data[: len(data) // 2])
        if not self.has_power:
            self._world.reset(POWER_ON)

    def ioctl(self, request: int, block: int) -> int:
        if request == _ERASE:
            self.writeblocks(block, _ERASED)
        return {_COUNT: int(self._world.facts["blocks"]), _SIZE: BLOCK_BYTES}.get(request, 0)
