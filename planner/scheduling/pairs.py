"""What two targets with shared sensors must lose, because both cannot be watched evenly."""

import numpy as np
from scipy import sparse

from planner.arrays import Floats, Indices
from planner.compiled import kernel
from planner.scheduling.measures import least_costs, least_wait
from planner.scheduling.problem import Objective, Problem

_MOST_OVERLAPS = 20_000_000
_MOST_PAIRS = 300_000
_MOST_WORK = 400_000_000


def shared_slots(problem: Problem) -> tuple[Indices, Indices, Indices]:
    """Each pair of targets that share sensors, and those sensors' awake slots.

    If there are too many pairs it gives none, which only weakens a bound.
    """
    if (problem.reach**2).sum() > _MOST_OVERLAPS:
        none = np.empty(0, dtype=np.int64)
        return none, none, none
    pairs = sparse.triu(problem.seen_by.multiply(problem.budgets) @ problem.sees, k=1)
    return pairs.row, pairs.col, pairs.data


def excess_of_pairs(problem: Problem) -> float:
    """What can be added to the counting bound on delay.

    Each pair is solved exactly on its own. A target's weight is then dealt out among its pairs,
    those with the largest excess first, so that no part of it counts twice.
    """
    if problem.objective is Objective.COVERAGE:
        return 0.0
    one, other, excess = _excesses(problem)
    order = np.argsort(-excess, kind="stable")[: min(_MOST_PAIRS, np.count_nonzero(excess))]
    left, total = problem.weights.tolist(), 0.0
    for first, second, pair_excess in zip(
        one[order].tolist(), other[order].tolist(), excess[order].tolist(), strict=True
    ):
        weight = min(left[first], left[second])
        left[first] -= weight
        left[second] -= weight
        total += weight * pair_excess
    return total


def _excesses(problem: Problem) -> tuple[Indices, Indices, Floats]:
    one, other, shared = shared_slots(problem)
    supply = np.minimum(problem.supply, problem.slots)
    gaps = shared + problem.cycle - problem.slots
    own = np.maximum(0, [supply[one] - shared, supply[other] - shared])
    most_gaps = min(problem.cycle, int(gaps.max(initial=1)))
    most_own = int((8 * _MOST_WORK / (most_gaps * problem.cycle**2)) ** 0.25) - 1
    # A target that can be watched in every slot asks nothing of the other.
    kept = (own.max(axis=0) <= most_own) & (own.max(axis=0) + shared < problem.slots)
    one, other, gaps, own = one[kept], other[kept], gaps[kept], own[:, kept]
    if not kept.any():
        return one, other, np.empty(0)
    waits = least_joint_waits(problem.cycle, int(gaps.max()), int(own.max()))
    alone = least_costs(problem)[supply]
    return one, other, waits[gaps, own[0], own[1]] - alone[one] - alone[other]


def least_joint_waits(cycle: int, most_gaps: int, most_own: int) -> Floats:
    """The least total wait of two targets, by (shared slots, one's own slots, the other's).

    The shared slots cut the cycle into gaps. Within a gap, each target spaces its own evenly.
    """
    alone = least_wait(np.arange(cycle + 1)[:, None], np.arange(1, most_own + 2)).astype(np.float64)
    in_one_gap = alone[:, :, None] + alone[:, None, :]
    waits = np.full((most_gaps + 1, *in_one_gap.shape), np.inf)
    waits[0, 0] = 0
    for gaps in range(most_gaps):
        _add_gap(waits[gaps], in_one_gap, waits[gaps + 1])
    return waits[:, cycle]


@kernel
def _add_gap(before: Floats, in_one_gap: Floats, after: Floats) -> None:
    """A (min, +) convolution over (length, one's own slots, the other's)."""
    lengths, sizes, _ = before.shape
    for length, ones, others in np.ndindex(lengths, sizes, sizes):
        wait = before[length, ones, others]
        for gap in range(1, lengths - length if wait < np.inf else 0):
            for one in range(sizes - ones):
                for other in range(sizes - others):
                    cell = (length + gap, ones + one, others + other)
                    after[cell] = min(after[cell], wait + in_one_gap[gap, one, other])
