"""Incidents as retained JSON on MQTT, beside word of whether the gateway is there."""

import json
from dataclasses import asdict

from paho.mqtt.client import MQTTMessageInfo

from gateway.connection import Broker, Connection
from gateway.incidents.book import IncidentBook
from gateway.incidents.model import Incident
from gateway.workers import Problems

_POLL_S = 0.05
_OFFLINE = json.dumps({"online": False, "problems": {}})


def incidents_topic(site: int, incident: int | str) -> str:
    return f"mainswatch/v1/{site}/incidents/{incident}"


def gateway_topic(site: int) -> str:
    return f"mainswatch/v1/{site}/gateway"


class TopicAnnouncer:
    """It has its own connection, so a broker that objects to its messages cannot stop intake."""

    def __init__(self, book: IncidentBook, site: int, broker: Broker, problems: Problems) -> None:
        self._book, self._site, self._problems = book, site, problems
        self._connection = Connection(broker, "topic", problems, self._start_over)
        self._connection.client.will_set(gateway_topic(site), _OFFLINE, retain=True)
        self._on_their_way: list[tuple[Incident, MQTTMessageInfo]] = []
        self._state = ""
        self._stamp: int | None = None

    def step(self) -> float:
        self._connection.turn(_POLL_S)
        client = self._connection.client
        if not client.is_connected():
            return 0
        state = json.dumps({"online": True, "problems": self._problems.now()})
        if state != self._state:
            client.publish(gateway_topic(self._site), state, retain=True)
            self._state = state
        while self._on_their_way and self._on_their_way[0][1].is_published():
            self._book.mark_sent("topic", self._on_their_way[0][0])
            del self._on_their_way[0]
        if not self._on_their_way and (stamp := self._book.stamp()) != self._stamp:
            # A broker that has restarted may have forgotten what it retained.
            forgotten = self._book.live() if self._stamp is None else []
            due = {each.id: each for each in (*forgotten, *self._book.unsent("topic"))}
            self._on_their_way = [(due[id_], self._publish(due[id_])) for id_ in sorted(due)]
            self._stamp = stamp
        return 0

    def close(self) -> None:
        self._connection.client.publish(gateway_topic(self._site), _OFFLINE, retain=True)
        self._connection.close()

    def _start_over(self) -> None:
        self._on_their_way, self._state, self._stamp = [], "", None

    def _publish(self, incident: Incident) -> MQTTMessageInfo:
        topic, payload = incidents_topic(self._site, incident.id), json.dumps(asdict(incident))
        return self._connection.client.publish(topic, payload, qos=1, retain=True)
