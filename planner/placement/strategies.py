"""Algorithm 2 of Xu et al.: pick the sensors that stay, then place the rest greedily."""

import math
from dataclasses import replace
from enum import StrEnum

import numpy as np

from planner.arrays import Mask
from planner.placement.problem import Rules
from planner.placement.savings import Savings, saved_by
from planner.placement.search import greedy

_PROPOSALS = 1000
_COOLING = 1e-4 ** (1 / _PROPOSALS)


class Strategy(StrEnum):
    BEST = "best"
    GREEDY = "greedy"
    RANDOM = "random"
    ANNEALING = "annealing"


def place_as_in_paper(
    savings: Savings, rules: Rules, strategy: Strategy, chance: np.random.Generator
) -> Mask:
    """With nothing installed, none stays, and this is their Algorithm 1."""
    installed = rules.allowed & ~rules.is_new & ~rules.fixed
    sensors, new, _ = rules.room(rules.fixed)
    staying = min(max(0, sensors - new), int(installed.sum()))
    selecting = replace(rules, allowed=installed, count=int(rules.fixed.sum()) + staying)
    if strategy is Strategy.GREEDY:
        kept = selecting.extended(
            greedy(savings, selecting, rules.fixed), np.flatnonzero(installed)
        )
    else:
        kept = selecting.extended(rules.fixed, chance.permutation(np.flatnonzero(installed)))
    if strategy is Strategy.ANNEALING:
        kept = _anneal(savings, kept, installed, chance)
    return greedy(savings, rules, kept)


def _anneal(savings: Savings, kept: Mask, installed: Mask, chance: np.random.Generator) -> Mask:
    """Exchange a sensor that stays for one that does not. The paper leaves the constants open."""
    if not (kept & installed).any() or not (installed & ~kept).any():
        return kept
    saved = saved_by(savings, kept).sum()
    temperature = max(float(saved_by(savings, installed).sum()), 1e-300) / installed.sum()
    for _ in range(_PROPOSALS):
        proposed = kept.copy()
        proposed[chance.choice(np.flatnonzero(kept & installed))] = False
        proposed[chance.choice(np.flatnonzero(installed & ~kept))] = True
        change = saved_by(savings, proposed).sum() - saved
        if change > 0 or chance.random() < math.exp(change / temperature):
            kept, saved = proposed, saved + change
        temperature *= _COOLING
    return kept
