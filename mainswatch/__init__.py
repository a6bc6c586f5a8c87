"""Mainswatch: watch a water network with battery-powered devices.

The names below are the public Python interface, with one function for each command. All other
modules, in this package and beside it, are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mainswatch.demo.result import DemoResult
    from mainswatch.demo.story import run_demo
    from mainswatch.schedule.function import schedule_sensors
    from mainswatch.schedule.result import CurvePoint, ScheduleResult
    from mainswatch.summary import NetworkSummary, summarise_network
    from planner.errors import InputError
    from planner.scheduling.random_graphs import (
        ExpectedMeasures,
        expected_on_erdos_renyi,
        expected_on_geometric,
    )

__all__ = [
    "CurvePoint",
    "DemoResult",
    "ExpectedMeasures",
    "InputError",
    "NetworkSummary",
    "ScheduleResult",
    "expected_on_erdos_renyi",
    "expected_on_geometric",
    "run_demo",
    "schedule_sensors",
    "summarise_network",
]

# Imported on first use, so that `--help` need not wait for NumPy and EPANET.
_HOMES = {
    "CurvePoint": "mainswatch.schedule.result",
    "DemoResult": "mainswatch.demo.result",
    "ExpectedMeasures": "planner.scheduling.random_graphs",
    "InputError": "planner.errors",
    "NetworkSummary": "mainswatch.summary",
    "ScheduleResult": "mainswatch.schedule.result",
    "expected_on_erdos_renyi": "planner.scheduling.random_graphs",
    "expected_on_geometric": "planner.scheduling.random_graphs",
    "run_demo": "mainswatch.demo.story",
    "schedule_sensors": "mainswatch.schedule.function",
    "summarise_network": "mainswatch.summary",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
