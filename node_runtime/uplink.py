"""End-to-end delivery: a record leaves flash only on the gateway's signed acknowledgement."""

from node_runtime.codec.fields import CodecError
from node_runtime.codec.frames import decode_ack
from node_runtime.codec.topics import down_topic, up_topic
from node_runtime.mqtt import MqttSession

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node

RETRY_S = 60
_WINDOW = 8  # records in flight at once


def deliver(node: "Node") -> None:
    """Send what waits in the log. Whatever is not acknowledged stays for a later wake."""
    if not node.log.waiting or 0 <= node.time_s() - node.state.get("failed_s", -RETRY_S) < RETRY_S:
        return
    settings = node.settings
    try:
        session = MqttSession(
            node.board, settings["host"], settings["port"], settings["timeout_ms"]
        )
        try:
            _exchange(node, session)
        finally:
            session.close()
    except OSError:
        node.state["failed_s"] = node.time_s()


def _exchange(node: "Node", session: MqttSession) -> None:
    site, device = node.settings["site"], node.table.device
    session.log_in(f"mw{site:08x}{device:08x}")
    session.subscribe(down_topic(site, device))
    # Each record is sent once a session. One that is never acknowledged keeps its window place.
    unsent = list(node.log.waiting)
    while node.log.waiting:
        while unsent and len(node.log.waiting) - len(unsent) < _WINDOW:
            sequence = unsent.pop(0)
            session.publish(up_topic(site, device), node.log.frame(sequence))
        _take_ack(node, session.next_payload())
        unsent = [sequence for sequence in unsent if sequence in node.log.waiting]


def _take_ack(node: "Node", frame: bytes) -> None:
    try:
        ack = decode_ack(frame, node.key)
    except CodecError:
        return
    if ack.life != node.log.life or ack.sequence not in node.log.waiting:
        return
    node.log.erase(ack.sequence)
    # An older record's acknowledgement could have been held back, and its time with it.
    if ack.sequence >= node.first_fresh_sequence:
        node.state["clock_error_ms"] = node.board.clock_ms() - ack.time_ms
        node.board.set_clock_ms(ack.time_ms)
