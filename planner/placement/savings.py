"""Every objective comes down to this: each event yields its best saving at any chosen site."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.placement.problem import Rules, Scenarios


class Savings(NamedTuple):
    """The rows that save something beyond what the fixed sites do, in two orders."""

    event_starts: Indices  # by event, the largest saving first
    event_sites: Indices
    event_savings: Floats
    site_starts: Indices
    site_events: Indices
    site_savings: Floats


def savings_of(
    scenarios: Scenarios, rules: Rules, costs: Callable[[Floats], Floats], undetected: Floats
) -> tuple[Savings, float]:
    """`costs` prices impacts, and never falls. Also returns the cost with the fixed sites alone."""
    impacts, weights = scenarios.impacts, scenarios.weights
    at_site, before = costs(impacts.impact), undetected.copy()
    is_fixed = rules.fixed[impacts.site]
    np.minimum.at(before, impacts.event[is_fixed], at_site[is_fixed])
    saving = weights[impacts.event] * (before[impacts.event] - at_site)
    _, new, money = rules.room(rules.fixed)
    is_open = rules.allowed & (rules.is_new <= new) & (rules.costs <= money)
    useful = (saving > 0) & is_open[impacts.site]
    by_event, by_site = (rows[useful[rows]] for rows in (scenarios.by_event, scenarios.by_site))
    savings = Savings(
        event_starts=np.searchsorted(impacts.event[by_event], np.arange(len(weights) + 1)),
        event_sites=impacts.site[by_event],
        event_savings=saving[by_event],
        site_starts=np.searchsorted(impacts.site[by_site], np.arange(len(is_open) + 1)),
        site_events=impacts.event[by_site],
        site_savings=saving[by_site],
    )
    return savings, float((weights * before).sum())


def saved_by(savings: Savings, chosen: Mask) -> Floats:
    """For each event."""
    best = np.zeros(len(savings.event_starts) - 1)
    for site in np.flatnonzero(chosen).tolist():
        events, saved = rows_of(savings, site)
        best[events] = np.maximum(best[events], saved)
    return best


def rows_of(savings: Savings, site: int) -> tuple[Indices, Floats]:
    rows = slice(savings.site_starts[site], savings.site_starts[site + 1])
    return savings.site_events[rows], savings.site_savings[rows]
