"""Scheduling for targets that sensors within range see at once."""

from dataclasses import replace

import numpy as np

from mainswatch.schedule.request import LIFE, Request
from mainswatch.schedule.result import Measured
from mainswatch.schedule.targets import find_targets
from planner.arrays import Indices, Mask
from planner.events.impacts import Impacts
from planner.network.model import Network
from planner.scheduling.effort import Effort
from planner.scheduling.life import longest_life
from planner.scheduling.measures import measure, measure_one
from planner.scheduling.problem import Objective, make_problem
from planner.scheduling.solve import Solution, Solver, solve


class ByRange:
    def __init__(self, request: Request, network: Network, sites: Indices, slots: int) -> None:
        self._request = request
        self._targets = find_targets(
            network,
            sites,
            request.targets,
            request.weights,
            range_hops=request.range_hops,
            range_m=request.range_m,
        )
        self._problem = make_problem(
            self._targets.impacts,
            request.minimised,
            slots=1 if request.objective == LIFE else slots,
            budgets=1,
            weights=self._targets.weights,
            count=request.count,
        )

    @property
    def bursts(self) -> Impacts | None:
        return self._targets.bursts

    def solve(self, budgets: Indices, effort: Effort) -> Solution:
        request, problem = self._request, replace(self._problem, budgets=budgets)
        solver, seed, noise = Solver(request.solver), request.seed, request.noise
        if request.objective != LIFE:
            return solve(problem, solver, seed=seed, effort=effort, noise=noise)
        return longest_life(
            problem, solver, disjoint=request.disjoint, seed=seed, effort=effort, noise=noise
        )

    def delay(self, awake: Mask) -> float:
        return measure_one(self._problem, Objective.DELAY, awake)

    def measure(self, awake: Mask) -> Measured:
        problem = replace(self._problem, slots=awake.shape[1])
        measures, is_used = measure(problem, awake), np.asarray(awake.any(axis=1))
        return Measured(
            **vars(measures),
            unseen_pipes=self._targets.unseen("pipe", is_used),
            unseen_nodes=self._targets.unseen("node", is_used),
        )
