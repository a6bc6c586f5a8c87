"""Algorithm 3 of Suresh et al., as printed, to compare with. It can drop the true pipe."""

from collections import Counter

from gateway.inference.reports import Leg
from gateway.inference.ways import Way


def by_elimination(legs: tuple[Leg, ...]) -> frozenset[str]:
    """Clear a clean leg that has one path, and every leg on which no droplet sensed an event.

    It starts from the pipes that lie on some leg, and not from the stagnant ones as well.
    """
    marked = {(leg.stretch.start, leg.stretch.end) for leg in legs if leg.event}
    clean = {(leg.stretch.start, leg.stretch.end) for leg in legs if not leg.event}
    suspects: set[str] = set()
    cleared: set[str] = set()
    for way in legs[0].stretch.chart.all_ways():
        ends = (way.start, way.end)
        is_cleared = ends not in marked or (ends in clean and _is_one_path(way))
        (cleared if is_cleared else suspects).update(way.places)
    return frozenset(suspects - cleared)


def _is_one_path(way: Way) -> bool:
    return max(Counter(arc.tail for arc in way.arcs).values()) == 1
