"""The firmware's entry point. A board calls `wake`, then sleeps for as long as it says."""

from node_runtime.codec.table import BEACON, DROPLET, RECEIVER, SENSOR
from node_runtime.node import Node
from node_runtime.roles import beacon, droplet, receiver, sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.board import Board
    from node_runtime.codec.table import SlotTable

_WORK = {SENSOR: sensor.work, BEACON: beacon.work, DROPLET: droplet.work, RECEIVER: receiver.work}
_LISTEN_EVERY_MS = 1000  # a droplet passes a junction in seconds


def wake(board: "Board") -> int:
    """Do the work of the present slot, if any, and return the milliseconds to sleep.

    Nothing is kept in RAM from one call to the next, and waking early does no harm.
    """
    node = Node(board)
    listens = node.table.role == SENSOR | RECEIVER
    role = SENSOR if listens else node.table.role
    if role not in _WORK:
        raise ValueError(f"this firmware has no role {node.table.role}")
    if node.table.is_awake(node.slot()):
        _WORK[role](node)
        node.save_state()
    if listens:
        receiver.work(node)
        node.save_state()
        return _LISTEN_EVERY_MS
    return _sleep_ms(node.table, board.clock_ms())


def _sleep_ms(table: "SlotTable", now_ms: int) -> int:
    """Aim for the middle of the next awake slot, which leaves the most room for clock drift."""
    slot_ms = table.slot_s * 1000
    return table.next_awake(now_ms // slot_ms) * slot_ms + slot_ms // 2 - now_ms
