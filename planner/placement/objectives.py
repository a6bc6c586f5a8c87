"""The four objectives, each as one or more least sums."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from planner.arrays import Floats, Mask
from planner.placement.problem import Found, Objective, Rules, Scenarios
from planner.placement.sums import least_sum

_TAIL_WORK = 30_000_000  # rows, over all the sums that CVaR may take
_TAIL_SUMS = (20, 300)
_NARROW = 0.05  # on a wider interval even the exact sum rarely cuts it off
_MOST_EXACT_SUMS = 30
_BRIEF = 200  # rounds


def optimise(scenarios: Scenarios, rules: Rules, objective: Objective, start: Mask) -> Found:
    """The result is never worse than `start`, which obeys the rules."""
    if objective is Objective.WORST:
        chosen, bound = _least_worst(scenarios, rules, start)
    elif objective is Objective.CVAR:
        chosen, bound = _least_tail(scenarios, rules, start)
    else:
        found = least_sum(scenarios, rules, *as_costs(scenarios, objective), start=start)
        total = float(scenarios.weights.sum())
        chosen = found.chosen
        bound = found.bound / total if objective is Objective.MEAN else total - found.bound
    value = scenarios.value(objective, chosen)
    sign = -1 if objective is Objective.COVERED else 1
    noise = 1e-12 * (scenarios.weights.sum() if sign < 0 else scenarios.undetected.max())
    return Found(chosen, value, value if sign * (value - bound) <= noise else bound)


def as_costs(
    scenarios: Scenarios, objective: Objective
) -> tuple[Callable[[Floats], Floats], Floats]:
    """What an impact costs, and an undetected event. It is the mean for all but `covered`."""
    if objective is Objective.COVERED:
        return partial(_exceeds, scenarios.credit), np.ones(len(scenarios.weights))
    return np.asarray, scenarios.undetected


def _exceeds(limit: float, impacts: Floats) -> Floats:
    return (impacts > limit).astype(np.float64)


def _levels(scenarios: Scenarios, low: float, high: float) -> list[float]:
    """The impacts that an event can end with, between two."""
    levels = np.union1d(scenarios.impacts.impact, scenarios.undetected)
    return [float(level) for level in levels[(levels >= low) & (levels <= high)]]


def _least_worst(scenarios: Scenarios, rules: Rules, chosen: Mask) -> tuple[Mask, float]:
    """Bisect for the least impact within which every event can be covered."""
    unweighted = replace(scenarios, weights=np.ones(len(scenarios.weights)))
    worst = partial(scenarios.value, Objective.WORST)
    levels = _levels(scenarios, worst(rules.allowed), worst(chosen))
    proven, low, high = 0, 0, len(levels) - 1
    while low < high:
        middle = (low + high) // 2
        misses = partial(_exceeds, levels[middle])
        found = least_sum(
            unweighted, rules, misses, misses(scenarios.undetected), start=chosen, cutoff=1
        )
        if found.value == 0:
            chosen, high = found.chosen, levels.index(worst(found.chosen))
        else:
            low, proven = middle + 1, middle + 1 if found.bound > 1e-6 else proven

    # Many placements share a worst case, so a low mean chooses among them.
    limit, charge = worst(chosen), 2 * scenarios.weights.sum() / scenarios.weights.min()

    def costs(impacts: Floats) -> Floats:
        return np.where(impacts > limit, charge * limit + 1, impacts)

    tied = least_sum(
        scenarios,
        rules,
        costs,
        costs(scenarios.undetected),
        start=chosen,
        rounds=_BRIEF,
        exact=False,
    )
    return tied.chosen if worst(tied.chosen) <= limit else chosen, levels[proven]


def _least_tail(scenarios: Scenarios, rules: Rules, chosen: Mask) -> tuple[Mask, float]:
    """Branch and bound on where the tail starts.

    If that is from a to b, CVaR is at least a, plus the excess over a of the impacts above b, over
    the tail's weight. For a = b it is no more than that either.
    """
    cvar = partial(scenarios.value, Objective.CVAR)
    tail_weight = scenarios.tail * float(scenarios.weights.sum())

    def bound_between(low: float, high: float, rounds: int, exact: bool) -> float:
        nonlocal chosen

        def costs(impacts: Floats) -> Floats:
            return np.where(impacts > high, impacts - low, 0.0)

        found = least_sum(
            scenarios,
            rules,
            costs,
            costs(scenarios.undetected),
            start=chosen,
            cutoff=(cvar(chosen) - low) * tail_weight,
            rounds=rounds,
            exact=exact,
        )
        chosen = min(chosen, found.chosen, key=cvar)
        return low + found.bound / tail_weight

    # A good placement first, so that more is cut off: a low mean, then a low tail where it starts.
    mean = least_sum(
        scenarios, rules, np.asarray, scenarios.undetected, start=chosen, rounds=0, exact=False
    )
    chosen = min(chosen, mean.chosen, key=cvar)
    for _ in range(3):
        start = scenarios.start_of_tail(scenarios.outcomes(chosen))
        bound_between(start, start, 0, False)

    ideal = scenarios.outcomes(rules.allowed)
    levels = _levels(scenarios, scenarios.start_of_tail(ideal), cvar(chosen) * (1 + 1e-12))
    waiting, settled = [(cvar(rules.allowed), 0, len(levels) - 1)], [np.inf]
    sums = np.clip(_TAIL_WORK // max(1, len(scenarios.impacts.event)), *_TAIL_SUMS)
    exact_sums = itertools.count()
    for _ in range(sums):
        if not waiting or waiting[0][0] >= cvar(chosen) * (1 - 1e-12):
            break
        bound, first, last = heapq.heappop(waiting)
        low, high = levels[first], levels[last]
        exact = high - low <= _NARROW * high and next(exact_sums) < _MOST_EXACT_SUMS
        bound = max(bound, bound_between(low, high, _BRIEF, exact))
        if first == last:
            settled.append(bound)
        else:
            middle = (first + last) // 2
            heapq.heappush(waiting, (bound, first, middle))
            heapq.heappush(waiting, (max(bound, levels[middle + 1]), middle + 1, last))
    return chosen, min(cvar(chosen), *settled, *(bound for bound, _, _ in waiting))
