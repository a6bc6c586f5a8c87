"""The fewest droplets for a large zone, from a linear programme that follows the flows."""

import numpy as np
import scipy
from scipy import sparse

from planner.arrays import Indices
from planner.covering import TOLERANCE, priced_bound, without_spares
from planner.mobile.passage import Passage

_LARGE_CHANCE = 0.02
_MOST_LARGE_PER_PIPE = 30


def cover_by_rounding(
    shares: sparse.csr_array, passage: Passage, pipes: Indices, starts: Indices, coverage: float
) -> tuple[Indices, int]:
    """The droplets at each start, and a proven bound. `shares` is a table of (pipe, start).

    The table is too dense for HiGHS. But a small chance p has a share only just above
    p / -log(1 - P), and such chances add up to the expected passes, which obey one sparse equation
    for each node. So the programme needs only those, and what each pipe's largest shares add.
    """
    need, tails = -np.log1p(-coverage), passage.flows.tail[pipes]
    row = np.repeat(np.arange(len(pipes)), np.diff(shares.indptr))
    place = np.empty(len(row), dtype=np.int64)
    place[np.lexsort((-shares.data, row))] = np.arange(len(row)) - shares.indptr[row]
    chances = -np.expm1(-need * shares.data)
    # On a loop with no way out the passes are endless, so its pipes go by their shares alone.
    is_endless = passage.ends[tails]
    excess = np.where(is_endless[row], shares.data, shares.data - chances / need)
    kept = is_endless[row] | ((chances >= _LARGE_CHANCE) & (place < _MOST_LARGE_PER_PIPE))
    by_start = sparse.csr_array((excess[kept], (row[kept], shares.indices[kept])), shares.shape)
    by_visit = sparse.csr_array(
        (passage.first_passes[pipes] * ~is_endless / need, (np.arange(len(pipes)), tails)),
        (len(pipes), passage.nodes),
    )
    nodes = sparse.eye_array(passage.nodes, format="csc")
    onward = sparse.diags_array(1.0 * ~passage.ends) @ passage.step
    result = scipy.optimize.linprog(
        np.repeat([1, 0], [len(starts), passage.nodes]),
        A_ub=-sparse.hstack([by_start, by_visit]),
        b_ub=-np.ones(len(pipes)),
        A_eq=sparse.hstack([-nodes[:, starts], nodes - onward.T]),
        b_eq=np.zeros(passage.nodes),
    )
    if result.x is None:
        raise RuntimeError(f"HiGHS found no cover: {result.message}")
    counts = np.ceil(result.x[: len(starts)] - TOLERANCE).astype(np.int64)
    # HiGHS's own tolerance can leave a pipe just short.
    short = 1 - TOLERANCE - shares @ counts
    best = (place == 0) & (short > 0)[row]
    extra = np.ceil(short[row[best]] / shares.data[best]).astype(np.int64)
    np.add.at(counts, shares.indices[best], extra)
    return without_spares(shares, counts), priced_bound(shares, -result.ineqlin.marginals)
