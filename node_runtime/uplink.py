"""Delivery: a record leaves the log only when the gateway has signed for it."""

from node_runtime.backoff import Backoff
from node_runtime.codec.fields import CodecError
from node_runtime.codec.frames import decode_ack
from node_runtime.codec.signing import verify
from node_runtime.codec.topics import down_topic, up_topic
from node_runtime.mqtt import MqttSession

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node

_WINDOW = 8  # records on their way at once
_HUNG_SESSION_MS = 30_000


def deliver(node: "Node", is_urgent: bool = False) -> None:
    """Send what waits in the log. Whatever is not acknowledged stays for a later wake."""
    if not node.log.waiting:
        return
    backoff, board = Backoff(node), node.board
    if not backoff.allows(is_urgent):
        return
    # The radio is the likeliest cause of a brown-out or a hang, and that must count as a failure.
    node.save_state()
    backoff.fail(_HUNG_SESSION_MS)
    began_ms, waiting = board.uptime_ms(), len(node.log.waiting)
    try:
        session = MqttSession(board, board.connect(node.settings), node.settings["timeout_ms"])
        try:
            _exchange(node, session)
        finally:
            session.close()
        backoff.succeed()
    except OSError as error:
        print("mainswatch could not deliver:", repr(error))
        backoff.fail(board.uptime_ms() - began_ms, len(node.log.waiting) < waiting)
    finally:
        board.hang_up()


def _exchange(node: "Node", session: MqttSession) -> None:
    settings, device = node.settings, node.table.device
    site = settings["site"]
    session.log_in(f"mw{site:08x}{device:08x}", settings.get("username"), settings.get("password"))
    session.subscribe(down_topic(site, device))
    # Each record is sent once a session. One that is never acknowledged keeps its window place.
    waiting, last_sent, has_synced = node.log.waiting, -1, False
    while waiting:
        # Not by a copy of the list, for which a full log leaves no room.
        unsent = [sequence for sequence in waiting[:_WINDOW] if sequence > last_sent]
        if not unsent:
            has_synced = _take_ack(node, session.next_payload(), has_synced)
        elif frame := _intact_frame(node, last_sent := unsent[0]):
            session.publish(up_topic(site, device), frame)


def _intact_frame(node: "Node", sequence: int) -> "bytes | None":
    """A record that the flash has damaged would be refused for ever, so it is counted as lost."""
    frame = node.log.frame(sequence)
    try:
        verify(node.key, frame)
    except CodecError:
        node.log.drop(sequence)
        return None
    return frame


def _take_ack(node: "Node", frame: bytes, has_synced: bool) -> bool:
    """Returns whether the clock has been set in this session."""
    try:
        ack = decode_ack(frame, node.key)
    except CodecError:
        return has_synced
    if ack.life != node.log.life or ack.sequence not in node.log.waiting:
        return has_synced
    # An older record's acknowledgement could have been held back, and its time with it.
    if not has_synced and ack.sequence >= node.first_fresh_sequence:
        node.clock.sync(ack.time_ms)
        has_synced = True
    node.log.erase(ack.sequence)
    if ack.table:
        try:
            node.tables.offer(ack.table)
        except CodecError:
            node.remember("tables_refused", node.state.get("tables_refused", 0) + 1)
    return has_synced
