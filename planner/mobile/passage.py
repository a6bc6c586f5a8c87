"""The chance that a droplet passes a link."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from planner.arrays import Floats
from planner.network.flows import Flows

# The chance of being lost at each node. It keeps the system solvable on a loop with no way out.
_LOSS = 1e-10


def pass_chances(flows: Flows, starts: Sequence[int], links: Sequence[int]) -> Floats:
    """For each (link, start), the chance that a droplet from that node passes the link at all.

    At a node a droplet takes an outgoing link in proportion to its flow. On a cycle it can pass
    a link again, so the expected passes are divided by those of a droplet that has just passed.
    """
    count = int(max(flows.tail.max(), flows.head.max(), *starts)) + 1
    outflow = np.bincount(flows.tail, weights=flows.flow_lps, minlength=count)[flows.tail]
    share = np.divide(flows.flow_lps, outflow, out=np.zeros(len(outflow)), where=outflow > 0)
    share *= 1 - _LOSS
    step = sparse.csc_array((share, (flows.tail, flows.head)), shape=(count, count))
    which, column = np.asarray(links, dtype=np.int64), np.arange(len(links))
    entering = np.zeros((count, len(links)))
    entering[flows.tail[which], column] = share[which]
    passes = splu(sparse.eye_array(count, format="csc") - step).solve(entering)
    chances: Floats = passes[list(starts)] / (1 + passes[flows.head[which], column])
    return np.clip(chances.T, 0, 1)
