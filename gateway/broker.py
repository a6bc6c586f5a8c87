"""An MQTT broker inside this process, for when there is no other."""

import asyncio
import copy
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

LOOPBACK = "127.0.0.1"

_START_STOP_TIMEOUT_S = 15
# The listening socket is ours, so that a free port can be taken and known without a race.
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


@contextmanager
def embedded_broker(port: int = 0, host: str = LOOPBACK) -> Iterator[int]:
    """Run a broker on loopback or another address of this computer, and yield its port.

    Port 0 takes a free one.
    """
    started: Future[Callable[[], object]] = Future()
    with socket.create_server((host, port)) as listener:
        thread = threading.Thread(
            target=lambda: asyncio.run(_serve(listener, started)), name="broker", daemon=True
        )
        port = listener.getsockname()[1]
        thread.start()
        stop = started.result(_START_STOP_TIMEOUT_S)
        try:
            yield port
        finally:
            stop()
            thread.join(_START_STOP_TIMEOUT_S)


async def _serve(listener: socket.socket, started: Future[Callable[[], object]]) -> None:
    """Hand `started` the function that stops the broker, or the error that kept it down."""
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # asyncio logs a traceback for a handler that ends by being cancelled.
        with closing(writer), suppress(asyncio.CancelledError):
            await broker.external_connected(
                StreamReaderAdapter(reader), StreamWriterAdapter(writer), "default"
            )

    try:
        broker = Broker(copy.deepcopy(_CONFIG))
        await broker.start()
        server = await asyncio.start_server(accept, sock=listener)
    except Exception as error:
        started.set_exception(error)
        return
    started.set_result(lambda: loop.call_soon_threadsafe(stopping.set))
    await stopping.wait()
    server.close()
    await broker.shutdown()
