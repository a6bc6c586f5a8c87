"""The flows at one moment, as the directed graph that a droplet moves on."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planner.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Flows:
    """Water runs through each link from `tail` to `head`. Cycles and parallel links are allowed.

    A closed or stagnant link has a flow of 0, and no droplet enters it.
    """

    tail: Indices
    head: Indices
    flow_lps: Floats
    travel_s: Floats  # NaN where the model does not say

    @classmethod
    def from_signed(cls, link_ends: Indices, flow_lps: Floats, travel_s: Floats) -> "Flows":
        """From flows that are negative where they run from a link's end to its start."""
        start, end = link_ends.T
        forward = flow_lps >= 0
        return cls(
            np.where(forward, start, end), np.where(forward, end, start), np.abs(flow_lps), travel_s
        )

    def links_from(self, node: int) -> list[int]:
        """The links by which water leaves a node."""
        return self._outgoing.get(node, [])

    def flowing(self, links: Iterable[int]) -> list[int]:
        return [int(link) for link in links if self.flow_lps[link] > 0]

    def legs_from(
        self, start: int, beacons: Collection[int], *, avoiding: int | None = None
    ) -> dict[int, set[int]]:
        """For each beacon that can come next after `start`, the links on the way to it.

        These are the links of all paths between the two that pass no other beacon, and that do
        not use the link `avoiding`. On a cycle the next beacon can be `start` itself.
        """
        links_into: dict[int, list[int]] = defaultdict(list)
        frontier = [start]
        while frontier:
            for link in self.links_from(frontier.pop()):
                if link == avoiding:
                    continue
                node = int(self.head[link])
                if node not in links_into and node not in beacons and node != start:
                    frontier.append(node)
                links_into[node].append(link)
        return {
            end: self._trace_back(end, links_into, beacons) for end in links_into if end in beacons
        }

    def _trace_back(
        self, end: int, links_into: dict[int, list[int]], beacons: Collection[int]
    ) -> set[int]:
        leg: set[int] = set()
        frontier = [end]
        while frontier:
            for link in links_into.get(frontier.pop(), ()):
                if link not in leg:
                    leg.add(link)
                    if int(self.tail[link]) not in beacons:
                        frontier.append(int(self.tail[link]))
        return leg

    @cached_property
    def _outgoing(self) -> dict[int, list[int]]:
        outgoing = defaultdict(list)
        for link in np.flatnonzero(self.flow_lps > 0).tolist():
            outgoing[int(self.tail[link])].append(link)
        return dict(outgoing)
