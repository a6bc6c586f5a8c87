"""The fewest beacons for a longest leg, or the shortest longest leg for so many beacons."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cache

import numpy as np

from planner.arrays import Indices
from planner.compiled import new_stream
from planner.mobile.beacons.baselines import at_random, by_potential
from planner.mobile.beacons.course import Course
from planner.mobile.beacons.moves import anneal
from planner.mobile.beacons.proof import prove

_MOVES_PER_SITE = 2000
_MOST_WORK = 400_000_000  # nodes met by searches


class Solver(StrEnum):
    BEST = "best"
    PAPER = "paper"
    RANDOM = "random"


@dataclass(frozen=True, eq=False)
class Beacons:
    nodes: Indices  # beyond the fixed ones
    worst_suspects: int  # the most pipes of the zone in one leg
    bound: int  # proven, on whichever of these two was not given


def fewest_beacons(
    course: Course, limit: int, solver: Solver = Solver.BEST, seed: int = 0
) -> Beacons:
    """No leg holds more than `limit` pipes of the zone, unless no beacon can divide it."""
    found = _beacons_by_solver(course, limit, solver, seed, effort=1)
    best, bound = prove(course, limit, found, len(found), np.random.default_rng(seed))
    found = best if solver is Solver.BEST else found
    return Beacons(found, course.longest_leg(found), bound)


def shortest_legs(
    course: Course, count: int, solver: Solver, seed: int, progress: Callable[[float], None]
) -> Beacons:
    """At most `count` beacons. Their bound is on the longest leg."""
    least, most = course.longest_leg(course.sites), course.longest_leg(course.sites[:0])
    limits = range(max(1, least), max(1, most) + 1)

    def lowest(effort: float, how: Solver) -> tuple[int, Indices]:
        place = cache(lambda limit: _beacons_by_solver(course, limit, how, seed, effort))
        limit = limits[bisect_left(limits[:-1], True, key=lambda k: len(place(k)) <= count)]
        return limit, place(limit) if len(place(limit)) <= count else course.sites[:0]

    limit, found = lowest(0.1, solver)
    bound, chance = least, np.random.default_rng(seed)
    if solver is Solver.BEST:
        limit, found = min((limit, found), lowest(0, Solver.PAPER), key=lambda each: each[0])
    progress(0.5)
    # Try for one pipe fewer in earnest. Where that fails, it may be proven impossible.
    step = 1
    while (fewer := limit - step) >= limits[0]:
        tried = _beacons_by_solver(course, fewer, Solver.BEST, seed, effort=1 if step == 1 else 0)
        tried, needed = prove(course, fewer, tried, count + 1, chance)
        if needed > count:
            bound = fewer + 1
            break
        if len(tried) <= count and solver is Solver.BEST:
            limit, found, step = fewer, tried, 1
        else:
            step *= 2
    return Beacons(found, course.longest_leg(found), bound)


def _beacons_by_solver(
    course: Course, limit: int, solver: Solver, seed: int, effort: float
) -> Indices:
    chance = np.random.default_rng(seed)
    if solver is Solver.RANDOM:
        return at_random(course, limit, chance)
    papers = by_potential(course, limit)
    if solver is Solver.PAPER:
        return papers
    start = min(course.pruned(limit, papers), course.pruned(limit, course.sites), key=len)
    if not len(start) or not effort:
        return start
    legs, near = course.legs(start), np.empty(2 * len(course.fixed), dtype=np.int64)
    moves, work = int(effort * _MOVES_PER_SITE * len(course.sites)), int(effort * _MOST_WORK)
    anneal(legs, course.sites, limit, moves, work, new_stream(chance), near)
    return min(course.pruned(limit, course.placed()), start, key=len)
