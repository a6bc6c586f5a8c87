"""Frames in from the broker, and acknowledgements out."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from gateway.connection import Broker, Connection
from gateway.intake import Intake
from gateway.workers import Problems, working
from node_runtime.codec.topics import down_topic, up_topic

_MOST_FRAMES = 256  # in one commit
_MOST_BYTES = 1_000_000
_IDLE_S = 0.05
_SUBSCRIBE_TIMEOUT_S = 10


class Listener:
    """Frames that wait together share one commit, so the disk's delay does not set the pace."""

    def __init__(self, intake: Intake, broker: Broker, problems: Problems) -> None:
        self.has_subscribed = False
        self._intake, self._problems = intake, problems
        self._frames: list[bytes] = []
        # Subscribing on each connection, as paho forgets subscriptions.
        self._connection = Connection(broker, "broker", problems, self._subscribe)
        self._connection.client.on_message = self._received
        self._connection.client.on_subscribe = self._granted

    def step(self) -> float:
        self._connection.turn(_IDLE_S)
        count = size = 0
        while count < len(self._frames) < _MOST_FRAMES and size < _MOST_BYTES:
            count, size = len(self._frames), size + len(self._frames[-1])
            self._connection.read()
        if self._frames:
            frames, self._frames = self._frames, []
            self._answer(frames)
        return 0

    def wait_for_broker(self) -> None:
        """Until it is subscribed, or its first try has failed."""
        deadline = time.monotonic() + _SUBSCRIBE_TIMEOUT_S
        while not (self.has_subscribed or "broker" in self._problems.now()):
            if time.monotonic() > deadline:
                self._problems.report("broker", "it does not answer")
            self.step()

    @property
    def is_misconfigured(self) -> bool:
        return self._connection.is_misconfigured

    def close(self) -> None:
        self._connection.close()

    def _answer(self, frames: list[bytes]) -> None:
        try:
            replies = self._intake.take(frames)
        except sqlite3.Error as error:
            self._problems.report(
                "store",
                f"{self._intake.store.path}: {error}. Nothing is acknowledged until it can be "
                "written to, so the devices keep their records.",
            )
            return
        self._problems.clear("store")
        site = self._intake.site
        self._connection.publish_all((down_topic(site, device), frame) for device, frame in replies)

    def _subscribe(self) -> None:
        self._connection.client.subscribe(up_topic(self._intake.site, "+"))

    def _granted(
        self, _: object, __: object, ___: int, codes: list[ReasonCode], *rest: object
    ) -> None:
        if codes[0].is_failure:
            topic = up_topic(self._intake.site, "+")
            self._problems.report("broker", f"it does not let the gateway read {topic}")
        else:
            self.has_subscribed = True

    def _received(self, _: object, __: object, message: MQTTMessage) -> None:
        self._frames.append(bytes(message.payload))


@contextmanager
def listen(intake: Intake, host: str, port: int) -> Iterator[None]:
    """Intake alone, from a background thread. It is subscribed once the block starts."""
    problems = Problems()
    with closing(Listener(intake, Broker(host, port), problems)) as listener:
        listener.wait_for_broker()
        if not listener.has_subscribed:
            raise ConnectionError(problems.now()["broker"])
        with working("intake", listener.step, problems):
            yield
