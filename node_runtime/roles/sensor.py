"""A sensor samples once in each of its slots, and reports when a reading turns abnormal."""

from node_runtime.codec.bodies import Detection, Heartbeat, encode_detection, encode_heartbeat
from node_runtime.codec.frames import DETECTION, HEARTBEAT
from node_runtime.uplink import deliver

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node


def work(node: "Node") -> None:
    if node.state.get("sampled_slot") != node.slot():
        _sample(node)
    _beat_if_due(node)
    # Saved before the radio, whose current is the likeliest cause of a brown-out.
    node.save_state()
    deliver(node)


def _sample(node: "Node") -> None:
    try:
        reading = node.board.read_sensor()
    except OSError:
        return  # the slot goes unwatched, which ends the quiet run
    state, slot = node.state, node.slot()
    was_in_alarm = state.get("in_alarm", False)
    state["in_alarm"] = node.is_abnormal(reading)
    if not state["in_alarm"]:
        missed = "sampled_slot" not in state or node.table.next_awake(state["sampled_slot"]) != slot
        if missed or was_in_alarm:
            state["quiet_from_s"] = node.time_s()
        state["quiet_until_s"] = node.time_s()
    elif not was_in_alarm:
        detection = Detection(reading=reading, quiet_until_s=state.get("quiet_until_s", 0))
        node.report(DETECTION, encode_detection(detection))
    state["sampled_slot"] = slot


def _beat_if_due(node: "Node") -> None:
    """One heartbeat in each interval, at the first wake that falls in it."""
    if not node.table.heartbeat_s:
        return
    state, interval = node.state, node.time_s() // node.table.heartbeat_s
    if state.get("heartbeat_interval") == interval:
        return
    heartbeat = Heartbeat(
        battery_mv=node.board.battery_mv(),
        clock_error_ms=state.get("clock_error_ms", 0),
        quiet_from_s=state.get("quiet_from_s", 0),
        quiet_until_s=state.get("quiet_until_s", 0),
        records_dropped=node.log.dropped,
    )
    node.report(HEARTBEAT, encode_heartbeat(heartbeat))
    state["heartbeat_interval"] = interval
