"""Switching a stand-in board on."""

import os
import sys

import vfs

from hil.guest.stand_ins import chip, radio
from hil.guest.stand_ins.flash import FlashChip
from hil.guest.stand_ins.world import World

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_runtime.board import Board


def host_files() -> "Any":
    """The working folder, by a way that stays open when the flash is mounted over it."""
    return vfs.VfsPosix(os.getcwd())  # type: ignore[attr-defined]  # only the Unix port has it


def fit_modules(world: World) -> None:
    """Make the next imports get a chip that has just been reset."""
    network = radio.Network(world)
    is_esp32 = world.port == "esp32"
    modules: dict[str, Any] = {
        "time": chip.Time(world),
        "machine": (chip.Esp32Machine if is_esp32 else chip.PicoMachine)(world),
        "network": network,
        "socket": radio.Sockets(world, network),
        "select": radio.Select(world),
        "espnow" if is_esp32 else "rp2": radio.EspNow(world, network) if is_esp32 else world,
    }
    sys.modules.update(modules)
    # Modules that are already loaded hold the last chip.
    for name, loaded in sys.modules.items():
        if name.startswith("node_runtime.boards."):
            for stand_in in modules:
                if hasattr(loaded, stand_in):
                    setattr(loaded, stand_in, modules[stand_in])


def mount_flash(world: World, image: "Any", at: str) -> FlashChip:
    flash: Any = FlashChip(world, image)
    if not world.facts["is_formatted"]:
        vfs.VfsLfs2.mkfs(flash)
        world.facts["is_formatted"] = True
    vfs.mount(vfs.VfsLfs2(flash), at)  # type: ignore[abstract]
    return flash  # type: ignore[no-any-return]


def new_board(world: World) -> "Board":
    name = "node_runtime.boards." + world.port.replace("-", "_")
    board: Board = __import__(name, None, None, ["Port"]).Port()
    return board
