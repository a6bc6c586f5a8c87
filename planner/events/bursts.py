"""Which sites see a burst in which pipe."""

import numpy as np
from scipy import sparse

from planner.arrays import Indices
from planner.events.impacts import Impacts
from planner.network.model import Network


def burst_impacts(network: Network, sites: Indices, *, range_hops: int) -> Impacts:
    """One event for each pipe, seen at once from every site within range.

    Hops are counted over all links, pumps and valves too, and a pipe is as far as its farther end.
    """
    count = len(network.node_ids)
    start, end = network.link_ends.T
    joined = sparse.csr_array((np.ones(len(start), dtype=bool), (start, end)), shape=(count, count))
    stay = sparse.eye_array(count, dtype=bool, format="csr")
    step = joined + joined.T + stay
    within = stay[:, sites]
    for _ in range(range_hops):
        within = step @ within
    seen = within[start[network.pipes]].multiply(within[end[network.pipes]]).tocsr()
    seen.sort_indices()
    event, site = seen.nonzero()
    return Impacts(
        event_ids=tuple(network.link_ids[pipe] for pipe in network.pipes),
        site_ids=tuple(network.node_ids[node] for node in sites),
        event=event.astype(np.int64),
        site=site.astype(np.int64),
        impact=np.zeros(len(event)),
    )


def burst_sites(network: Network, *, range_hops: int) -> Indices:
    """The junctions, and the ends of any pipe that is out of every junction's range."""
    seen = burst_impacts(network, network.junctions, range_hops=range_hops).is_seen
    return np.union1d(network.junctions, network.link_ends[network.pipes[~seen]])
