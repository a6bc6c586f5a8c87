"""A schedule as the next revision of a plan."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from mainswatch.proofs import step_of
from mainswatch.scenarios import traceable
from mainswatch.schedule.bursts import ByRange
from mainswatch.schedule.contamination import ByArrival
from mainswatch.schedule.cycle import Cycle
from mainswatch.schedule.request import Request
from mainswatch.schedule.result import ScheduleResult
from planner.battery.profile import FIGURES
from planner.plan import Plan, Role

_PLAIN_OPTIONS = (
    *("range_hops", "range_m", "objective", "once", "disjoint", "targets", "count", "lifetime"),
    *("solver", "steps", "noise", "time_limit", "undetected"),
)


def with_schedule(
    plan: Plan,
    request: Request,
    cycle: Cycle,
    watching: ByRange | ByArrival,
    on_mains: set[str],
    result: ScheduleResult,
) -> Plan:
    """Beacons, receivers and droplets stay as they are."""
    options = _options(request, cycle) | {"on_mains": len(on_mains & {*result.schedule}) or None}
    steps = {**plan.steps, "schedule": step_of(options, result.value, result.bound, request.seed)}
    placement = steps.get("placement")
    same_sites = {device.node for device in plan.with_role(Role.SENSOR)} == set(result.schedule)
    placed_for = placement.options.get("range_hops") if placement else None
    if placement and not (same_sites and placed_for in (None, request.range_hops)):
        del steps["placement"]  # its proof was for other sites or another range
    timing = replace(cycle.timing, slots=result.slots)
    table = plan.contamination if same_sites else None
    if isinstance(watching, ByArrival):
        table = traceable(watching.table, [*result.schedule], plan.network)
    plan = replace(plan, bursts=watching.bursts, contamination=table, timing=timing, steps=steps)
    plan = plan if "placement" in steps else replace(plan, benefit=None)
    return plan.with_sensors(result.schedule)


def _options(request: Request, cycle: Cycle) -> dict[str, object]:
    options: dict[str, object] = {"awake": cycle.awake}
    options |= {name: getattr(request, name) for name in _PLAIN_OPTIONS}
    for name in ("weights", "budgets", "impacts"):
        if (source := getattr(request, name)) is not None:
            options[name] = Path(source).name if isinstance(source, str | PathLike) else "given"
    if cycle.board:
        options["board"] = cycle.board.name
        options |= {figure: getattr(cycle.board, figure) for figure in FIGURES}
    return options
