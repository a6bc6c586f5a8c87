"""Integer covering problems, solved by HiGHS."""

import math

import numpy as np
import scipy  # loads `optimize`, which is slow to import, only if it is used
from scipy import sparse

from planner.arrays import Indices

# Effort is counted in branch-and-bound nodes, not seconds, so the answer is repeatable. Cuts and
# heuristics at the root settle most water networks; branching is slow and gains little.
_NODE_LIMIT = 1
_TOLERANCE = 1e-6


def fewest_to_cover(shares: sparse.sparray) -> tuple[Indices, int]:
    """The fewest copies of the columns such that every row's shares add up to at least 1.

    Returns the copies of each column, and a proven lower bound on their total. The two agree
    unless the search was cut short. Every row needs a positive share in some column.
    """
    rows, columns = shares.shape
    if rows == 0:
        return np.zeros(columns, dtype=np.int64), 0
    result = scipy.optimize.milp(
        np.ones(columns),
        constraints=scipy.optimize.LinearConstraint(shares, lb=1 - _TOLERANCE),
        integrality=np.ones(columns),
        options={"node_limit": _NODE_LIMIT, "mip_rel_gap": 0},
    )
    if result.x is None:
        raise RuntimeError(f"HiGHS found no cover: {result.message}")
    return np.round(result.x).astype(np.int64), math.ceil(result.mip_dual_bound - _TOLERANCE)
