"""The fewest droplets for a zone, and where to insert them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planner.covering import fewest_to_cover
from planner.mobile.passage import pass_chances
from planner.network.flows import Flows


@dataclass(frozen=True)
class Insertion:
    droplets: dict[int, int]  # how many at each node
    bound: int  # proven: no fewer, at the zone's upstream ends, cover the same pipes
    unreached: tuple[int, ...]  # pipes with no flow, or too small a share of it


def plan_insertion(
    flows: Flows, zone: Sequence[int], *, coverage: float, most_per_pipe: int
) -> Insertion:
    """Insert droplets so that each pipe of the zone is passed with probability `coverage`.

    A droplet that passes a pipe with chance p gives log(1 - p) / log(1 - coverage) of what the
    pipe needs, and these shares add up. So this is a covering problem, over the pipes' upstream
    ends. A pipe that would need more than `most_per_pipe` droplets of its own is left out.
    """
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be between 0 and 1, not {coverage}")
    pipes = flows.flowing(zone)
    if not pipes:
        return Insertion({}, 0, tuple(zone))
    starts = sorted(set(flows.tail[pipes].tolist()))
    chances = np.minimum(pass_chances(flows, starts, pipes), coverage)
    shares = np.log1p(-chances) / np.log1p(-coverage)
    within_reach = shares.max(axis=1) * most_per_pipe >= 1
    counts, bound = fewest_to_cover(sparse.csr_array(shares[within_reach]))
    reached = set(np.array(pipes)[within_reach].tolist())
    return Insertion(
        droplets={node: int(count) for node, count in zip(starts, counts, strict=True) if count},
        bound=bound,
        unreached=tuple(pipe for pipe in zone if pipe not in reached),
    )
