"""Compiled tests on legs. A leg is the pipes on all beacon-free walks from a beacon to the next."""

from typing import NamedTuple

import numpy as np

from planner.arrays import Indices, Mask
from planner.compiled import as_int, inlined, kernel


class Ways(NamedTuple):
    """The arcs in one direction, grouped by the node that they are followed from."""

    first: Indices
    node: Indices  # that each leads to
    pipe: Indices  # of the zone, or -1


class Found(NamedTuple):
    """What one search has met. A mark counts only if it equals that search's stamp."""

    node_mark: Indices
    pipe_mark: Indices
    inner: Indices  # the start, then the nodes with no beacon
    beacons: Indices
    counts: Indices  # by the places below


STAMP, INNER, BEACONS, PIPES, WORK = range(5)


class Legs(NamedTuple):
    down: Ways
    up: Ways
    is_site: Mask  # where a beacon may go
    is_beacon: Mask
    below: Found
    above: Found
    region: Found
    leg: Found


def ways_of(origin: Indices, to: Indices, pipe: Indices, nodes: int) -> Ways:
    order = np.argsort(origin, kind="stable")
    return Ways(np.searchsorted(origin[order], np.arange(nodes + 1)), to[order], pipe[order])


def new_found(nodes: int, links: int) -> Found:
    return Found(*(np.zeros(size, np.int64) for size in (nodes, links, nodes + 1, nodes, 5)))


@kernel
def search(ways: Ways, is_beacon: Mask, start: int, found: Found, within: Found, end: int) -> None:
    """Follow arcs as far as the next beacons. With an `end`, keep to the walks that lead to it:
    `within` must then hold the search that was made from there."""
    found.counts[STAMP] += 1
    stamp, inner, beacons, pipes, done = found.counts[STAMP], 1, 0, 0, 0
    found.inner[0] = start
    if not is_beacon[start]:
        found.node_mark[start] = stamp
    while done < inner:
        origin = found.inner[done]
        done += 1
        for arc in range(ways.first[origin], ways.first[origin + 1]):
            node, pipe = ways.node[arc], ways.pipe[arc]
            if end >= 0 and node != end and (is_beacon[node] or not has_met(within, node)):
                continue
            if pipe >= 0 and found.pipe_mark[pipe] != stamp:
                found.pipe_mark[pipe] = stamp
                pipes += 1
            if found.node_mark[node] == stamp:
                continue
            found.node_mark[node] = stamp
            if is_beacon[node]:
                found.beacons[beacons] = node
                beacons += 1
            else:
                found.inner[inner] = node
                inner += 1
    found.counts[INNER], found.counts[BEACONS], found.counts[PIPES] = inner, beacons, pipes
    found.counts[WORK] += inner + beacons


@inlined
def has_met(found: Found, node: int) -> bool:
    return bool(found.node_mark[node] == found.counts[STAMP])


@inlined
def look_around(legs: Legs, node: int) -> None:
    search(legs.down, legs.is_beacon, node, legs.below, legs.below, as_int(-1))
    search(legs.up, legs.is_beacon, node, legs.above, legs.above, as_int(-1))


@kernel
def is_spare(legs: Legs, node: int, limit: int) -> bool:
    """Whether every leg through a node with no beacon is within the limit.

    If not, `legs.leg` holds one that is too long.
    """
    look_around(legs, node)
    for end in legs.below.beacons[: legs.below.counts[BEACONS]]:
        search(legs.up, legs.is_beacon, end, legs.region, legs.region, as_int(-1))
        if legs.region.counts[PIPES] > limit:
            for start in legs.above.beacons[: legs.above.counts[BEACONS]]:
                search(legs.down, legs.is_beacon, start, legs.leg, legs.region, end)
                if legs.leg.counts[PIPES] > limit:
                    return False
    return True


@kernel
def longest_leg(legs: Legs, only_if_divisible: bool) -> int:
    """The most pipes in any leg, or in any that one more beacon could divide."""
    longest = 0
    for end in range(len(legs.is_beacon)):
        if not legs.is_beacon[end]:
            continue
        search(legs.up, legs.is_beacon, end, legs.region, legs.region, as_int(-1))
        for start in legs.region.beacons[: legs.region.counts[BEACONS]]:
            if legs.region.counts[PIPES] <= longest:
                break
            search(legs.down, legs.is_beacon, start, legs.leg, legs.region, end)
            counts = not only_if_divisible
            for node in legs.leg.inner[1 : legs.leg.counts[INNER]]:
                counts |= bool(legs.is_site[node])
            if counts:
                longest = max(longest, legs.leg.counts[PIPES])
    return longest


@inlined
def work_done(legs: Legs) -> int:
    near = legs.below.counts[WORK] + legs.above.counts[WORK]
    return int(near + legs.region.counts[WORK] + legs.leg.counts[WORK])
