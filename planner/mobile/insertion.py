"""The fewest droplets that pass each pipe of a zone with a given chance, and where they go in.

A droplet that passes a pipe with chance p gives log(1 - p) / log(1 - P) of what the pipe needs to
be passed with chance P. These shares add up, so this is a covering problem.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planner.arrays import Indices
from planner.covering import TOLERANCE, fewest_to_cover, without_spares
from planner.errors import InputError
from planner.mobile.passage import in_blocks
from planner.mobile.rounding import cover_by_rounding
from planner.mobile.survey import Survey

MAX_SHARES = 40_000_000
_EXACT_SHARES = 25_000  # past this, HiGHS's search for whole numbers is too slow


@dataclass(frozen=True, eq=False)
class Insertion:
    counts: Indices  # of droplets, at each node
    bound: int  # proven: no fewer pass the same pipes with that chance
    faint: Indices  # the pipes that would need too many droplets of their own, and are left out


def plan_insertion(
    survey: Survey,
    *,
    coverage: float,
    most_per_pipe: int,
    alpha: float = 2.0,
    by_paper: bool = False,
) -> Insertion:
    """The default never takes more droplets than the paper's heuristic does with this `alpha`."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be between 0 and 1, not {coverage}")
    counts, shares = np.zeros(survey.passage.nodes, dtype=np.int64), _shares(survey, coverage)
    is_kept = np.zeros(len(survey.pipes), dtype=bool)
    is_kept[shares.indices[shares.data * most_per_pipe >= 1 - TOLERANCE]] = True
    shares = sparse.csc_array(shares[is_kept])
    # A start is no better than one above it that sends it all its water.
    useful = np.flatnonzero(~np.isin(survey.starts, survey.sure_next[survey.starts]))
    table, starts = sparse.csr_array(shares[:, useful]), survey.starts[useful]
    if table.nnz <= _EXACT_SHARES:
        counts[starts], bound = fewest_to_cover(table)
    else:
        pipes = survey.pipes[is_kept]
        counts[starts], bound = cover_by_rounding(table, survey.passage, pipes, starts, coverage)
    if by_paper or counts.sum() > bound:
        papers = by_goodness(shares, alpha, most_per_pipe)
        papers = papers if by_paper else without_spares(shares, papers)
        if by_paper or papers.sum() < counts.sum():
            counts[survey.starts] = papers
    return Insertion(counts, bound, survey.pipes[~is_kept])


def by_goodness(shares: sparse.csc_array, alpha: float, most_per_pipe: int) -> Indices:
    """Algorithm 1 of Suresh et al., with their formula (4). Returns the droplets for each column.

    It takes the start with the least (sum + largest of what its pipes need) / (their number) ^
    alpha, gives it enough for all those pipes, and goes on without them.
    """
    needs = shares.copy()
    needs.data = np.ceil((1 - TOLERANCE) / needs.data)
    needs.data[needs.data > most_per_pipe] = 0
    needs.eliminate_zeros()
    by_pipe, is_open = needs.tocsr(), np.ones(needs.shape[0], dtype=bool)
    sums, sizes = needs.sum(axis=0), np.diff(needs.indptr)
    counts = np.zeros(needs.shape[1], dtype=np.int64)
    while len(starts := np.flatnonzero(sizes)):
        # In logarithms, as alpha may be large. The largest need is at least the mean one.
        spread = alpha * np.log(sizes[starts])
        at_least = np.log(sums[starts] * (1 + 1 / sizes[starts])) - spread
        best = (np.inf, 0, 0.0, starts)
        while at_least[place := at_least.argmin()] < best[0] - 1e-12:
            start, at_least[place] = int(starts[place]), np.inf
            column = slice(*needs.indptr[start : start + 2])
            pipes = needs.indices[column]
            largest = needs.data[column][is_open[pipes]].max()
            if (goodness := np.log(sums[start] + largest) - spread[place]) < best[0]:
                best = (goodness, start, largest, pipes[is_open[pipes]])
        _, start, largest, pipes = best
        counts[start] = largest
        is_open[pipes], covered = False, by_pipe[pipes]
        sums -= np.bincount(covered.indices, covered.data, len(sums))
        sizes = sizes - np.bincount(covered.indices, minlength=len(sums))
    return counts


def _shares(survey: Survey, coverage: float) -> sparse.csc_array:
    """A table of (pipe, start)."""
    blocks, cells = [sparse.csc_array((len(survey.pipes), 0))], 0
    for starts in in_blocks(survey.starts, survey.size):
        block = sparse.csc_array(survey.passage.chances(starts, survey.pipes))
        block.data = np.log1p(-np.minimum(block.data, coverage)) / np.log1p(-coverage)
        blocks.append(block)
        if (cells := cells + block.nnz) > MAX_SHARES:
            raise InputError(
                f"there are over {MAX_SHARES:,} pairs of an insertion point and a pipe below it, "
                "which is the limit. Use a smaller --zone, or --insert-at."
            )
    return sparse.csc_array(sparse.hstack(blocks, format="csc"))
