"""A placement, from scratch or from the sensors that are installed."""

from dataclasses import replace

import numpy as np

from planner.arrays import Mask
from planner.placement.objectives import as_costs, optimise
from planner.placement.problem import Found, Objective, Rules, Scenarios
from planner.placement.savings import savings_of
from planner.placement.search import greedy
from planner.placement.strategies import Strategy, place_as_in_paper


def place(
    scenarios: Scenarios,
    rules: Rules,
    objective: Objective,
    strategy: Strategy = Strategy.BEST,
    *,
    seed: int = 0,
    start: Mask | None = None,
) -> Found:
    """It is never worse than keeping what is installed. The paper's strategies need a sum."""
    unmoved = rules.extended(rules.fixed, np.flatnonzero(~rules.is_new))
    best = optimise(scenarios, rules, objective, unmoved if start is None else start)
    chosen = best.chosen
    if strategy is not Strategy.BEST:
        savings, _ = savings_of(scenarios, rules, *as_costs(scenarios, objective))
        chosen = min(
            greedy(savings, rules, unmoved),
            place_as_in_paper(savings, rules, strategy, np.random.default_rng(seed)),
            key=lambda each: scenarios.loss(objective, each),
        )
    chosen = _spend_the_rest(scenarios, rules, chosen)
    value = scenarios.value(objective, chosen)
    better = max if objective is Objective.COVERED else min
    return Found(chosen, value, better(best.bound, value))


def _spend_the_rest(scenarios: Scenarios, rules: Rules, chosen: Mask) -> Mask:
    """Sensors that the objective has no use for stay where they are, or else lower the mean."""
    if not rules.room(chosen)[0]:
        return chosen
    savings, _ = savings_of(scenarios, rules, *as_costs(scenarios, Objective.MEAN))
    chosen = greedy(savings, replace(rules, allowed=rules.allowed & ~rules.is_new), chosen)
    chosen = greedy(savings, rules, rules.extended(chosen, np.flatnonzero(~rules.is_new)))
    is_counted = rules.budget == np.inf  # money is not spent for nothing
    return rules.extended(chosen, np.arange(len(chosen))) if is_counted else chosen
