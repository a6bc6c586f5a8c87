"""A long cycle with many awake slots is first solved as a short one, which is then repeated."""

from dataclasses import replace

import numpy as np

from planner.arrays import Mask
from planner.scheduling.problem import Problem

_SHORT_BUDGETS = range(2, 7)
_FEW_AWAKE_SLOTS = 3_000
_NEAR_ENOUGH = 0.98  # of the share of slots awake


def fold(problem: Problem) -> Problem | None:
    """The same problem on a short cycle, with about the same share awake, if that pays."""
    on_battery = problem.budgets[problem.budgets < problem.slots]
    budget = int(np.median(on_battery)) if len(on_battery) else 0
    if budget <= _SHORT_BUDGETS[-1]:
        return None
    cycles = {short: -(-problem.slots * short // budget) for short in _SHORT_BUDGETS}
    enough = _NEAR_ENOUGH * budget / problem.slots
    slots = cycles[max(cycles, key=lambda short: min(short / cycles[short], enough))]
    # Repeats that do not fit leave a seam. That costs more than a small problem gains, unless
    # sites are to be chosen: a sensor with many slots hardly ever fits in at another site.
    fits = problem.slots % slots == 0 and budget * slots % problem.slots == 0
    if not fits and problem.count is None and budget * len(on_battery) <= _FEW_AWAKE_SLOTS:
        return None
    return replace(
        problem, slots=slots, budgets=np.maximum(1, problem.budgets * slots // problem.slots)
    )


def unfold(problem: Problem, short: Mask, chance: np.random.Generator) -> Mask:
    """Repeat a short schedule to the full length. It may leave some of a budget unspent."""
    awake = np.ascontiguousarray(short[:, np.arange(problem.slots) % short.shape[1]])
    excess = awake.sum(axis=1) - problem.budgets
    for sensor in np.flatnonzero(excess > 0):
        dropped = chance.choice(np.flatnonzero(awake[sensor]), excess[sensor], replace=False)
        awake[sensor, dropped] = False
    return awake
