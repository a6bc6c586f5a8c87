"""A place on the map for every node, whether or not the model gives one."""

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from planner.plan import Network

# Kamada-Kawai draws pipe networks best, but its cost grows with the square of their size.
_KAMADA_KAWAI_MAX_NODES = 1200


def has_own_layout(network: Network) -> bool:
    """Whether the model's coordinates are of any use. Some models put every node at one point."""
    known = network.node_xy[np.isfinite(network.node_xy).all(axis=1)]
    return len(np.unique(known, axis=0)) > 1


def node_positions(network: Network) -> NDArray[np.float64]:
    graph = nx.empty_graph(len(network.node_ids))
    graph.add_edges_from(network.link_ends.tolist())
    if not has_own_layout(network):
        return _laid_out(graph)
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


def _laid_out(graph: nx.Graph) -> NDArray[np.float64]:
    """Each connected part on its own, side by side."""
    xy = np.zeros((len(graph), 2))
    left = 0.0
    for nodes in nx.connected_components(graph):
        part, radius = graph.subgraph(nodes), len(nodes) ** 0.5
        if len(part) <= _KAMADA_KAWAI_MAX_NODES:
            places = nx.kamada_kawai_layout(part, scale=radius)
        else:
            places = nx.spring_layout(part, scale=radius, seed=0)
        xy[list(places)] = np.array(list(places.values())) + np.array([left + radius, 0])
        left += 2 * radius + 1
    return xy
