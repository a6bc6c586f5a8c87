"""A place on the map for every node, whether or not the model gives one."""

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from planner.plan import Network


def has_own_layout(network: Network) -> bool:
    """Whether the model's coordinates are of any use. Some models put every node at one point."""
    known = network.node_xy[np.isfinite(network.node_xy).all(axis=1)]
    return len(np.unique(known, axis=0)) > 1


def node_positions(network: Network) -> NDArray[np.float64]:
    if has_own_layout(network) and np.isfinite(network.node_xy).all():
        return network.node_xy
    graph = nx.empty_graph(len(network.node_ids))
    graph.add_edges_from(network.link_ends.tolist())
    if not has_own_layout(network):
        from gateway.map.untangling import untangle  # only now, as SciPy takes 20 MB

        return untangle(graph)
    xy = network.node_xy.copy()
    known = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    nudge = np.ptp(xy[known], axis=0).max() / 100
    random = np.random.default_rng(0)
    # Outwards from the nodes that have a place, each of the others goes beside its neighbours.
    layers = nx.bfs_layers(graph, np.flatnonzero(known).tolist())
    for node in [*(node for layer in layers for node in layer), *graph]:
        if not known[node]:
            beside = [other for other in graph[node] if known[other]] or np.flatnonzero(known)
            xy[node] = xy[beside].mean(axis=0) + random.normal(scale=nudge, size=2)
            known[node] = True
    return xy
