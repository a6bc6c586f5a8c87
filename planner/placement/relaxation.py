"""The Lagrangian bound on savings.

Each event is paid a *toll*, and a site earns whatever it saves above the tolls. The tolls plus the
most that sites within the rules can earn is a bound, whatever the tolls are.
"""

import math
from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats
from planner.compiled import kernel
from planner.placement.problem import Rules
from planner.placement.savings import Savings


@dataclass(frozen=True, eq=False)
class Relaxed:
    bound: float
    margins: Floats  # a placement with a site whose margin is -m saves at most the bound less m
    slope: Floats  # of the bound, for each toll


class Relaxation:
    def __init__(self, savings: Savings, rules: Rules) -> None:
        self._savings, self._rules = savings, rules
        self._sensors, self._new, self._money = rules.room(rules.fixed)
        self._limits_new = self._new < self._sensors

    def at(self, tolls: Floats) -> Relaxed:
        earnings = np.zeros(len(self._rules.costs))
        _add_earnings(self._savings, tolls, earnings)
        total, margins, taken = self._by_count(earnings)
        if self._money < math.inf:  # either limit alone gives a bound
            by_money = self._by_money(earnings)
            total, margins, taken = by_money if by_money[0] < total else (total, margins, taken)
        slope = np.ones(len(tolls))
        _subtract_served(self._savings, tolls, taken, slope)
        return Relaxed(float(tolls.sum()) + total, margins, slope)

    def _by_count(self, earnings: Floats) -> tuple[float, Floats, Floats]:
        """The best earners, of which only so many are new."""
        running, bar_for_new = earnings, 0.0
        if self._limits_new:
            is_new = self._rules.is_new
            best_new, bar_for_new = _take_largest(earnings * is_new, self._new)
            running = earnings * np.where(is_new, best_new, 1)
        taken, bar = _take_largest(running, self._sensors)
        bars = np.where(self._rules.is_new, max(bar, bar_for_new), bar) if bar_for_new else bar
        return float((running * taken).sum()), earnings - bars, taken * (running > 0)

    def _by_money(self, earnings: Floats) -> tuple[float, Floats, Floats]:
        """The best earners for their cost, and a part of the next."""
        costs, sites = np.maximum(self._rules.costs, 1e-300), np.flatnonzero(earnings)
        sites = sites[np.argsort(costs[sites] / earnings[sites], kind="stable")]
        spent = np.cumsum(costs[sites])
        whole, taken, rate = np.searchsorted(spent, self._money, "right"), 0 * earnings, 0.0
        taken[sites[:whole]] = 1
        if whole < len(sites):
            last = sites[whole]
            taken[last] = 1 - (spent[whole] - self._money) / costs[last]
            rate = earnings[last] / costs[last]
        return float((earnings * taken).sum()), earnings - rate * costs, taken


def _take_largest(values: Floats, count: int) -> tuple[Floats, float]:
    """1 for each of the largest, and the least of them."""
    taken = np.zeros(len(values))
    if not count:
        return taken, float(values.max())
    top = np.argpartition(values, -count)[-count:] if count < len(values) else slice(None)
    taken[top] = 1
    return taken, float(values[top].min())


@kernel
def _add_earnings(savings: Savings, tolls: Floats, earnings: Floats) -> None:
    for event in range(len(tolls)):
        for row in range(savings.event_starts[event], savings.event_starts[event + 1]):
            if savings.event_savings[row] <= tolls[event]:
                break
            earnings[savings.event_sites[row]] += savings.event_savings[row] - tolls[event]


@kernel
def _subtract_served(savings: Savings, tolls: Floats, taken: Floats, slope: Floats) -> None:
    for site in range(len(taken)):
        if taken[site]:
            for row in range(savings.site_starts[site], savings.site_starts[site + 1]):
                if savings.site_savings[row] > tolls[savings.site_events[row]]:
                    slope[savings.site_events[row]] -= taken[site]
