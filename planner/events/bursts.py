"""Which sites see a burst in which pipe, or an event at which node."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from planner.arrays import Floats, Indices
from planner.errors import InputError
from planner.events.impacts import Impacts
from planner.network.model import Network

MAX_NODES_IN_RANGE = 5_000_000  # summed over the sites

_DISTANCES_AT_ONCE = 2_000_000
_ROUNDING = 1 + 1e-9  # lengths in feet do not add up to round metres


def burst_impacts(
    network: Network, sites: Indices, *, range_hops: int | None = None, range_m: float | None = None
) -> Impacts:
    """One event for each pipe, seen at once from every site within range.

    Distance runs over all links, pumps and valves too, and a pipe is as far as its farther end.
    """
    within = _nodes_in_range(network, sites, range_hops, range_m)
    start, end = network.link_ends[network.pipes].T
    pipe_ids = tuple(network.link_ids[pipe] for pipe in network.pipes)
    return _impacts(network, sites, pipe_ids, within[start].multiply(within[end]).tocsr())


def node_impacts(
    network: Network, sites: Indices, *, range_hops: int | None = None, range_m: float | None = None
) -> Impacts:
    """One event for each node, seen at once from every site within range."""
    within = _nodes_in_range(network, sites, range_hops, range_m)
    return _impacts(network, sites, network.node_ids, within)


def burst_sites(network: Network, *, range_hops: int) -> Indices:
    """The junctions, and the ends of any pipe that is out of every junction's range."""
    seen = burst_impacts(network, network.junctions, range_hops=range_hops).is_seen
    return np.union1d(network.junctions, network.link_ends[network.pipes[~seen]])


def _impacts(
    network: Network, sites: Indices, event_ids: tuple[str, ...], seen: sparse.csr_array
) -> Impacts:
    seen.sort_indices()
    event, site = seen.nonzero()
    return Impacts(
        event_ids=event_ids,
        site_ids=tuple(network.node_ids[node] for node in sites),
        event=event.astype(np.int64),
        site=site.astype(np.int64),
        impact=np.zeros(len(event)),
    )


def _nodes_in_range(
    network: Network, sites: Indices, range_hops: int | None, range_m: float | None
) -> sparse.csr_array:
    """A table of (node, site). Give one of the two ranges."""
    nodes = len(network.node_ids)
    if range_m is None:
        graph = _graph(network, np.ones(len(network.link_ids)))
        limit = float(min(range_hops or 0, nodes))
    else:
        graph, limit = _graph(network, network.known_lengths_m()), range_m * _ROUNDING
    at_once = max(1, _DISTANCES_AT_ONCE // nodes)
    cells, count = [np.empty(0, dtype=np.int64)], 0
    for first in range(0, len(sites), at_once):
        distances = csgraph.dijkstra(graph, indices=sites[first : first + at_once], limit=limit)
        cells.append(np.flatnonzero(distances < np.inf) + first * nodes)
        count += len(cells[-1])
        if count > MAX_NODES_IN_RANGE:
            raise InputError(
                f"the sensors have more than {MAX_NODES_IN_RANGE:,} nodes in range between them, "
                "which is the limit. Use a shorter range or fewer sensors.",
                network.name,
            )
    site, node = np.divmod(np.concatenate(cells), nodes)
    return sparse.csr_array((np.ones(count, dtype=bool), (node, site)), shape=(nodes, len(sites)))


def _graph(network: Network, lengths: Floats) -> sparse.csr_array:
    """The links in both directions. Of parallel ones, only the shortest is kept."""
    shortest_first = np.argsort(lengths)
    ends, kept = np.unique(np.sort(network.link_ends[shortest_first]), axis=0, return_index=True)
    both_ways = np.concatenate([ends, ends[:, ::-1]]).T.astype(np.int32)
    shape = (len(network.node_ids),) * 2
    return sparse.csr_array((np.tile(lengths[shortest_first][kept], 2), tuple(both_ways)), shape)
