"""When the radio may be tried again, and the budget for sessions that fail."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node

BACKOFF_FILE = "backoff.json"
FIRST_RETRY_S = 60
LONGEST_RETRY_S = 6 * 3600
RETRY_BUDGET_S = 120  # of radio time in a day

_DAY_S = 86_400


class Backoff:
    """The wait doubles with each failure. The radio time of failures is a debt, which a day pays
    off by one budget, and the radio stays off while it is over one budget."""

    def __init__(self, node: "Node") -> None:
        self._node = node
        self._budget_ms: int = 1000 * node.settings.get("retry_budget_s", RETRY_BUDGET_S)
        fields = node.board.storage.read_fields(BACKOFF_FILE)
        self._failures: int = fields.get("failures", 0)
        # If the clock has been lost since, the wait is over but the debt stands.
        self._since_s: int = node.time_s() - fields.get("failed_s", 0)
        paid_ms = max(0, self._since_s) * self._budget_ms // _DAY_S
        self._debt_ms: int = max(0, fields.get("debt_ms", 0) - paid_ms)

    def allows(self, is_urgent: bool) -> bool:
        """A new detection need not wait, and may draw on a second budget."""
        if is_urgent:
            return self._debt_ms < 2 * self._budget_ms
        wait_s = min(FIRST_RETRY_S << min(self._failures, 20) >> 1, LONGEST_RETRY_S)
        if self._failures and 0 <= self._since_s < wait_s:
            return False
        if self._since_s < 0:  # so that the debt is paid off from now
            self._save(self._failures, self._debt_ms)
        return self._debt_ms < self._budget_ms

    def fail(self, spent_ms: int, made_progress: bool = False) -> None:
        """Note this session as failed. A later call replaces an earlier one."""
        self._save(1 if made_progress else self._failures + 1, self._debt_ms + spent_ms)

    def succeed(self) -> None:
        self._save(0, self._debt_ms)

    def _save(self, failures: int, debt_ms: int) -> None:
        fields = {"failures": failures, "debt_ms": debt_ms, "failed_s": self._node.time_s()}
        self._node.board.storage.write_fields(BACKOFF_FILE, fields)
