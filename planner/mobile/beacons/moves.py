"""Compiled moves that keep every leg within the limit."""

from planner.arrays import Indices
from planner.compiled import Words, below, inlined, kernel, uniform
from planner.mobile.beacons.legs import BEACONS, INNER, Legs, is_spare, look_around, work_done

_FIRST_KEEP = 0.12  # the chance of keeping a beacon that frees no other. It falls to 0.


@inlined
def _take_away(legs: Legs, node: int, limit: int) -> bool:
    legs.is_beacon[node] = False
    legs.is_beacon[node] = not is_spare(legs, node, limit)
    return not legs.is_beacon[node]


@kernel
def prune(legs: Legs, order: Indices, limit: int) -> None:
    """Take away each of these beacons that can be spared."""
    for node in order:
        if legs.is_beacon[node]:
            _take_away(legs, node, limit)


@kernel
def anneal(
    legs: Legs, sites: Indices, limit: int, moves: int, work: int, stream: Words, near: Indices
) -> None:
    """Put a beacon at a random site, and take away those next to it that can then be spared."""
    first_work = work_done(legs)
    for move in range(moves):
        done = max(move / moves, (work_done(legs) - first_work) / work)
        if done >= 1:
            break
        site = sites[below(stream, len(sites))]
        if legs.is_beacon[site]:
            _take_away(legs, site, limit)
            continue
        look_around(legs, site)
        count = 0
        for found in (legs.above, legs.below):
            for node in found.beacons[: found.counts[BEACONS]]:
                if legs.is_site[node]:
                    place = below(stream, count + 1)  # shuffled as they come
                    near[count], near[place] = near[place], node
                    count += 1
        legs.is_beacon[site], has_freed = True, False
        for node in near[:count]:
            if legs.is_beacon[node]:
                has_freed |= _take_away(legs, node, limit)
        legs.is_beacon[site] = has_freed or uniform(stream) < _FIRST_KEEP * (1 - done) ** 2


@kernel
def conflict_at(legs: Legs, node: int, limit: int, sites: Indices, tried: Indices) -> int:
    """Take a beacon away and return 0, if it can be spared.

    Else fill `sites` with a *conflict*: a set of which one at least must have a beacon. It is the
    inner sites of a leg that is too long, less those that it is too long without. Returns its size.
    """
    if _take_away(legs, node, limit):
        return 0
    count = _inner_sites(legs, sites)
    others = _inner_sites(legs, tried)
    legs.is_beacon[node] = False
    for site in tried[:others]:
        if site != node:
            legs.is_beacon[site] = True
            if is_spare(legs, node, limit):
                legs.is_beacon[site] = False
            else:
                count = _inner_sites(legs, sites)
    for site in tried[:others]:
        legs.is_beacon[site] = False
    legs.is_beacon[node] = True
    return count


@inlined
def _inner_sites(legs: Legs, sites: Indices) -> int:
    count = 0
    for node in legs.leg.inner[1 : legs.leg.counts[INNER]]:
        if legs.is_site[node]:
            sites[count] = node
            count += 1
    return count
