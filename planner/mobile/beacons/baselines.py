"""The beacons of Suresh et al., and random ones."""

from bisect import bisect_left

import numpy as np

from planner.arrays import Indices, mask_of
from planner.mobile.beacons.course import Course


def by_potential(course: Course, limit: int) -> Indices:
    """Algorithm 2, corrected. A node's *potential* counts the pipes above it, up to the beacons.

    While it is over the limit, the parent with the most gets a beacon. So does a parent that closes
    a loop, as its potential is not known yet.
    """
    nodes = len(course.fixed)
    is_beacon, is_site = course.fixed.tolist(), mask_of(course.sites, nodes).tolist()
    arcs_into: list[list[tuple[int, bool]]] = [[] for _ in range(nodes)]
    for tail, head, pipe in zip(course.tail.tolist(), course.head, course.pipe, strict=True):
        arcs_into[head].append((tail, bool(pipe >= 0)))
    potential = [limit + 1] * nodes
    for node in course.in_flow_order.tolist():
        arcs = arcs_into[node]
        parents = [tail for tail, _ in arcs if tail != node and not is_beacon[tail]]
        total = sum(is_pipe for _, is_pipe in arcs) + sum(potential[tail] for tail in parents)
        for parent in sorted(set(parents), key=lambda parent: (-potential[parent], parent)):
            if total > limit and is_site[parent]:
                is_beacon[parent] = True
                total -= potential[parent] * parents.count(parent)
        potential[node] = min(total, limit + 1)
    chosen = np.flatnonzero(np.array(is_beacon) & ~course.fixed)
    # Where a parent is no site, some of the others must stay as well.
    return course.pruned(limit, course.sites, keeping=chosen)


def at_random(course: Course, limit: int, chance: np.random.Generator) -> Indices:
    """Beacons at random sites, until the legs are short enough."""
    order = chance.permutation(course.sites)
    enough = bisect_left(range(len(order)), True, key=lambda n: course.keeps_to(limit, order[:n]))
    return np.sort(order[:enough])
