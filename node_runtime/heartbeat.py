"""A device's sign of life, and its health."""

from node_runtime.codec.bodies import Heartbeat, encode_heartbeat
from node_runtime.codec.frames import HEARTBEAT
from node_runtime.crashes import Crashes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node


def beat_if_due(node: "Node") -> None:
    """One in each interval, at the first wake that falls in it."""
    if node.table.heartbeat_s:
        interval = node.time_s() // node.table.heartbeat_s
        if node.state.get("heartbeat_interval") != interval:
            beat(node)
            node.state["heartbeat_interval"] = interval


def beat(node: "Node", flags: int = 0) -> None:
    state = node.state
    heartbeat = Heartbeat(
        battery_mv=node.board.battery_mv(node.settings),
        clock_error_ms=node.clock.error_ms,
        quiet_from_s=state.get("quiet_from_s", 0),
        quiet_until_s=state.get("quiet_until_s", 0),
        records_dropped=node.log.dropped,
        slots_watched=state.get("slots_watched", 0),
        drift_ppm=node.clock.drift_ppm,
        crashes=Crashes(node.board.storage).total,
        tables_refused=state.get("tables_refused", 0),
        next_revision=node.tables.next.revision if node.tables.next else 0,
    )
    node.report(HEARTBEAT, encode_heartbeat(heartbeat), flags)
