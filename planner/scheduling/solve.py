"""A schedule, and the proof of how near the best it is."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from planner.arrays import Indices, Mask
from planner.scheduling.annealing import anneal
from planner.scheduling.baselines import at_random, blll, greedy, greedy_sites
from planner.scheduling.bounds import lower_bound
from planner.scheduling.effort import Effort
from planner.scheduling.exact import solve_exactly
from planner.scheduling.folding import fold, unfold
from planner.scheduling.measures import cost_of, reaches, unseen_weight, value_of
from planner.scheduling.problem import Objective, Problem


class Solver(StrEnum):
    BEST = "best"
    BLLL = "blll"
    GREEDY = "greedy"
    RANDOM = "random"


@dataclass(frozen=True, eq=False)
class Solution:
    awake: Mask  # (sensor, slot). A site that was not chosen is never awake.
    value: float
    bound: float  # proven: no schedule has a better value. The two are equal at a proven optimum.

    def slots_by_sensor(self, site_ids: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
        rows = zip(site_ids, self.awake, strict=True)
        return {site: tuple(np.flatnonzero(row).tolist()) for site, row in rows if row.any()}


def solve(
    problem: Problem,
    solver: Solver = Solver.BEST,
    *,
    seed: int = 0,
    effort: Effort | None = None,
    noise: float | None = None,
) -> Solution:
    """Every sensor in use spends its whole budget. `noise` is for BLLL alone."""
    chance, effort = np.random.default_rng(seed), effort or Effort()
    bound, is_proven = lower_bound(problem), False
    if solver is Solver.BEST:
        awake = _search(problem, bound, effort, chance)
    elif solver is Solver.BLLL:
        awake = blll(problem, effort, chance, noise)
    else:
        awake = greedy(problem, effort) if solver is Solver.GREEDY else at_random(problem, chance)

    cost = cost_of(problem, problem.objective, awake)
    if solver is Solver.BEST and not reaches(cost, bound):
        awake, is_proven = solve_exactly(problem, awake)
        cost = cost_of(problem, problem.objective, awake)
    if problem.objective is Objective.DELAY and (unseen := unseen_weight(problem, awake)):
        bound = lower_bound(problem, unseen)
    if is_proven or reaches(cost, bound):
        bound = cost
    effort.report(1.0)
    value, bound = (value_of(problem, problem.objective, each, awake) for each in (cost, bound))
    return Solution(awake, value, bound)


def _search(problem: Problem, goal: float, effort: Effort, chance: np.random.Generator) -> Mask:
    if short := fold(problem):
        folded = _search(short, lower_bound(short), effort.part(0, 0.9), chance)
        start, sensors = unfold(problem, folded, chance), np.flatnonzero(folded.any(axis=1))
        effort = effort.part(0.9, 1)
    else:
        start, sensors = np.zeros((problem.sensors, problem.slots), bool), greedy_sites(problem)
        if problem.count and problem.objective is Objective.DELAY:
            sensors = _see_most(problem, sensors, effort.part(0, 0.3), chance)
            effort = effort.part(0.3, 1)
    return anneal(problem, start, sensors, goal=goal, effort=effort, chance=chance)


def _see_most(
    problem: Problem, sensors: Indices, effort: Effort, chance: np.random.Generator
) -> Indices:
    """Seeing the most targets is coverage with one slot, in which every sensor is awake."""
    budgets = np.ones_like(problem.budgets)
    seeing = replace(problem, objective=Objective.COVERAGE, slots=1, budgets=budgets)
    start = np.zeros((problem.sensors, 1), bool)
    return np.flatnonzero(anneal(seeing, start, sensors, goal=0, effort=effort, chance=chance))
