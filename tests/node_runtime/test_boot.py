"""The window for reflashing."""

import pytest

from node_runtime import boot
from node_runtime.board import COLD, SLEPT


class Interrupted:
    """A board on which Ctrl-C is pressed at the first wait."""

    def __init__(self, cause):
        self.cause, self.acts = cause, []

    def pause(self, duration_ms):
        self.acts.append(duration_ms)
        raise KeyboardInterrupt

    sleep = pause

    def start_watchdog(self):
        self.acts.append("watchdog")

    def restart(self):
        self.acts.append("restart")


def test_ctrl_c_after_a_cold_start_leaves_a_prompt_and_no_watchdog():
    with pytest.raises(KeyboardInterrupt):
        boot.run(board := Interrupted(COLD))
    assert board.acts == [boot.WINDOW_MS]


def test_ctrl_c_under_the_watchdog_restarts_into_the_window(monkeypatch):
    monkeypatch.setattr(boot, "_guarded_wake", lambda board: 1234)
    boot.run(board := Interrupted(SLEPT))
    assert board.acts == ["watchdog", 1234, "restart"]
