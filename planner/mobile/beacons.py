"""Beacons that cut a zone into short legs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from planner.network.flows import Flows


@dataclass(frozen=True)
class Beacons:
    nodes: tuple[int, ...]  # beyond the fixed ones
    worst_suspects: int  # the most pipes of the zone in one leg


def place_beacons(
    flows: Flows, zone: Sequence[int], *, fixed: Collection[int], max_suspects: int
) -> Beacons:
    """Start with a beacon at every node of the zone, and take away each that can be spared.

    No leg then holds more than `max_suspects` of the zone's pipes. If more than that run in
    parallel, their number is the limit for every leg. `fixed` are the insertion and upload points,
    which count as beacons.
    """
    pipes = set(flows.flowing(zone))
    beacons = {int(end[pipe]) for pipe in pipes for end in (flows.tail, flows.head)} | set(fixed)
    limit = max(max_suspects, _worst_leg(flows, pipes, beacons))
    for node in sorted(beacons - set(fixed)):
        if _worst_leg(flows, pipes, beacons - {node}) <= limit:
            beacons.remove(node)
    return Beacons(tuple(sorted(beacons - set(fixed))), _worst_leg(flows, pipes, beacons))


def _worst_leg(flows: Flows, pipes: set[int], beacons: set[int]) -> int:
    legs = (leg for start in beacons for leg in flows.legs_from(start, beacons).values())
    return max((len(leg & pipes) for leg in legs), default=0)
