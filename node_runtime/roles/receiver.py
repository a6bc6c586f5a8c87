"""A receiver is a beacon that also forwards what passing droplets hand it."""

from node_runtime.codec.fields import CodecError
from node_runtime.codec.frames import MAX_PACKET_BYTES, RELAY, SYNOPSIS, parse_record
from node_runtime.roles import beacon
from node_runtime.uplink import deliver

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node


def work(node: "Node") -> None:
    beacon.work(node)
    for _, packet in node.board.listen():
        # It has no droplet's key. Inside a record of its own, the piece gets an
        # acknowledgement that the receiver can verify.
        if _is_synopsis(packet):
            node.report(RELAY, packet)
    deliver(node)


def _is_synopsis(packet: bytes) -> bool:
    try:
        return len(packet) <= MAX_PACKET_BYTES and parse_record(packet).kind == SYNOPSIS
    except CodecError:
        return False
