"""The plan: all that the gateway takes from the planner. It needs NumPy and nothing more."""

from planner.errors import InputError
from planner.events.impacts import Impacts
from planner.network.flows import Flows
from planner.network.history import SHORTEST_TRAVEL_S, FlowHistory
from planner.network.model import LinkKind, Network, NodeKind
from planner.plan.folder import PlanFolder
from planner.plan.keys import SiteKey
from planner.plan.model import Device, Plan, Release, Role, Step, Timing

__all__ = [
    "SHORTEST_TRAVEL_S",
    "Device",
    "FlowHistory",
    "Flows",
    "Impacts",
    "InputError",
    "LinkKind",
    "Network",
    "NodeKind",
    "Plan",
    "PlanFolder",
    "Release",
    "Role",
    "SiteKey",
    "Step",
    "Timing",
]
