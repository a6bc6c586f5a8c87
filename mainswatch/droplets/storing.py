"""A deployment as the next revision of a plan."""

import logging
from collections import Counter
from dataclasses import replace

from mainswatch.droplets.request import Request
from mainswatch.droplets.result import DropletsResult
from mainswatch.proofs import step_of
from planner.errors import InputError
from planner.plan import Plan, Release, Role

MAX_STORED_DROPLETS = 100_000
_PLAIN_OPTIONS = (
    *("count", "receivers", "slack", "coverage", "most_per_pipe"),
    *("split", "journey", "solver", "alpha"),
)

_log = logging.getLogger(__name__)


def with_droplets(plan: Plan, request: Request, release: Release, result: DropletsResult) -> Plan:
    """Each insertion point gets a beacon, unless an upload point there announces itself."""
    if result.droplets > MAX_STORED_DROPLETS:
        raise InputError(
            f"a plan holds up to {MAX_STORED_DROPLETS:,} droplets, and that takes "
            f"{result.droplets:,}. Use --most-per-pipe."
        )
    beacons = {device.node for device in plan.with_role(Role.BEACON)}
    beacons -= {device.node for device in plan.with_role(Role.DROPLET)}
    beacons = (beacons | result.insert.keys()) - {*result.receivers, *result.static}
    plan = plan.with_devices(Role.RECEIVER, result.receivers)
    plan = plan.with_devices(Role.BEACON, sorted(beacons, key=plan.network.node_index.__getitem__))
    plan = plan.with_devices(Role.DROPLET, Counter(result.insert).elements())
    devices = tuple(
        replace(device, listens=device.role is Role.SENSOR and device.node in result.static)
        for device in plan.devices
    )
    options = {name: getattr(request, name) for name in _PLAIN_OPTIONS}
    value, bound = result.coverage, result.coverage_bound
    if bound is None:
        value, bound = result.droplets, result.droplets_bound or 0
    steps = {**plan.steps, "droplets": step_of(options, value, bound, request.seed)}
    if steps.pop("beacons", None):
        _log.warning("the plan's beacons were placed for other droplets. Run `beacons` again.")
    return replace(plan, devices=devices, release=release, steps=steps)
