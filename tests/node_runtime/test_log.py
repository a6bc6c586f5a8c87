import errno
import itertools

import pytest

from node_runtime.codec.frames import DETECTION, HEARTBEAT, parse_record
from node_runtime.log import RecordLog
from node_runtime.storage import Storage

from support import frame


class PowerCutError(Exception):
    pass


class FailingStorage(Storage):
    def __init__(self, folder, changes_left):
        super().__init__(folder)
        self.changes_left = changes_left

    def spend(self):
        if not self.changes_left:
            raise PowerCutError
        self.changes_left -= 1

    def write(self, name, data):
        self.spend()
        super().write(name, data)

    def remove(self, name):
        self.spend()
        super().remove(name)


def test_a_power_cut_at_any_change_loses_no_record_and_reuses_no_number(tmp_path):
    for cut in itertools.count():
        (folder := tmp_path / str(cut)).mkdir()
        committed, acknowledged = [], []
        try:
            log = RecordLog(FailingStorage(str(folder), cut))
            for step in "++-+--+-":
                if step == "+":
                    log.append(frame(DETECTION, b"", sequence=log.next_sequence))
                    committed.append(log.next_sequence - 1)
                else:
                    acknowledged.append(log.waiting[-1])
                    log.erase(log.waiting[-1])
            break
        except PowerCutError:
            rebooted = RecordLog(Storage(str(folder)))
        assert set(committed) - set(acknowledged) <= set(rebooted.waiting)
        assert rebooted.next_sequence == len(committed)
        assert not committed or rebooted.life == log.life
    assert cut > 8


def test_a_full_log_drops_heartbeats_first_and_counts_the_loss(tmp_path):
    log = RecordLog(Storage(str(tmp_path)), capacity=3)
    for kind in (DETECTION, HEARTBEAT, HEARTBEAT, DETECTION, DETECTION, HEARTBEAT):
        log.append(frame(kind, b"", sequence=log.next_sequence))
    rebooted = RecordLog(Storage(str(tmp_path)))
    assert [parse_record(rebooted.frame(n)).sequence for n in rebooted.waiting] == [0, 3, 4]
    assert (rebooted.dropped, rebooted.next_sequence) == (3, 6)


def test_a_full_flash_gives_up_old_records_for_new(tmp_path):
    class Small(Storage):
        def write(self, name, data):
            if name.endswith(".rec") and sum(each.endswith(".rec") for each in self.names()) == 2:
                raise OSError(errno.ENOSPC, "full")
            super().write(name, data)

    log = RecordLog(Small(str(tmp_path)))
    for kind in (DETECTION, HEARTBEAT, DETECTION):
        log.append(frame(kind, b"", sequence=log.next_sequence))
    assert (log.waiting, log.dropped) == ([0, 2], 1)


def test_flash_from_a_newer_firmware_is_left_alone(tmp_path):
    (tmp_path / "log.json").write_text('{"version": 2}')
    with pytest.raises(ValueError, match=r"log\.json: flash format version 2"):
        RecordLog(Storage(str(tmp_path)))
    assert (tmp_path / "log.json").read_text() == '{"version": 2}'
