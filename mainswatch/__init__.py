"""Mainswatch: watch a water network with battery-powered devices.

The names below are the public Python interface, with one function for each command. All other
modules, in this package and beside it, are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mainswatch.demo.result import DemoResult
    from mainswatch.demo.story import run_demo
    from mainswatch.summary import NetworkSummary, summarise_network
    from planner.errors import InputError

__all__ = ["DemoResult", "InputError", "NetworkSummary", "run_demo", "summarise_network"]

# Imported on first use, so that `--help` need not wait for NumPy and EPANET.
_HOMES = {
    "DemoResult": "mainswatch.demo.result",
    "InputError": "planner.errors",
    "NetworkSummary": "mainswatch.summary",
    "run_demo": "mainswatch.demo.story",
    "summarise_network": "mainswatch.summary",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
