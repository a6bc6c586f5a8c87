"""Proven limits on the cost of any schedule. docs/scheduling-methods.md gives the arguments."""

from dataclasses import replace

import numpy as np

from planner.arrays import Floats
from planner.scheduling.measures import least_costs
from planner.scheduling.pairs import excess_of_pairs, shared_slots
from planner.scheduling.problem import Objective, Problem

_PRICE_ROUNDS = 1000


def lower_bound(problem: Problem, unseen: float = 0.0) -> float:
    """No schedule costs less.

    Where sensors are chosen for the repeating delay, it holds for the choices that leave no more
    weight than `unseen` out of sight.
    """
    if problem.objective is Objective.ISOLATION:
        return max(_isolation_by_slots(problem), _isolation_by_pairs(problem))
    if problem.count is None:
        return counting_bound(problem) + excess_of_pairs(problem)
    costs = least_costs(problem)
    if problem.objective is not Objective.DELAY:
        return _by_prices(problem, costs)
    # Any charge for an unseen target gives a bound, and a moderate one gives the best.
    charges = problem.slots**2 * np.array([1.0, 4.0])
    bounds = [_by_prices(problem, np.append(charge, costs[1:])) for charge in charges]
    return float(np.max(bounds - charges * unseen, initial=0)) + problem.unseen_cost * unseen


def counting_bound(problem: Problem) -> float:
    """A target is watched in no more slots than its sensors have, at best evenly spaced."""
    costs = least_costs(problem)[np.minimum(problem.supply, problem.slots)]
    return float((problem.weights * costs).sum())


def _by_prices(problem: Problem, costs: Floats) -> float:
    """Counting, for a choice of sites: a Lagrangian bound, raised by subgradient steps.

    Each target buys slots at a price of its own, and the sites that would earn most sell them.
    Whatever the prices, what targets spend less what sites earn is a bound.
    """
    count, weights, sees = problem.count or 0, problem.weights, problem.sees.astype(np.float64)
    fewest, lot = int(problem.budgets.min()), int(np.gcd.reduce(problem.budgets))
    amounts = np.append(0, np.arange(fewest, problem.slots + lot, lot))  # that sites can add up to
    costs = costs[np.minimum(amounts, problem.slots)]
    slopes = np.diff(costs) / np.diff(amounts)  # they only rise
    most = np.searchsorted(amounts, problem.supply, side="right") - 1
    prices = np.full(len(weights), 1e-3 - slopes[0] / 2)  # for a unit of weight
    best, drift = counting_bound(problem), np.zeros(len(weights))
    for step in np.geomspace(0.5, 0.0005, _PRICE_ROUNDS):
        bought = np.minimum(np.searchsorted(slopes, -prices), most)
        spent = weights * (costs[bought] + prices * amounts[bought])
        earnings = problem.budgets * (sees @ (weights * prices))
        sellers = np.argpartition(-earnings, count)[:count]
        best = max(best, float(spent.sum() - earnings[sellers].sum()))
        sold = sees.T @ np.bincount(sellers, problem.budgets[sellers], minlength=problem.sensors)
        # Prices differ by orders of magnitude, so they move by ratios. The drift damps zigzags.
        drift = 0.7 * drift + 0.3 * (amounts[bought] - sold) / fewest
        prices = prices * np.exp(step * drift.clip(-2, 2))
    return best


def _isolation_by_slots(problem: Problem) -> float:
    """Unwatched targets all look the same. At best they are few, and as many in every slot."""
    weights, blind, slots = problem.weights, problem.blind_weight, problem.slots
    covering = replace(problem, objective=Objective.COVERAGE)
    mean = blind + lower_bound(covering) / slots
    # A watched target is at best in a class of its own. The square of the unwatched weight lies
    # above its tangent at `mean`, which turns the rest into coverage with other weights.
    charges = weights * (2 * mean - weights)
    squares = slots * ((weights**2).sum() + 2 * mean * blind - mean**2 + charges[charges < 0].sum())
    return float(squares + lower_bound(replace(covering, weights=np.maximum(charges, 0)))) / 2


def _isolation_by_pairs(problem: Problem) -> float:
    """Two targets are told apart only while a sensor that sees just one of them is awake."""
    slots = problem.slots
    weights, supply = np.append(problem.weights, problem.blind_weight), np.append(problem.supply, 0)
    by_supply = np.bincount(np.minimum(supply, slots), weights)
    by_sum = np.convolve(by_supply, by_supply)[:slots]
    # First as if no two targets shared a sensor, a target and itself included.
    cost = (by_sum * (slots - np.arange(len(by_sum)))).sum() / 2
    cost += (weights**2 * np.minimum(2 * supply, slots)).sum() / 2
    one, other, shared = shared_slots(problem)
    both = supply[one] + supply[other]
    wasted = np.minimum(both, slots) - np.minimum(both - 2 * shared, slots)
    return float(cost + (weights[one] * weights[other] * wasted).sum())
