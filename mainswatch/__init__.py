"""Mainswatch: watch a water network with battery-powered devices.

The names below are the public Python interface, with one function for each command. All other
modules, in this package and beside it, are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gateway.inference.reports import Contradiction
    from hil.checks.runner import CheckResult
    from hil.errors import BoardError
    from mainswatch.beacons.function import place_beacons
    from mainswatch.beacons.result import BeaconsResult
    from mainswatch.boards.checking import check_board
    from mainswatch.boards.collecting import collect_records
    from mainswatch.boards.exporting import export_bundles
    from mainswatch.boards.flashing import flash_boards
    from mainswatch.boards.results import (
        CollectResult,
        ExportResult,
        FlashedBoard,
        FlashResult,
        HilResult,
    )
    from mainswatch.demo.result import DemoResult
    from mainswatch.demo.story import run_demo
    from mainswatch.droplets.function import plan_droplets
    from mainswatch.droplets.result import ChangingFlows, DropletsResult
    from mainswatch.events.function import EventsResult, simulate_events
    from mainswatch.locate.function import locate_events
    from mainswatch.locate.result import Location
    from mainswatch.place.function import place_sensors
    from mainswatch.place.result import MovePoint, PlacementResult, PlacementScore
    from mainswatch.schedule.function import schedule_sensors
    from mainswatch.schedule.result import CurvePoint, DetectionTimes, ScheduleResult
    from mainswatch.summary import NetworkSummary, summarise_network
    from planner.errors import InputError
    from planner.scheduling.random_graphs import (
        ExpectedMeasures,
        expected_on_erdos_renyi,
        expected_on_geometric,
    )

__all__ = [
    "BeaconsResult",
    "BoardError",
    "ChangingFlows",
    "CheckResult",
    "CollectResult",
    "Contradiction",
    "CurvePoint",
    "DemoResult",
    "DetectionTimes",
    "DropletsResult",
    "EventsResult",
    "ExpectedMeasures",
    "ExportResult",
    "FlashResult",
    "FlashedBoard",
    "HilResult",
    "InputError",
    "Location",
    "MovePoint",
    "NetworkSummary",
    "PlacementResult",
    "PlacementScore",
    "ScheduleResult",
    "check_board",
    "collect_records",
    "expected_on_erdos_renyi",
    "expected_on_geometric",
    "export_bundles",
    "flash_boards",
    "locate_events",
    "place_beacons",
    "place_sensors",
    "plan_droplets",
    "run_demo",
    "schedule_sensors",
    "simulate_events",
    "summarise_network",
]

# Imported on first use, so that `--help` need not wait for NumPy and EPANET.
_HOMES = {
    "BeaconsResult": "mainswatch.beacons.result",
    "BoardError": "hil.errors",
    "ChangingFlows": "mainswatch.droplets.result",
    "CheckResult": "hil.checks.runner",
    "CollectResult": "mainswatch.boards.results",
    "Contradiction": "gateway.inference.reports",
    "CurvePoint": "mainswatch.schedule.result",
    "DemoResult": "mainswatch.demo.result",
    "DetectionTimes": "mainswatch.schedule.result",
    "DropletsResult": "mainswatch.droplets.result",
    "EventsResult": "mainswatch.events.function",
    "ExpectedMeasures": "planner.scheduling.random_graphs",
    "ExportResult": "mainswatch.boards.results",
    "FlashResult": "mainswatch.boards.results",
    "FlashedBoard": "mainswatch.boards.results",
    "HilResult": "mainswatch.boards.results",
    "InputError": "planner.errors",
    "Location": "mainswatch.locate.result",
    "MovePoint": "mainswatch.place.result",
    "NetworkSummary": "mainswatch.summary",
    "PlacementResult": "mainswatch.place.result",
    "PlacementScore": "mainswatch.place.result",
    "ScheduleResult": "mainswatch.schedule.result",
    "check_board": "mainswatch.boards.checking",
    "collect_records": "mainswatch.boards.collecting",
    "expected_on_erdos_renyi": "planner.scheduling.random_graphs",
    "expected_on_geometric": "planner.scheduling.random_graphs",
    "export_bundles": "mainswatch.boards.exporting",
    "flash_boards": "mainswatch.boards.flashing",
    "locate_events": "mainswatch.locate.function",
    "place_beacons": "mainswatch.beacons.function",
    "place_sensors": "mainswatch.place.function",
    "plan_droplets": "mainswatch.droplets.function",
    "run_demo": "mainswatch.demo.story",
    "schedule_sensors": "mainswatch.schedule.function",
    "simulate_events": "mainswatch.events.function",
    "summarise_network": "mainswatch.summary",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
