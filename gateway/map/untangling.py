"""A layout from the links alone, for a model with no coordinates."""

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

_LANDMARKS = 150
_ROUNDS = 150


def untangle(graph: nx.Graph) -> NDArray[np.float64]:
    """Each connected part on its own, side by side."""
    xy = np.zeros((len(graph), 2))
    left = 0.0
    for nodes in map(sorted, nx.connected_components(graph)):
        part = _by_hop_distance(nx.to_scipy_sparse_array(graph, nodes))
        xy[nodes] = part - part.min(axis=0) + np.array([left, 0])
        left += np.ptp(part[:, 0]) + 1
    return xy


def _by_hop_distance(adjacency: sparse.csr_array) -> NDArray[np.float64]:
    """Place nodes so that distances on the page match distances in hops.

    Stress majorisation against each node's neighbours and a sample of landmarks, from a start
    by classical scaling. NetworkX's Kamada-Kawai does the like on all pairs, and can take minutes.
    """
    count = adjacency.shape[0]
    random = np.random.default_rng(0)
    landmarks = random.permutation(count)[:_LANDMARKS]
    hops = csgraph.shortest_path(adjacency, unweighted=True, indices=landmarks).T
    centred = hops**2 - (hops**2).mean(axis=0)
    axes, spread, _ = np.linalg.svd(centred - centred.mean(axis=1)[:, None], full_matrices=False)
    start = np.pad(axes * np.sqrt(spread), ((0, 0), (0, 1)))[:, :2] @ np.array([1, 1j])
    start *= hops.max() / (np.ptp(start.real) or 1)
    at = start + random.normal(scale=0.1, size=(count, 2)) @ np.array([1, 1j])

    far_node, far_landmark = np.nonzero(hops)
    near_node, neighbour = adjacency.nonzero()
    node, other = np.append(far_node, near_node), np.append(landmarks[far_landmark], neighbour)
    wanted = np.append(hops[far_node, far_landmark], np.ones(len(near_node)))
    weights = sparse.csr_array((wanted**-2, (node, np.arange(len(node)))), shape=(count, len(node)))
    for _ in range(_ROUNDS if count > 1 else 0):
        apart = at[node] - at[other]
        pulled_to = at[other] + wanted * apart / np.maximum(np.abs(apart), 1e-9)
        at = (at + weights @ pulled_to / weights.sum(axis=1)) / 2
    return np.column_stack([at.real, at.imag])
