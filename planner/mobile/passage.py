"""A droplet's way through steady flows, as a Markov chain. Every answer is a sparse solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from planner.arrays import Floats, Indices, Mask
from planner.graphs import dead_ends, graph_of, loops
from planner.network.flows import Flows
from planner.network.history import FlowHistory

# The chance of being lost at each node. It keeps the system solvable on a loop with no way out.
_LOSS = 1e-10
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Visits:
    """The expected visits from each node to each other, held as factors."""

    factors: SuperLU
    order: Indices
    rank: Indices

    def onward(self, worth: Floats) -> Floats:
        """For a droplet from each node, the expected sum of the worth of the nodes it visits."""
        return np.asarray(self.factors.solve(worth[self.order]))[self.rank]

    def of(self, droplets: Floats) -> Floats:
        """The expected visits to each node, by so many droplets from each."""
        return np.asarray(self.factors.solve(droplets[self.order], trans="T"))[self.rank]


class Passage:
    """At a node a droplet takes each outgoing link by its share, and it stops where none leaves."""

    def __init__(self, flows: Flows, shares: Floats, nodes: int) -> None:
        self.flows, self.nodes = flows, nodes
        self.share = shares * (1 - _LOSS)
        self.is_timed = not np.isnan(flows.travel_s[shares > 0]).any()
        self.step = self._matrix(self.share)
        self.step_s = self._matrix(self.share * np.nan_to_num(flows.travel_s))
        self.loop_of = loops(self.step)
        # SciPy numbers the loops in flow order. In that order only they fill in the factors.
        banded = np.argsort(csgraph.reverse_cuthill_mckee(self.step))
        self._order = np.lexsort((banded, self.loop_of))
        self._rank = np.argsort(self._order)
        system = sparse.csr_array(sparse.eye_array(nodes) - self.step)
        self._system = sparse.csc_array(system[self._order][:, self._order])
        columns = np.repeat(np.arange(nodes), np.diff(self._system.indptr))
        self._is_step = self._system.indices != columns
        self.visits = self.stopping_at(np.zeros(nodes, dtype=bool))

    @classmethod
    def at(cls, history: FlowHistory, time_s: float) -> "Passage":
        period = history.period_at(time_s)
        return cls(history.flows(period), history.shares(period), history.nodes)

    def stopping_at(self, stops: Mask) -> Visits:
        """The visits of a droplet that goes no further than the first of these nodes."""
        system = self._system.copy()
        system.data[stops[self._order][system.indices] & self._is_step] = 0
        # The diagonal dominates. Pivoting on it alone keeps an impossible visit at exactly 0.
        factors = splu(system, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        return Visits(factors, self._order, self._rank)

    def chances(self, starts: Indices, links: Indices) -> Floats:
        """For each (link, start), the chance that a droplet from that node passes the link."""
        visits = self.visits.of(self.unit_columns(starts))
        chances = visits[self.flows.tail[links]] * self.first_passes[links, None]
        return np.minimum(chances, 1 - _LOSS, out=chances)

    @cached_property
    def first_passes(self) -> Floats:
        """For each link, its chance of being passed for each expected visit to its tail.

        On a cycle a droplet can pass a link again. So the expected passes are divided by those of
        a droplet that has just passed.
        """
        tail, head = self.flows.tail, self.flows.head
        looped = np.flatnonzero((self.loop_of[tail] == self.loop_of[head]) & (self.share > 0))
        returns = np.zeros(len(tail))
        for links in in_blocks(looped, self.nodes):
            visits = self.visits.onward(self.unit_columns(tail[links]))
            returns[links] = visits[head[links], np.arange(len(links))]
        return self.share / (1 + self.share * returns)

    @cached_property
    def ends(self) -> Mask:
        """The nodes where a droplet stops, and those of each loop that it cannot leave."""
        return dead_ends(self.step)

    def unit_columns(self, nodes: Indices) -> Floats:
        columns = np.zeros((self.nodes, len(nodes)))
        columns[nodes, np.arange(len(nodes))] = 1
        return columns

    def _matrix(self, values: Floats) -> sparse.csr_array:
        used = self.share > 0
        return graph_of(self.flows.tail[used], self.flows.head[used], self.nodes, values[used])


def in_blocks(columns: Indices, rows: int) -> list[Indices]:
    """Columns, so few at a time that a dense block of them stays small."""
    width = max(1, _CELLS_AT_ONCE // max(1, rows))
    return [columns[first : first + width] for first in range(0, len(columns), width)]
