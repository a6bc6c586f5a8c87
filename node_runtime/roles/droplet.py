"""A droplet logs the places that it passes and what it senses between them.

The synopsis is cut into pieces at places, and each piece starts with the place that ended the
one before. So a piece can be read alone, and a lost one costs only its own legs. No
acknowledgement reaches a droplet in the pipe, so its pieces stay on flash after it hands them on.
"""

from node_runtime.codec.bodies import EVENT_MARK, MARKS_PER_PIECE, PLACE_MARK, encode_synopsis
from node_runtime.codec.fields import CodecError
from node_runtime.codec.frames import SYNOPSIS, decode_announcement
from node_runtime.codec.table import RECEIVER

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node


def work(node: "Node") -> None:
    _sample(node)
    for peer, packet in node.board.listen():
        try:
            device, role = decode_announcement(packet)
        except CodecError:
            continue
        _mark_place(node, device, seal=bool(role & RECEIVER))
        if role & RECEIVER:
            _hand_over(node, peer)


def _sample(node: "Node") -> None:
    """Mark the first abnormal reading of each leg."""
    marks = node.state.get("marks", [])
    try:
        reading = node.board.read_sensor()
    except OSError:
        # Unwatched water must not pass for clean water: end the piece, and leave this leg out.
        if marks and marks[-1][0] == PLACE_MARK:
            _seal(node, marks)
            node.state["marks"] = []
        return
    if node.is_abnormal(reading) and marks and marks[-1][0] == PLACE_MARK:
        node.state["marks"] = marks + [[EVENT_MARK, node.time_s(), reading]]


def _mark_place(node: "Node", device: int, seal: bool) -> None:
    marks = node.state.get("marks", [])
    if marks and marks[-1][0] == PLACE_MARK and marks[-1][2] == device:
        return  # still in reach of the same beacon
    marks = marks + [[PLACE_MARK, node.time_s(), device]]
    # The next leg can add two marks: an event and a place.
    if seal or len(marks) + 2 > MARKS_PER_PIECE:
        _seal(node, marks)
        marks = marks[-1:]
    node.state["marks"] = marks


def _seal(node: "Node", marks: "list[list[int]]") -> None:
    if len(marks) > 1:
        node.report(SYNOPSIS, encode_synopsis([tuple(mark) for mark in marks]))


def _hand_over(node: "Node", peer: bytes) -> None:
    """Hand over the new pieces, then the last batch again in case its receiver has failed."""
    state = node.state
    repeat_from, new_from = state.get("repeat_from", 0), state.get("new_from", 0)
    new = [sequence for sequence in node.log.waiting if sequence >= new_from]
    if not new:
        return
    repeats = [sequence for sequence in node.log.waiting if repeat_from <= sequence < new_from]
    for sequence in new + repeats:
        if not node.board.send(peer, node.log.frame(sequence)):
            return  # out of reach: the next receiver gets the rest
        state["new_from"] = max(state.get("new_from", 0), sequence + 1)
    state["repeat_from"] = new_from
