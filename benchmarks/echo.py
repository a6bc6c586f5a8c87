"""The gateway's peer in speed: a bare paho client that only echoes. Its arguments are PORT SITE."""

import socket
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

if __name__ == "__main__":
    port, site = sys.argv[1:]
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.on_message = lambda client, _, message: client.publish(
        f"mainswatch/v1/{site}/down/1", message.payload
    )  # type: ignore[assignment]
    client.connect("127.0.0.1", int(port))
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(f"mainswatch/v1/{site}/up/+")
    client.loop_forever()
