"""The least total cost over all events: greedy, swaps, a bound, and HiGHS on what is left."""

import math
from collections.abc import Callable

import numpy as np

from planner.arrays import Floats, Mask
from planner.placement.exact import solve_exactly
from planner.placement.problem import Found, Rules, Scenarios
from planner.placement.relaxation import Relaxation, Relaxed
from planner.placement.savings import Savings, saved_by, savings_of
from planner.placement.search import greedy, swap

ROUNDS = 1500
_PATIENCE = 20  # rounds with no better bound before the step is halved
_SMALLEST_STEP = 2e-3
_RESTART_EVERY = 40  # rounds, from the sites that the bound likes


def least_sum(
    scenarios: Scenarios,
    rules: Rules,
    costs: Callable[[Floats], Floats],
    undetected: Floats,
    *,
    start: Mask,
    cutoff: float = math.inf,
    rounds: int = ROUNDS,
    exact: bool = True,
) -> Found:
    """`costs` prices an impact, and `undetected` an event with none.

    It is never worse than `start`. A total of `cutoff` or more is of no interest, so the search
    ends once it has proven that none is less.
    """
    savings, before = savings_of(scenarios, rules, costs, undetected)
    search = _Search(savings, rules, before - cutoff)
    for first in (start, greedy(savings, rules, rules.fixed)):
        search.offer(first)
    if rules.budget < math.inf:
        search.offer(greedy(savings, rules, rules.fixed, per_cost=True))
    relaxed = search.tighten(rounds)
    if exact and not search.is_settled:
        is_open = relaxed.bound + relaxed.margins >= search.to_beat + search.least_gain
        if solved := solve_exactly(savings, rules, is_open):
            search.offer(solved[0])
            search.bound = min(search.bound, solved[1])
    bound = search.to_beat if search.is_settled else search.bound
    return Found(search.chosen, max(0.0, before - search.saved), max(0.0, before - bound))


class _Search:
    def __init__(self, savings: Savings, rules: Rules, floor: float) -> None:
        self._savings, self._rules = savings, rules
        self.chosen, self.saved = rules.fixed, 0.0
        self._most = np.zeros(len(savings.event_starts) - 1)  # that each event can save
        has_rows = np.diff(savings.event_starts) > 0
        self._most[has_rows] = savings.event_savings[savings.event_starts[:-1][has_rows]]
        self.bound = float(self._most.sum())
        # Whole savings add up in steps of their common divisor, which settles a bound sooner.
        whole, noise = savings.event_savings.clip(max=2**53).astype(np.int64), 1e-10 * self.bound
        step = int(np.gcd.reduce(whole)) if (whole == savings.event_savings).all() else 0
        self._floor = max(0.0, floor) // step * step if step else floor
        self.least_gain = max(noise, step - max(noise, 1e-6 * step), 1e-300)

    @property
    def to_beat(self) -> float:
        return max(self.saved, self._floor)

    @property
    def is_settled(self) -> bool:
        return self.bound < self.to_beat + self.least_gain

    def offer(self, start: Mask) -> None:
        chosen = swap(self._savings, self._rules, start)
        saved = float(saved_by(self._savings, chosen).sum())
        if saved > self.saved:
            self.chosen, self.saved = chosen, saved

    def tighten(self, rounds: int) -> Relaxed:
        """Lower the bound by subgradient steps of Polyak's length, and return its best state."""
        relaxation = Relaxation(self._savings, self._rules)
        tolls = saved_by(self._savings, self.chosen)
        best = relaxed = relaxation.at(tolls)
        direction, step, stalled = np.zeros(len(tolls)), 1.0, 0
        for done in range(1, rounds + 1):
            self.bound = min(self.bound, best.bound)
            if self.is_settled or step < _SMALLEST_STEP:
                break
            # Keeping part of the last direction damps the zigzag.
            direction = 0.7 * direction + relaxed.slope
            direction[np.where(direction > 0, tolls <= 0, tolls >= self._most)] = 0
            length = step * (relaxed.bound - self.to_beat) / max(1.0, (direction**2).sum())
            tolls = np.minimum(np.maximum(tolls - length * direction, 0), self._most)
            relaxed = relaxation.at(tolls)
            best, stalled = (relaxed, 0) if relaxed.bound < best.bound else (best, stalled + 1)
            if stalled == _PATIENCE:
                step, stalled = step / 2, 0
            if done % _RESTART_EVERY == 0:
                liked = np.argsort(-relaxed.margins, kind="stable")
                useful = liked[np.diff(self._savings.site_starts)[liked] > 0]
                self.offer(self._rules.extended(self._rules.fixed, useful))
        return best
