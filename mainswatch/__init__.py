"""Mainswatch: watch a water network with battery-powered devices.

The names below are the public Python interface, with one function for each command. All other
modules, in this package and beside it, are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gateway.cover import LostCover
    from gateway.health import DeviceHealth
    from gateway.incidents.model import EvidenceEntry, Incident
    from gateway.inference.reports import Contradiction
    from gateway.service import GatewayAddresses
    from gateway.status import GatewayStatus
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
    from mainswatch.dataframes import to_pandas
    from mainswatch.demo.result import DemoResult
    from mainswatch.demo.story import run_demo
    from mainswatch.droplets.function import plan_droplets
    from mainswatch.droplets.result import ChangingFlows, DropletsResult
    from mainswatch.events.function import EventsResult, simulate_events
    from mainswatch.locate.function import locate_events
    from mainswatch.locate.result import Location
    from mainswatch.network.function import NetworkSummary, summarise_network
    from mainswatch.operate.results import Revocation, StoreCopy
    from mainswatch.operate.running import run_gateway
    from mainswatch.operate.tending import (
        acknowledge_incident,
        backup_store,
        close_incident,
        export_store,
        gateway_status,
        revoke_device,
    )
    from mainswatch.place.function import place_sensors
    from mainswatch.place.result import MovePoint, PlacementResult, PlacementScore
    from mainswatch.report.function import ReportResult, write_report
    from mainswatch.schedule.function import schedule_sensors
    from mainswatch.schedule.result import CurvePoint, DetectionTimes, ScheduleResult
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
    "DeviceHealth",
    "DropletsResult",
    "EventsResult",
    "EvidenceEntry",
    "ExpectedMeasures",
    "ExportResult",
    "FlashResult",
    "FlashedBoard",
    "GatewayAddresses",
    "GatewayStatus",
    "HilResult",
    "Incident",
    "InputError",
    "Location",
    "LostCover",
    "MovePoint",
    "NetworkSummary",
    "PlacementResult",
    "PlacementScore",
    "ReportResult",
    "Revocation",
    "ScheduleResult",
    "StoreCopy",
    "acknowledge_incident",
    "backup_store",
    "check_board",
    "close_incident",
    "collect_records",
    "expected_on_erdos_renyi",
    "expected_on_geometric",
    "export_bundles",
    "export_store",
    "flash_boards",
    "gateway_status",
    "locate_events",
    "place_beacons",
    "place_sensors",
    "plan_droplets",
    "revoke_device",
    "run_demo",
    "run_gateway",
    "schedule_sensors",
    "simulate_events",
    "summarise_network",
    "to_pandas",
    "write_report",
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
    "DeviceHealth": "gateway.health",
    "DropletsResult": "mainswatch.droplets.result",
    "EventsResult": "mainswatch.events.function",
    "EvidenceEntry": "gateway.incidents.model",
    "ExpectedMeasures": "planner.scheduling.random_graphs",
    "ExportResult": "mainswatch.boards.results",
    "FlashResult": "mainswatch.boards.results",
    "FlashedBoard": "mainswatch.boards.results",
    "GatewayAddresses": "gateway.service",
    "GatewayStatus": "gateway.status",
    "HilResult": "mainswatch.boards.results",
    "Incident": "gateway.incidents.model",
    "InputError": "planner.errors",
    "Location": "mainswatch.locate.result",
    "LostCover": "gateway.cover",
    "MovePoint": "mainswatch.place.result",
    "NetworkSummary": "mainswatch.network.function",
    "PlacementResult": "mainswatch.place.result",
    "PlacementScore": "mainswatch.place.result",
    "ReportResult": "mainswatch.report.function",
    "Revocation": "mainswatch.operate.results",
    "ScheduleResult": "mainswatch.schedule.result",
    "StoreCopy": "mainswatch.operate.results",
    "acknowledge_incident": "mainswatch.operate.tending",
    "backup_store": "mainswatch.operate.tending",
    "check_board": "mainswatch.boards.checking",
    "close_incident": "mainswatch.operate.tending",
    "collect_records": "mainswatch.boards.collecting",
    "expected_on_erdos_renyi": "planner.scheduling.random_graphs",
    "expected_on_geometric": "planner.scheduling.random_graphs",
    "export_bundles": "mainswatch.boards.exporting",
    "export_store": "mainswatch.operate.tending",
    "flash_boards": "mainswatch.boards.flashing",
    "gateway_status": "mainswatch.operate.tending",
    "locate_events": "mainswatch.locate.function",
    "place_beacons": "mainswatch.beacons.function",
    "place_sensors": "mainswatch.place.function",
    "plan_droplets": "mainswatch.droplets.function",
    "revoke_device": "mainswatch.operate.tending",
    "run_demo": "mainswatch.demo.story",
    "run_gateway": "mainswatch.operate.running",
    "schedule_sensors": "mainswatch.schedule.function",
    "simulate_events": "mainswatch.events.function",
    "summarise_network": "mainswatch.network.function",
    "to_pandas": "mainswatch.dataframes",
    "write_report": "mainswatch.report.function",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
