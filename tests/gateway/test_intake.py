import queue
import sqlite3
from contextlib import closing

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from gateway.broker import LOOPBACK, embedded_broker
from gateway.intake import Intake
from gateway.listener import listen
from gateway.store import Store
from node_runtime.codec.frames import DETECTION, RELAY, SYNOPSIS, decode_ack
from planner.plan import InputError

from support import SITE_KEY, frame

BODY = bytes(6)
GOOD = frame(DETECTION, BODY, sequence=3)


@pytest.fixture
def intake(store):
    return Intake(store, SITE_KEY, lambda: 12_345)


def test_a_record_is_on_disk_by_the_time_it_is_acknowledged(intake, tmp_path):
    ack = decode_ack(intake.take(GOOD).frame, SITE_KEY.device_key(1))
    assert (ack.device, ack.life, ack.sequence, ack.time_ms) == (1, 7, 3, 12_345)
    with closing(sqlite3.connect(tmp_path / "gateway.db")) as other:
        assert other.execute("SELECT frame, received_s FROM records").fetchall() == [(GOOD, 12)]
        assert other.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_only_the_very_same_record_is_a_duplicate(intake, store):
    replaced_board = frame(DETECTION, BODY, sequence=3, life=8)
    number_used_twice = frame(DETECTION, b"\x01" + BODY[1:], sequence=3)
    assert all(map(intake.take, [GOOD, replaced_board, GOOD, number_used_twice]))
    assert (len(store.records()), intake.duplicates) == (3, 1)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (GOOD[:-1] + bytes([GOOD[-1] ^ 1]), "forged"),
        (GOOD[:2] + b"\x02" + GOOD[3:], "forged"),
        (GOOD[:20], "truncated"),
        (GOOD + bytes(300), "oversized"),
        (b"\x02" + GOOD[1:], "unknown"),
        (frame(9, BODY), "unknown"),
        (frame(DETECTION, b"short"), "malformed"),
        (frame(SYNOPSIS, bytes(9)), "malformed"),
    ],
)
def test_bad_frames_are_counted_and_neither_stored_nor_acknowledged(intake, store, data, cause):
    assert intake.take(data) is None
    assert (intake.rejected, store.records()) == ({cause: 1}, [])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.binary(min_size=1, max_size=300), kept=st.integers(0, 27))
def test_random_frames_are_refused(intake, data, kept):
    assert intake.take(GOOD[:kept] + data) is None


def test_a_receiver_cannot_vouch_for_a_forged_synopsis(intake, store):
    forged = frame(SYNOPSIS, b"", device=5)[:-12] + bytes(12)
    assert intake.take(frame(RELAY, forged)).device == 1
    assert [stored.record.kind for stored in store.records()] == [RELAY]
    assert intake.rejected == {"forged": 1}


def test_a_failed_commit_is_not_acknowledged_and_the_gateway_carries_on(intake, store, monkeypatch):
    commit, failures = store.commit, [sqlite3.OperationalError("database or disk is full")]

    def commit_unless_full(*arguments):
        if failures:
            raise failures.pop()
        return commit(*arguments)

    monkeypatch.setattr(store, "commit", commit_unless_full)
    acks, client = queue.Queue(), Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: acks.put("subscribed")
    client.on_message = lambda _, __, message: acks.put(message.payload)
    with embedded_broker() as port, listen(intake, LOOPBACK, port):
        client.connect(LOOPBACK, port)
        client.loop_start()
        client.subscribe(f"mainswatch/v1/{SITE_KEY.site}/down/1")
        assert acks.get(timeout=10) == "subscribed"
        for data in (frame(DETECTION, BODY, sequence=2), b"junk", GOOD):
            client.publish(f"mainswatch/v1/{SITE_KEY.site}/up/1", data)
        first = acks.get(timeout=10)
        client.disconnect()
        client.loop_stop()
    assert decode_ack(first, SITE_KEY.device_key(1)).sequence == 3
    assert [stored.record.sequence for stored in store.records()] == [3]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("PRAGMA user_version = 2", "schema version 2"),
        ("PRAGMA application_id = 1", "other program"),
    ],
)
def test_a_database_that_is_not_ours_to_write_is_refused(tmp_path, change, cause):
    Store(tmp_path / "a.db").close()
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        database.execute(change)
    with pytest.raises(InputError, match=cause):
        Store(tmp_path / "a.db")


def test_a_file_that_is_no_database_is_left_as_it_was(tmp_path):
    (tmp_path / "notes").write_text("my notes " * 50)
    with pytest.raises(InputError, match="notes: cannot be opened as a gateway store"):
        Store(tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes " * 50
