"""The count of crashes. It is on flash, as a crash may take all else with it."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.storage import Storage

CRASH_FILE = "crashes.json"
_CAUSE_CHARACTERS = 80


class Crashes:
    def __init__(self, storage: "Storage") -> None:
        self._storage = storage
        self._fields = storage.read_fields(CRASH_FILE)
        self.total: int = self._fields.get("total", 0)

    def add(self, cause: str) -> int:
        """Returns how many there have been in a row."""
        streak: int = self._fields.get("streak", 0) + 1
        fields = {"total": self.total + 1, "streak": streak, "cause": cause[:_CAUSE_CHARACTERS]}
        self._storage.write_fields(CRASH_FILE, fields)
        return streak

    def end_streak(self) -> None:
        if self._fields.get("streak"):
            self._storage.write_fields(CRASH_FILE, dict(self._fields, streak=0))
