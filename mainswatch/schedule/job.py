"""From a request to its result."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mainswatch.schedule.cycle import settle_cycle
from mainswatch.schedule.request import LIFE, Request
from mainswatch.schedule.result import CurvePoint, ScheduleResult
from mainswatch.schedule.sensors import choose_sites, read_sensors
from mainswatch.schedule.targets import find_targets
from planner.battery.lifetime import in_words, life_years
from planner.battery.profile import Profile
from planner.plan import Plan
from planner.quantities import YEAR_S, parse_duration_s
from planner.scheduling.effort import Effort
from planner.scheduling.life import longest_life
from planner.scheduling.measures import measure
from planner.scheduling.problem import make_problem
from planner.scheduling.solve import Solution, Solver, solve

_CURVE_POINTS = 10

_log = logging.getLogger(__name__)


class Job:
    """Making one reads and checks all the input, so a mistake never costs a search."""

    def __init__(self, request: Request, plan: Plan) -> None:
        self.request = request
        self.cycle = settle_cycle(request, plan.timing)
        limit = request.time_limit
        self._time_limit_s = None if limit is None else parse_duration_s(limit, "--time-limit")
        network, slots = plan.network, self.cycle.timing.slots
        sites = choose_sites(plan, request.sensors, is_placing=request.count is not None)
        self.sensors = read_sensors(network, sites, request.budgets, request.mains, most=slots)
        self.targets = find_targets(
            network,
            sites,
            request.targets,
            request.weights,
            range_hops=request.range_hops,
            range_m=request.range_m,
        )
        if request.objective == LIFE:
            slots, budgets = 1, self.sensors.budgets(self.cycle.awake)
        else:
            budgets = self.sensors.budgets(self.cycle.awake, slots)
        self._problem = make_problem(
            self.targets.impacts,
            request.minimised,
            slots=slots,
            budgets=budgets,
            weights=self.targets.weights,
            count=request.count,
        )

    def run(self, progress: Callable[[float], None]) -> ScheduleResult:
        request, board = self.request, self.cycle.board
        effort = Effort(request.steps, self._time_limit_s, report=progress)
        if request.objective == LIFE:
            solution = longest_life(
                self._problem,
                Solver(request.solver),
                disjoint=request.disjoint,
                seed=request.seed,
                effort=effort,
                noise=request.noise,
            )
            return self._result(solution)
        if not (request.curve and board):
            return self._result(self._solve(self.cycle.awake, effort))
        # The curve takes twice the effort again, and leaves the schedule as it would be without.
        effort = replace(effort, share=3.0)
        solution = self._solve(self.cycle.awake, effort.part(0, 1 / 3))
        return replace(
            self._result(solution), curve=self._curve(board, solution, effort.part(1 / 3, 1))
        )

    def _solve(self, awake: int, effort: Effort) -> Solution:
        problem = replace(self._problem, budgets=self.sensors.budgets(awake, self._problem.slots))
        solver, seed, noise = Solver(self.request.solver), self.request.seed, self.request.noise
        return solve(problem, solver, seed=seed, effort=effort, noise=noise)

    def _curve(self, board: Profile, chosen: Solution, effort: Effort) -> tuple[CurvePoint, ...]:
        slots, slot_s = self.cycle.timing.slots, self.cycle.timing.slot_s
        others = set(np.geomspace(1, slots, _CURVE_POINTS).round().astype(int).tolist())
        others -= {self.cycle.awake}
        solutions = {self.cycle.awake: chosen} | {
            awake: self._solve(awake, effort.part(done / len(others), (done + 1) / len(others)))
            for done, awake in enumerate(sorted(others))
        }
        return tuple(
            CurvePoint(
                awake=awake,
                life_years=life_years(board, awake=awake, slots=slots, slot_s=slot_s),
                delay_min=measure(self._problem, solution.awake).delay * slot_s / 60,
                value=solution.value,
                bound=solution.bound,
            )
            for awake, solution in sorted(solutions.items(), reverse=True)
        )

    def _result(self, solution: Solution) -> ScheduleResult:
        slots, slot_s, board = solution.awake.shape[1], self.cycle.timing.slot_s, self.cycle.board
        measures = measure(replace(self._problem, slots=slots), solution.awake)
        schedule = solution.slots_by_sensor(self.targets.impacts.site_ids)
        is_used = np.asarray(solution.awake.any(axis=1))
        value, bound = solution.value, solution.bound
        return ScheduleResult(
            objective=self.request.objective,
            once=self.request.once,
            solver=self.request.solver,
            value=value,
            bound=bound,
            gap=abs(value - bound) / max(value, bound) if value != bound else 0.0,
            slots=slots,
            slot_s=slot_s,
            awake=self.cycle.awake,
            delay=measures.delay,
            delay_once=measures.delay_once,
            worst_delay=measures.worst_delay,
            delay_min=measures.delay * slot_s / 60,
            worst_delay_min=measures.worst_delay * slot_s / 60,
            coverage=measures.coverage,
            isolation=measures.isolation,
            unseen_pipes=self.targets.unseen("pipe", is_used),
            unseen_nodes=self.targets.unseen("node", is_used),
            board=board.name if board else None,
            life_years=self._lives(board, schedule, slots) if board else {},
            curve=(),
            plan_revision=None,
            schedule=schedule,
        )

    def _lives(
        self, board: Profile, schedule: dict[str, tuple[int, ...]], slots: int
    ) -> dict[str, float | None]:
        site_ids, slot_s = self.targets.impacts.site_ids, self.cycle.timing.slot_s
        on_mains = {site_ids[site] for site in np.flatnonzero(self.sensors.on_mains)}
        lives = {
            node: life_years(board, awake=len(awake), slots=slots, slot_s=slot_s)
            for node, awake in schedule.items()
            if node not in on_mains
        }
        wanted = (self.cycle.lifetime_s or 0) / YEAR_S
        if short := [node for node, life in lives.items() if life < wanted]:
            _log.warning(
                "--budgets leaves %d of the sensors short of %s. The one at %r lasts %s.",
                len(short),
                in_words(wanted),
                min(short, key=lives.__getitem__),
                in_words(min(lives.values())),
            )
        return {node: lives.get(node) for node in schedule}
