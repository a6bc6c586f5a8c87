"""A link between boards and their broker, on which something may befall each message."""

import select
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from gateway.sockets import LOOPBACK

_PUBLISH = 3
_IDLE_TIMEOUT_S = 30
_POLL_S = 0.05

# Given a PUBLISH packet, whether it is on its way up, and the means to send any packet that way.
Meddler = Callable[[bytes, bool, Callable[[bytes], None]], None]


@contextmanager
def bad_link(broker_port: int, meddle: Meddler, on_connect: Callable[[], None]) -> Iterator[int]:
    """Yields the port that boards should use."""

    class Session(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            on_connect()
            with suppress(OSError), socket.create_connection((LOOPBACK, broker_port)) as broker:
                _carry(self.request, broker, meddle)

    with socketserver.ThreadingTCPServer((LOOPBACK, 0), Session) as server:
        thread = threading.Thread(target=server.serve_forever, args=(_POLL_S,), daemon=True)
        thread.start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()


def _carry(board: socket.socket, broker: socket.socket, meddle: Meddler) -> None:
    for end in (board, broker):
        end.settimeout(_IDLE_TIMEOUT_S)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while ready := select.select([board, broker], [], [], _IDLE_TIMEOUT_S)[0]:
        for source in ready:
            packet, send = _read_packet(source), (broker if source is board else board).sendall
            if packet[0] >> 4 == _PUBLISH:
                meddle(packet, source is board, send)
            else:
                send(packet)


def _read_packet(source: socket.socket) -> bytes:
    header = _read(source, 2)
    while header[-1] & 0x80:
        header += _read(source, 1)
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(header[1:]))
    return header + _read(source, length)


def _read(source: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        if not (chunk := source.recv(count - len(data))):
            raise ConnectionResetError
        data += chunk
    return data
