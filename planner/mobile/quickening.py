"""The search for the least delay that keeps the coverage above a floor."""

import numpy as np

from planner.arrays import Floats
from planner.mobile.layout import NOTHING, Layout

# Coverage is priced in seconds of delay, dearly at first, so the slack goes where it buys most.
_PRICES = (*(2.0**power for power in range(4, -4, -1)), 0.0)
_MOST_SWEEPS = 6
_SWEEP_CELLS = 8e6  # cells of a solve times devices, for each price
_SHORTER = 1 - 1e-7


def quicken(layout: Layout, floor: float, most_receivers: int) -> None:
    """Move single droplets and receivers, and place spare receivers, while that cuts the delay.

    The floor is in pipes, as a layout's coverage is.
    """
    slack, devices = layout.coverage - floor, len(layout.starts) + most_receivers
    sweeps = int(np.clip(_SWEEP_CELLS / (layout.survey.size * devices), 1, _MOST_SWEEPS))
    scale = layout.delay_s / max(slack, NOTHING) / 4
    for price in _PRICES if slack > NOTHING else (0.0,):
        for _ in range(sweeps):
            before_s, terms = layout.delay_s, _Terms(floor, price * scale)
            for droplet in range(len(layout.starts)):
                _move_droplet(layout, droplet, terms)
            for receiver in layout.receivers:
                _move_receiver(layout, layout.receivers.index(receiver), terms)
            while len(layout.receivers) < most_receivers:
                if not _add_receiver(layout, layout.delay_s, layout.coverage, terms):
                    break
            if layout.delay_s >= before_s * _SHORTER:
                break


class _Terms:
    def __init__(self, floor: float, price_s: float) -> None:
        self._floor, self._price_s = floor, price_s

    def best(
        self, delays_s: Floats, coverages: Floats, now_s: float, coverage: float
    ) -> int | None:
        """The option that gains most, if any is quicker and is worth its loss in coverage."""
        costs_s = delays_s + self._price_s * (coverage - coverages)
        is_allowed = (coverages >= self._floor - NOTHING) & (delays_s < now_s * _SHORTER)
        allowed = np.flatnonzero(is_allowed & (costs_s < now_s))
        return int(allowed[costs_s[allowed].argmin()]) if len(allowed) else None


def _move_droplet(layout: Layout, droplet: int, terms: _Terms) -> None:
    survey, others = layout.survey, np.delete(layout.starts, droplet)
    chance, time_s = layout.uploads.inserted_chance, layout.uploads.inserted_time_s
    missed = layout.missed_without(droplet)
    coverages = len(missed) - missed.sum() + survey.gains(missed * layout.heard)
    delays_s = np.divide(
        time_s[others].sum() + time_s[survey.starts],
        chance[others].sum() + chance[survey.starts],
        out=np.full(len(survey.starts), np.inf),
        where=chance[survey.starts] > 0,  # losing a slow droplet is no way to cut the delay
    )
    best = terms.best(delays_s, coverages, layout.delay_s, layout.coverage)
    if best is not None:
        layout.move_droplets(np.array([droplet]), survey.starts[[best]])


def _move_receiver(layout: Layout, place: int, terms: _Terms) -> None:
    now_s, coverage = layout.delay_s, layout.coverage
    put_back = layout.lift_receiver(place)
    if not _add_receiver(layout, now_s, coverage, terms):
        put_back()


def _add_receiver(layout: Layout, now_s: float, coverage: float, terms: _Terms) -> bool:
    survey = layout.survey
    delays_s = layout.uploads.delays_with_each(layout.starts)
    sites = np.setdiff1d(survey.sites, layout.receivers, assume_unique=True)
    sites = sites[delays_s[sites] < now_s * _SHORTER]
    if len(sites) > 2 * survey.shortlist:
        by_coverage = np.argsort(-layout.promise(layout.slopes())[sites], kind="stable")
        by_delay = np.argsort(delays_s[sites], kind="stable")
        sites = sites[np.union1d(by_coverage[: survey.shortlist], by_delay[: survey.shortlist])]
    if not len(sites):
        return False
    missed = layout.missed_if(layout.uploads.with_each(sites)[survey.heads])
    coverages, estimates_s = len(missed) - missed.sum(axis=0), delays_s[sites]
    while (best := terms.best(estimates_s, coverages, now_s, coverage)) is not None:
        receivers = (*layout.receivers, int(sites[best]))
        if 0 < survey.uploads(receivers).delay_s(layout.starts) < now_s * _SHORTER:
            layout.set_receivers(receivers)
            return True
        estimates_s[best] = np.inf
    return False
