"""HiGHS, on the sites that the bound could not rule out."""

import math

import numpy as np
import scipy  # loads `optimize`, which is slow to import, only if it is used
from scipy import sparse

from planner.arrays import Mask
from planner.placement.problem import Rules
from planner.placement.savings import Savings

# Effort is counted in size and nodes, not seconds, so the answer is repeatable.
_MOST_ROWS = 30_000
_MOST_LEVELS = 6_000
_NODES_TIMES_ROWS = 2_000_000
_SCALE = 1e7  # the total of all savings, far above HiGHS's absolute tolerance


def solve_exactly(savings: Savings, rules: Rules, is_open: Mask) -> tuple[Mask, float] | None:
    """The best placement found among these sites, and a bound on its savings. None if too large.

    An event has a *level* for each distinct saving. It reaches one if it reached the level above,
    or if a site with just that saving is chosen.
    """
    rows = np.flatnonzero(is_open[savings.event_sites])
    if not len(rows):
        return rules.fixed, 0.0
    if len(rows) > _MOST_ROWS:
        return None
    event = np.searchsorted(savings.event_starts, rows, side="right")
    saving = savings.event_savings[rows]
    is_first = (np.diff(event, prepend=-1) != 0) | (np.diff(saving, prepend=0) != 0)
    level, levels = np.cumsum(is_first) - 1, int(is_first.sum())
    if levels > _MOST_LEVELS:
        return None
    has_next = np.diff(event[is_first], append=-1) == 0
    steps = saving[is_first] - np.roll(saving[is_first], -1) * has_next
    sites, column = np.unique(savings.event_sites[rows], return_inverse=True)
    chosen_at = sparse.csr_array((np.ones(len(rows)), (level, column)), (levels, len(sites)))
    above = sparse.eye_array(levels, k=-1) @ sparse.diags_array(has_next.astype(float))
    uses = np.array([np.ones(len(sites)), rules.is_new[sites], rules.costs[sites]])
    blocks = [[-chosen_at, sparse.eye_array(levels) - above], [sparse.csr_array(uses), None]]
    scale = _SCALE / steps.sum()
    result = scipy.optimize.milp(
        np.append(np.zeros(len(sites)), -scale * steps),
        constraints=(
            sparse.block_array(blocks),
            -np.inf,
            np.append(np.zeros(levels), rules.room(rules.fixed)),
        ),
        integrality=np.arange(len(sites) + levels) < len(sites),
        bounds=(0, 1),
        options={"node_limit": _NODES_TIMES_ROWS // len(rows), "mip_rel_gap": 0},
    )
    if result.x is None or not math.isfinite(result.mip_dual_bound):
        return None
    chosen = rules.fixed.copy()
    chosen[sites[result.x[: len(sites)] > 0.5]] = True
    # HiGHS lets a budget be passed by its tolerance. The bound stands all the same.
    return chosen if rules.permits(chosen) else rules.fixed, -result.mip_dual_bound / scale
