"""The gateway's MQTT client: frames in, acknowledgements out."""

import logging
import socket
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from gateway.intake import Intake
from node_runtime.codec.topics import down_topic, up_topic

_SUBSCRIBE_TIMEOUT_S = 10
_LONGEST_RECONNECT_DELAY_S = 30

_log = logging.getLogger(__name__)


@contextmanager
def listen(intake: Intake, host: str, port: int) -> Iterator[None]:
    """Serve a site's devices from a background thread. It is subscribed once the block starts."""
    subscribed = threading.Event()

    def on_connect(client: Client, *_: object) -> None:
        # Here, because paho forgets subscriptions when it reconnects.
        client.subscribe(up_topic(intake.site, "+"))
        # Otherwise a small packet can wait 40 ms, and a device's radio with it.
        if isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def on_message(client: Client, _: object, message: MQTTMessage) -> None:
        try:
            reply = intake.take(bytes(message.payload))
        except sqlite3.Error as error:
            _log.error("a record was not stored, so its device will send it again: %s", error)
            return
        if reply:
            client.publish(down_topic(intake.site, reply.device), reply.frame)

    client = Client(CallbackAPIVersion.VERSION2, client_id=f"mw{intake.site:08x}gateway")
    client.on_connect = on_connect
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = on_message
    client.reconnect_delay_set(max_delay=_LONGEST_RECONNECT_DELAY_S)
    client.connect(host, port)
    client.loop_start()
    try:
        if not subscribed.wait(_SUBSCRIBE_TIMEOUT_S):
            raise TimeoutError(f"the broker at {host}:{port} did not accept the gateway")
        yield
    finally:
        client.disconnect()
        client.loop_stop()
