"""The two trade-offs: more sensors against benefit, and battery life against delay."""

from collections.abc import Callable

import numpy as np

from mainswatch.report.chart import Chart, chart
from mainswatch.report.options import awake_mask, impact_unit, is_scheduled, options_of, range_of
from planner.arrays import Indices, Mask
from planner.battery.lifetime import life_years
from planner.battery.profile import Profile
from planner.events.bursts import burst_impacts
from planner.placement.curve import benefit_curve
from planner.placement.problem import Objective as Placing
from planner.placement.problem import Scenarios
from planner.plan import Impacts, Plan, Role, Timing
from planner.scheduling.arrivals import arrivals_of, waits_for
from planner.scheduling.catching import solve_for_arrivals
from planner.scheduling.effort import Effort
from planner.scheduling.measures import measure_one
from planner.scheduling.problem import Objective, make_problem
from planner.scheduling.solve import Solver, solve

_BUDGETS = 8
_EFFORT = Effort(share=0.03)
_MOST_CELLS = 3_000_000  # sensors times slots. Past that, the curve is drawn for a shorter cycle.


def benefit_chart(plan: Plan) -> Chart | None:
    network, nodes = plan.network, [sensor.node for sensor in plan.with_role(Role.SENSOR)]
    hops, metres = range_of(plan)
    if benefit := plan.benefit:
        covered, caption = "Events covered", "Any allowed site may be chosen, whatever it costs."
    elif plan.contamination:
        every = np.ones(len(plan.contamination.site_ids), dtype=bool)
        benefit = benefit_curve(
            _alike(plan.contamination), Placing.COVERED, every, every, len(every)
        )
        covered, caption = "Events detected", "Only the plan's own sites may be chosen."
    elif nodes and (hops, metres) != (None, None):
        own = np.array([network.node_index[node] for node in nodes])
        sites = np.union1d(network.junctions, own)
        seen = _alike(burst_impacts(network, sites, range_hops=hops, range_m=metres))
        every = np.ones(len(sites), dtype=bool)
        benefit = benefit_curve(seen, Placing.COVERED, np.isin(sites, own), every, 2 * len(nodes))
        covered, caption = "Pipes within range", "Any junction may be chosen."
    else:
        return None
    scale, title = 100, f"{covered} (%)"
    if benefit.measure == "mean":
        scale, title = 1, f"Mean impact ({impact_unit(plan) or 'as in the table'})"
    return chart(
        [(count, scale * value, scale * bound) for count, value, bound in benefit.points],
        (len(nodes), scale * benefit.own),
        x_title="Sensors",
        y_title=title,
        line_title="Adding the best site each time",
        caption=caption,
    )


def lifetime_chart(plan: Plan, board: Profile, progress: Callable[[float], None]) -> Chart | None:
    timing, sensors = plan.timing, plan.with_role(Role.SENSOR)
    by_arrival = "impacts" in options_of(plan, "schedule")
    table = plan.contamination if by_arrival else plan.bursts
    if not (timing and is_scheduled(plan) and table):
        return None
    table = table.at_sites([sensor.node for sensor in sensors])
    if not len(table.event):
        return None
    delays = _ArrivalDelays(table, timing) if by_arrival else _BurstDelays(table)
    awake = awake_mask(plan, timing)
    usual, slot_min = int(np.bincount(awake.sum(axis=1)).argmax()), timing.slot_s / 60
    slots = min(timing.slots, max(1, _MOST_CELLS // max(len(sensors), len(table.event_ids))))
    # Far below the plan's own budget, the delay would dwarf all the rest of the curve.
    own_budget = max(1, round(usual * slots / timing.slots))
    spaced = np.geomspace(max(1, own_budget / 4), slots, _BUDGETS).round().astype(int)
    budgets, points = sorted({*spaced.tolist(), own_budget}), []
    for budget in budgets:
        value, bound = delays.best(np.full(len(sensors), budget), slots)
        life = life_years(board, awake=budget, slots=slots, slot_s=timing.slot_s)
        points.append((life, value * slot_min, bound * slot_min))
        progress(len(points) / len(budgets))
    own_life = life_years(board, awake=usual, slots=timing.slots, slot_s=timing.slot_s)
    return chart(
        points,
        (own_life, delays.of(awake) * slot_min),
        x_title="Battery life (years)",
        y_title="Mean time to detection (min)" if by_arrival else "Mean wait (min)",
        line_title="A quick search for each budget",
        caption=f"The same sensors in a cycle of {slots:,} slots. All have one budget, and every "
        f"{'event that reaches one' if by_arrival else 'pipe in range'} counts alike.",
    )


def _alike(table: Impacts, undetected: float = 1) -> Scenarios:
    events = len(table.event_ids)
    return Scenarios(table, np.full(events, undetected), np.ones(events))


class _BurstDelays:
    """In slots."""

    def __init__(self, table: Impacts) -> None:
        self._table = table

    def best(self, budgets: Indices, slots: int) -> tuple[float, float]:
        problem = make_problem(self._table, Objective.DELAY, slots=slots, budgets=budgets)
        found = solve(problem, effort=_EFFORT)
        return found.value, found.bound

    def of(self, awake: Mask) -> float:
        problem = make_problem(self._table, Objective.DELAY, slots=awake.shape[1], budgets=1)
        return measure_one(problem, Objective.DELAY, awake)


class _ArrivalDelays:
    """In slots. No event that reaches a sensor is given up."""

    def __init__(self, table: Impacts, timing: Timing) -> None:
        never_min = float(table.impact.max()) + timing.cycle_s / 60
        self._events, self._slot_s = (
            _alike(table.of_events(table.is_seen), never_min),
            timing.slot_s,
        )

    def best(self, budgets: Indices, slots: int) -> tuple[float, float]:
        arrivals = arrivals_of(self._events, slots=slots, slot_s=self._slot_s)
        found = solve_for_arrivals(arrivals, budgets, Solver.BEST, seed=0, effort=_EFFORT)
        return found.value, found.bound

    def of(self, awake: Mask) -> float:
        arrivals = arrivals_of(self._events, slots=awake.shape[1], slot_s=self._slot_s)
        return arrivals.mean(waits_for(arrivals, awake).mean(axis=1))
