"""From a release of droplets to its beacons."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from mainswatch.beacons.result import BeaconsResult
from mainswatch.choices import check_choice, check_whole
from mainswatch.journeys import HOUR_S, link_ids, node_ids
from planner.arrays import Mask, mask_of
from planner.errors import InputError
from planner.mobile.beacons.course import Course, loop_anchors
from planner.mobile.beacons.solve import Solver, fewest_beacons, shortest_legs
from planner.plan import Plan, Role

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Request:
    """Making one refuses what is wrong whatever the model is."""

    max_suspects: int | None
    accuracy: float | None
    count: int | None
    changing: bool
    solver: str
    seed: int

    def __post_init__(self) -> None:
        check_choice("--solver", self.solver, Solver)
        for option, least in (("max_suspects", 1), ("count", 0), ("seed", 0)):
            check_whole(f"--{option.replace('_', '-')}", getattr(self, option), least)
        accuracy = self.accuracy
        if accuracy is not None and not (isinstance(accuracy, Real) and 0 <= accuracy <= 1):
            raise InputError(f"--accuracy must be a number from 0 to 1, not {accuracy!r}")
        if [self.max_suspects, accuracy, self.count].count(None) != 2:
            raise InputError("give one of --max-suspects, --accuracy and --count")

    def limit(self, pipes: int) -> int | None:
        if self.accuracy is None:
            return None if self.max_suspects is None else int(self.max_suspects)
        return max(1, math.floor((1 - self.accuracy) * pipes + 1e-9))


def run_beacons(
    request: Request, plan: Plan, may_place: Mask, progress: Callable[[float], None]
) -> BeaconsResult:
    network, release, journey = plan.network, plan.release, plan.journey()
    assert release is not None
    assert journey is not None
    zone = np.array([network.link_index[pipe] for pipe in release.zone], dtype=np.int64)
    in_zone, time_s = mask_of(zone, len(network.link_ids)), release.model_time_s
    arcs = (journey if request.changing else journey.between(time_s, time_s)).arcs()
    if plan.with_role(Role.DROPLET):
        ends = [device for device in plan.devices if device.listens]
        ends += plan.with_role(Role.DROPLET, Role.RECEIVER)
        free = mask_of([network.node_index[device.node] for device in ends], journey.nodes)
        anchors = np.empty(0, dtype=np.int64)
    else:
        free = arcs.sources_and_sinks(journey.nodes)
        anchors = loop_anchors(arcs, in_zone, may_place)[: request.count]
    fixed = free | mask_of(anchors, journey.nodes)
    course, solver = Course(arcs, in_zone, fixed, may_place), Solver(request.solver)
    limit = request.limit(len(zone))
    if limit is None:
        count = min(request.count or 0, journey.nodes) - len(anchors)
        found = shortest_legs(course, count, solver, request.seed, progress)
    else:
        found = fewest_beacons(course, min(limit, len(zone)), solver, request.seed)
        if found.worst_suspects > limit:
            _log.warning(
                "a leg holds %d pipes, and no beacon can divide it: they run in parallel, reverse, "
                "or have no site between them.",
                found.worst_suspects,
            )
    all_beacons = fixed | mask_of(found.nodes, journey.nodes)
    turning = Course(journey.arcs(), in_zone, all_beacons, may_place)
    return BeaconsResult(
        solver=request.solver,
        hour=time_s / HOUR_S,
        max_suspects=limit,
        worst_suspects=found.worst_suspects,
        worst_changing=turning.longest_leg(found.nodes),
        beacons_bound=None if limit is None else found.bound + len(anchors),
        suspects_bound=found.bound if limit is None else None,
        beacons=node_ids(np.union1d(found.nodes, anchors), network),
        free=node_ids(np.flatnonzero(free), network),
        on_no_leg=link_ids(np.setdiff1d(zone, course.pipe), network),
        plan_revision=None,
    )
