"""Cutting a large network into groups of sensors that threads can move at the same time."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from planner.arrays import Indices

SENSORS_IN_A_REGION = 600


def waves_of_groups(
    footprints: sparse.csr_array, sensors: Indices, chance: np.random.Generator
) -> list[list[Indices]]:
    """Two waves that hold each sensor once. No two groups of a wave touch the same target.

    The first wave is the insides of random regions, and the second the seams between them.
    """
    touched = footprints[sensors]
    graph = sparse.block_array([[None, touched], [touched.T, None]], format="csr")
    seeds = chance.choice(len(sensors), -(-len(sensors) // SENSORS_IN_A_REGION), replace=False)
    _, _, nearest_seed = csgraph.dijkstra(
        graph, indices=seeds, unweighted=True, min_only=True, return_predecessors=True
    )
    regions = nearest_seed[len(sensors) + touched.indices]
    region = np.minimum.reduceat(regions, touched.indptr[:-1])
    inside = region == np.maximum.reduceat(regions, touched.indptr[:-1])

    kept = np.append(~inside, np.ones(touched.shape[1], dtype=bool))
    seam = csgraph.connected_components(graph[kept][:, kept])[1][: np.count_nonzero(~inside)]
    return [
        _grouped(sensors[inside], region[inside]),
        _grouped(sensors[~inside], seam % len(seeds)),
    ]


def _grouped(sensors: Indices, labels: Indices) -> list[Indices]:
    """The largest group comes first, so that threads finish together."""
    return sorted((sensors[labels == label] for label in np.unique(labels)), key=len, reverse=True)
