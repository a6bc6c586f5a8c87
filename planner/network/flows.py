"""The flows at one moment, as the directed graph that a droplet moves on."""

from collections import defaultdict
from collections.abc import Iterable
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

    @cached_property
    def _outgoing(self) -> dict[int, list[int]]:
        outgoing = defaultdict(list)
        for link in np.flatnonzero(self.flow_lps > 0).tolist():
            outgoing[int(self.tail[link])].append(link)
        return dict(outgoing)
