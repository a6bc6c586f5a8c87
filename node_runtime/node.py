"""One device for the length of one wake: its table, key, settings, log and memory."""

from node_runtime.codec.frames import CLOCK_UNSET, Record, encode_record
from node_runtime.codec.table import decode_table
from node_runtime.log import RecordLog

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.board import Board

TABLE_FILE = "table.bin"
KEY_FILE = "device.key"
SETTINGS_FILE = "settings.json"
_STATE_FILE = "state.json"

# 2024-01-01. A clock that was never set starts in 1970, 2000 or 2021, depending on the port.
_EARLIEST_VALID_S = 1_704_067_200


class Node:
    """Deep sleep clears RAM, so everything here is read from flash on each wake."""

    def __init__(self, board: "Board") -> None:
        self.board = board
        self.key = board.storage.read(KEY_FILE)
        self.table = decode_table(board.storage.read(TABLE_FILE), self.key)
        self.settings = board.storage.read_fields(SETTINGS_FILE)
        self.log = RecordLog(board.storage)
        self.first_fresh_sequence = self.log.next_sequence
        self.state = board.storage.read_fields(_STATE_FILE)
        self._saved_state = dict(self.state)

    def time_s(self) -> int:
        return self.board.clock_ms() // 1000

    def slot(self) -> int:
        return self.time_s() // self.table.slot_s

    def is_abnormal(self, reading: int) -> bool:
        threshold: int = self.settings["threshold"]
        return reading > threshold

    def report(self, kind: int, body: bytes) -> None:
        """Sign a record and commit it to flash."""
        time_s = self.time_s()
        record = Record(
            kind=kind,
            device=self.table.device,
            life=self.log.life,
            sequence=self.log.next_sequence,
            revision=self.table.revision,
            time_s=time_s,
            flags=CLOCK_UNSET if time_s < _EARLIEST_VALID_S else 0,
            body=body,
        )
        self.log.append(encode_record(record, self.key))

    def save_state(self) -> None:
        """Write `state` if it changed. Its values must be replaced, never changed in place."""
        if self.state != self._saved_state:
            self.board.storage.write_fields(_STATE_FILE, self.state)
            self._saved_state = dict(self.state)
