"""A lower bound on the beacons, from sets of sites of which one must have a beacon.

HiGHS finds the fewest sites that meet the conflicts known so far. If those leave a leg too long,
that leg gives a new conflict. If they do not, they are the best.
"""

import numpy as np
import scipy
from scipy import sparse

from planner.arrays import Indices
from planner.covering import fewest_to_cover, priced_bound
from planner.mobile.beacons.course import Course
from planner.mobile.beacons.moves import conflict_at

# Cells are sites in conflicts, summed over the rounds.
_WHOLE_CELLS = 8000  # past these, only the linear programme is solved
_MOST_CELLS = 500_000
_MOST_ROUNDS = 25
_MOST_WORK = 200_000_000  # nodes met by searches


def prove(
    course: Course, limit: int, best: Indices, enough: int, chance: np.random.Generator
) -> tuple[Indices, int]:
    """The best beacons, which are those given or fewer, and a bound. It stops at `enough`."""
    conflicts: dict[tuple[int, ...], None] = {}
    bound, hint, all_cells = int(not course.keeps_to(limit, best[:0])), best, 0
    last_work = course.work + _MOST_WORK
    for _ in range(_MOST_ROUNDS):
        if bound >= min(enough, len(best)) or course.work > last_work:
            break
        mended = _mend(course, limit, hint, conflicts, chance, last_work)
        best = min(best, mended, key=len)
        sizes = [*map(len, conflicts)]
        if not sizes or (all_cells := all_cells + sum(sizes)) > _MOST_CELLS:
            break
        cells = (np.ones(sum(sizes)), np.concatenate([*conflicts]), np.cumsum([0, *sizes]))
        table = sparse.csr_array(cells, shape=(len(sizes), len(course.fixed)))[:, course.sites]
        is_small = all_cells <= _WHOLE_CELLS
        chosen, proven = fewest_to_cover(table) if is_small else _relaxed(table, chance)
        bound, hint = max(bound, proven), course.sites[chosen > 0]
    return best, bound


def _relaxed(table: sparse.csr_array, chance: np.random.Generator) -> tuple[Indices, int]:
    rows, columns = table.shape
    result = scipy.optimize.linprog(np.ones(columns), -table, -np.ones(rows), method="highs-ipm")
    rounded = (result.x > chance.random(columns)).astype(np.int64)
    return rounded, priced_bound(table, -result.ineqlin.marginals)


def _mend(
    course: Course,
    limit: int,
    hint: Indices,
    conflicts: dict[tuple[int, ...], None],
    chance: np.random.Generator,
    last_work: int,
) -> Indices:
    """Take away all the beacons that can be spared, those of the hint last, and note why not."""
    legs, (sites, tried) = course.legs(course.sites), np.empty((2, len(course.fixed)), np.int64)
    for group in (np.setdiff1d(course.sites, hint), hint):
        for node in chance.permutation(group):
            if course.work > last_work:
                break
            if size := conflict_at(legs, node, limit, sites, tried):
                conflicts[tuple(sorted(sites[:size].tolist()))] = None
    return course.placed()
