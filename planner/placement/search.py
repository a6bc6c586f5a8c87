"""Lazy greedy, and swaps."""

import heapq
from typing import NamedTuple

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.compiled import inlined, kernel
from planner.placement.problem import Rules
from planner.placement.savings import Savings, rows_of, saved_by


def greedy(savings: Savings, rules: Rules, start: Mask, *, per_cost: bool = False) -> Mask:
    """Add the site that saves most, or most for its cost, while one fits and saves anything.

    A site's gain only falls, so only the most hopeful is ever looked at again.
    """
    chosen, best = start.copy(), saved_by(savings, start)
    sensors, new, money = rules.room(chosen)
    prices = np.maximum(rules.costs, 1e-12) if per_cost else np.ones(len(chosen))
    site_of_row = np.repeat(np.arange(len(chosen)), np.diff(savings.site_starts))
    gained = (savings.site_savings - best[savings.site_events]).clip(0)
    gains = np.bincount(site_of_row, gained, minlength=len(chosen)) * rules.allowed
    hopes = [(-gain, site) for site, gain in enumerate((gains / prices).tolist()) if gain > 0]
    heapq.heapify(hopes)
    while hopes and sensors:
        _, site = heapq.heappop(hopes)
        if rules.is_new[site] > new or rules.costs[site] > money:
            continue
        events, saved = rows_of(savings, site)
        gain = float(np.maximum(saved - best[events], 0).sum() / prices[site])
        if gain > 0 and hopes and (-gain, site) > hopes[0]:
            heapq.heappush(hopes, (-gain, site))
        elif gain > 0:
            chosen[site], best[events] = True, np.maximum(best[events], saved)
            sensors, new = sensors - 1, new - int(rules.is_new[site])
            money -= rules.costs[site]
    return chosen


class _Standing(NamedTuple):
    members: Indices  # the chosen sites that may move. Their places number the arrays below.
    losses: Floats  # if that member left
    made_up: Floats  # the part of that loss which the site on trial would make up
    best: Floats  # for each event
    second: Floats
    owner: Indices  # the place of the member that saves most


def swap(savings: Savings, rules: Rules, start: Mask) -> Mask:
    """Add sites and exchange them, one for one, until neither saves more."""
    chosen, (sensors, new, money) = start.copy(), rules.room(start)
    members = np.flatnonzero(chosen & ~rules.fixed)
    places, events = len(members) + sensors + 1, len(savings.event_starts) - 1
    standing = _Standing(
        members=np.pad(members, (0, places - len(members))),
        losses=np.zeros(places),
        made_up=np.zeros(places),
        best=np.zeros(events),
        second=np.zeros(events),
        owner=np.zeros(events, np.int64),
    )
    least = 1e-12 * float(savings.site_savings.max(initial=0)) * events
    _swap(savings, standing, chosen, rules.costs, rules.is_new, len(members), new, money, least)
    return chosen


@kernel
def _swap(
    savings: Savings,
    standing: _Standing,
    chosen: Mask,
    costs: Floats,
    is_new: Mask,
    size: int,
    new: int,
    money: float,
    least: float,
) -> None:
    """One pass over a site's rows prices its exchange with every member (Whitaker's method)."""
    _find_best_two(savings, standing, size)
    site, unchanged = -1, 0
    while unchanged < len(chosen):
        site, unchanged = (site + 1) % len(chosen), unchanged + 1
        gain = 0.0 if chosen[site] else _gain_of_adding(savings, standing, site)
        if gain == 0:
            continue
        best_place, best_change = -1, least
        if size + 1 < len(standing.members) and is_new[site] <= new and costs[site] <= money:
            best_place, best_change = size, gain
        for place in range(size):
            member = standing.members[place]
            change = gain - standing.losses[place] + standing.made_up[place]
            fits = is_new[site] <= new + is_new[member] and costs[site] <= money + costs[member]
            if fits and change > best_change:
                best_place, best_change = place, change
            standing.made_up[place] = 0
        if best_place < 0:
            continue
        if best_place < size:
            member = standing.members[best_place]
            chosen[member], new, money = False, new + is_new[member], money + costs[member]
        chosen[site], new, money = True, new - is_new[site], money - costs[site]
        standing.members[best_place], size, unchanged = site, max(size, best_place + 1), 0
        _find_best_two(savings, standing, size)


@inlined
def _gain_of_adding(savings: Savings, standing: _Standing, site: int) -> float:
    """What adding the site would gain. Only if that is something, `made_up` is filled in."""
    gain, rows = 0.0, range(savings.site_starts[site], savings.site_starts[site + 1])
    for row in rows:
        gain += max(0.0, savings.site_savings[row] - standing.best[savings.site_events[row]])
    if gain > 0:
        for row in rows:
            event = savings.site_events[row]
            kept = min(savings.site_savings[row], standing.best[event]) - standing.second[event]
            standing.made_up[standing.owner[event]] += max(0.0, kept)
    return gain


@inlined
def _find_best_two(savings: Savings, standing: _Standing, size: int) -> None:
    for event in range(len(standing.best)):
        standing.best[event] = standing.second[event] = 0
    for place in range(size):
        site, standing.losses[place] = standing.members[place], 0
        for row in range(savings.site_starts[site], savings.site_starts[site + 1]):
            event, saving = savings.site_events[row], savings.site_savings[row]
            standing.second[event] = max(standing.second[event], min(saving, standing.best[event]))
            if saving > standing.best[event]:
                standing.best[event], standing.owner[event] = saving, place
    for event in range(len(standing.best)):
        standing.losses[standing.owner[event]] += standing.best[event] - standing.second[event]
