"""The search for the most coverage.

A receiver is worth little without droplets above it, and they little without it. So a move takes
a receiver away with the droplets that lose most by that, and tries other sites with those droplets
inserted anew for each.
"""

import math
from collections.abc import Callable

import numpy as np

from planner.arrays import Indices
from planner.mobile.layout import NOTHING, Layout
from planner.mobile.survey import Deployment, Survey

_MOVES_PER_RECEIVER = 80
_FEWEST_MOVES = 400
_MOST_WORK = 7e8  # in cells of a solve
_MOST_FREED = 10
_HEAT = 0.02  # at the start, as a share of the coverage of an average receiver


def widen(
    survey: Survey,
    start: Deployment,
    chance: np.random.Generator,
    effort: float,
    progress: Callable[[float], None],
) -> Layout:
    """Anneal from a deployment. The result covers no less."""
    layout = Layout(survey, start)
    settle_droplets(layout)
    best, most = layout.deployment, layout.coverage
    droplets, receivers = len(start.starts), len(start.receivers)
    move_work = survey.size * (survey.shortlist * min(droplets, _MOST_FREED) / 2 + droplets / 8)
    wanted = max(_FEWEST_MOVES, _MOVES_PER_RECEIVER * receivers) if receivers else 0
    moves = int(effort * min(wanted, _MOST_WORK / move_work))
    for move in range(moves):
        heat = _HEAT * most / receivers * (1 - move / moves) ** 2
        _relocate(layout, move % receivers, heat, chance)
        if (move + 1) % receivers == 0:
            settle_droplets(layout)
        if layout.coverage > most + NOTHING:
            best, most = layout.deployment, layout.coverage
        progress(move / moves)
    layout = Layout(survey, best)
    settle_droplets(layout)
    return layout


def settle_droplets(layout: Layout) -> None:
    """Move single droplets to where they cover most, until none would gain."""
    survey, is_settled = layout.survey, False
    while not is_settled:
        is_settled = True
        droplets = np.unique(layout.starts, return_index=True)[1]
        covers = layout.chances[:, droplets] * layout.heard[:, None]
        missed = layout.missed[:, None] / (1 - covers)
        elsewhere = survey.gains(missed * layout.heard[:, None]).max(axis=0)
        for droplet in droplets[elsewhere > (missed * covers).sum(axis=0) + NOTHING]:
            worth = layout.missed_without(droplet) * layout.heard
            gains = survey.gains(worth)
            if gains.max() > worth @ layout.chances[:, droplet] + NOTHING:
                layout.move_droplets(np.array([droplet]), survey.starts[[gains.argmax()]])
                is_settled = False


def _relocate(layout: Layout, place: int, heat: float, chance: np.random.Generator) -> None:
    survey, receivers, coverage = layout.survey, layout.receivers, layout.coverage
    put_back = layout.lift_receiver(place)
    worth = layout.worth_of_droplets() * chance.lognormal(0, 0.2, len(layout.starts))
    freed = np.argsort(worth)[: chance.integers(1, _MOST_FREED + 1)]
    sites = _shortlist(layout, receivers, chance)
    if len(sites):
        heard = layout.uploads.with_each(sites)[survey.heads]
        missed = layout.missed_if(heard)
        for droplet in freed:
            missed /= 1 - layout.chances[:, droplet, None] * heard
        starts, coverages = survey.insert_greedily(heard, missed, len(freed))
        best = (coverages + heat * chance.gumbel(size=len(sites))).argmax()
        if coverages[best] > coverage + heat * math.log(1 - chance.random()):
            layout.move_droplets(freed, starts[:, best])
            layout.set_receivers((*receivers[:place], int(sites[best]), *receivers[place + 1 :]))
            return
    put_back()


def _shortlist(layout: Layout, taken: tuple[int, ...], chance: np.random.Generator) -> Indices:
    """Sites below pipes that droplets pass unheard or, to a random degree, that none covers."""
    sites = np.setdiff1d(layout.survey.widest_sites, taken, assume_unique=True)
    count = layout.survey.shortlist
    if len(sites) <= count:
        return sites
    promise = layout.promise(layout.slopes() + chance.random() ** 2 * layout.missed)[sites]
    return sites[np.argsort(-promise * chance.lognormal(0, 0.7, len(sites)))[:count]]
