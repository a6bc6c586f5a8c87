"""So many droplets and receivers: first for coverage, and then for delay."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planner.errors import InputError
from planner.mobile.bgi import BidirectionalGreedy
from planner.mobile.layout import NOTHING, Layout
from planner.mobile.quickening import quicken
from planner.mobile.survey import Deployment, Survey
from planner.mobile.widening import widen

MAX_DROPLET_CELLS = 30_000_000  # droplets times the nodes and pipes that they can reach
MAX_SEARCH_CELLS = 3_000_000_000  # and times the receivers

_SKETCH_EFFORT = 0.03
_BOUND_STEPS = 1500


@dataclass(frozen=True, eq=False)
class Deployed:
    deployment: Deployment
    widest: float  # the coverage before any was given up for delay
    is_abridged: bool  # the paper's method was too slow to run in full


def deploy(
    survey: Survey,
    droplets: int,
    receivers: int,
    *,
    slack: float = 0.0,
    by_paper: bool = False,
    seed: int = 0,
    progress: Callable[[float], None] = lambda done: None,
) -> Deployed:
    """The default starts from the paper's answer. So it covers more, or as much with no more delay.

    `slack` is the share of the zone that may be given up for a shorter delay.
    """
    _check_size(survey, droplets, receivers)
    slack *= len(survey.zone)
    paper = BidirectionalGreedy(survey, droplets, receivers)
    share = 0.5 if by_paper else 0.3
    first = paper.widest(lambda done: progress(share * done))
    if by_paper:
        last = paper.quickest(first, first.coverage - slack)
        return Deployed(last.deployment, first.coverage / len(survey.zone), paper.is_abridged)
    chance = np.random.default_rng(seed)
    layout = widen(survey, first.deployment, chance, 1, lambda done: progress(share + 0.6 * done))
    widest, layouts = layout.coverage, [layout]
    if survey.passage.is_timed and widest > NOTHING:
        if widest <= first.coverage + NOTHING:
            layouts.append(Layout(survey, paper.quickest(first, widest - slack).deployment))
        for each in layouts:
            quicken(each, max(widest - slack, 10 * NOTHING), receivers)
        layout = min(layouts, key=lambda each: each.delay_s or np.inf)
    _drop_idle_receivers(layout)
    return Deployed(layout.deployment, widest / len(survey.zone), paper.is_abridged)


def sketch(survey: Survey, droplets: int, receivers: int, seed: int) -> Deployment:
    """For coverage alone, with a small part of the effort: enough to compare release hours."""
    _check_size(survey, droplets, receivers)
    start = BidirectionalGreedy(survey, droplets, receivers).backward_abridged().deployment
    chance = np.random.default_rng(seed)
    return widen(survey, start, chance, _SKETCH_EFFORT, lambda done: None).deployment


def coverage_bound(survey: Survey, droplets: int) -> float:
    """Proven: so many droplets cover no more, even with a receiver at every site.

    For any weight w in [0, 1], a pipe's coverage is at most 1 - w, plus w times the sum of its
    droplets' chances. No droplet adds more to that than one at the best start. The weights are
    steered down on the pipes that such droplets have covered many times over.
    """
    heard = survey.uploads(tuple(survey.sites.tolist())).chance[survey.heads]
    load, least = np.zeros(len(heard)), float(np.count_nonzero(heard))
    for step in range(min(_BOUND_STEPS, 40 * droplets)):
        weights = np.clip(0.5 + (1 - load) * 1.5, 0, 1)
        gains = survey.gains(weights * heard)
        least = min(least, float((1 - weights).sum() + droplets * gains.max()))
        best = survey.chances(survey.starts[[gains.argmax()]])[:, 0]
        load += (droplets * best * heard - load) / (step + 1)
    return least / len(survey.zone)


def _drop_idle_receivers(layout: Layout) -> None:
    coverage, delay_s = layout.coverage, layout.delay_s
    for place in reversed(range(len(layout.receivers))):
        put_back = layout.lift_receiver(place)
        if layout.coverage < coverage - NOTHING or layout.delay_s > delay_s * (1 + 1e-9):
            put_back()


def _check_size(survey: Survey, droplets: int, receivers: int) -> None:
    receivers = max(1, min(receivers, len(survey.last_points)))
    most = min(MAX_DROPLET_CELLS, MAX_SEARCH_CELLS // receivers) // survey.size
    if droplets > most:
        raise InputError(
            f"the limit for this zone and {receivers:,} receivers is {most:,} droplets, "
            f"not {droplets:,}. Use --coverage, or a smaller --zone."
        )
