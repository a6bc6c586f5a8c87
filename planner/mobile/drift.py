"""Simulated droplets in changing flows.

A droplet moves with the water, so it waits in a stagnant link and comes back out of one that
reverses. It has passed a pipe when it leaves by the far end.
"""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.network.history import SHORTEST_TRAVEL_S, FlowHistory

_DROPLETS_PER_ESTIMATE = 8000
_RELEASES = (2, 1000)
_MOST_LINKS = 3000  # a droplet that has taken more is circling, and counts as still adrift


@dataclass(frozen=True, eq=False)
class Drifted:
    """Means over so many releases of all the droplets."""

    releases: int
    covered: Floats  # for each pipe of the zone
    error: float  # the standard error of the coverage
    delay_s: float | None
    lost: float  # the share of droplets that stop with no upload
    adrift: float  # and of those that have made none when the journey's time is up

    @property
    def coverage(self) -> float:
        return float(self.covered.mean())


class Drift:
    def __init__(self, history: FlowHistory) -> None:
        self._history = history
        self._period_end_s = np.append(history.start_s[1:], np.inf)
        # A *mouth* is one end of a link, numbered 2 * link + end. These are sorted by node.
        nodes = history.link_ends.ravel()
        self._mouths = np.argsort(nodes, kind="stable")
        self._first = np.searchsorted(nodes[self._mouths], np.arange(history.nodes + 1))
        self._shares_so_far = np.array([*map(self._running_shares, range(len(history.start_s)))])

    def release(
        self,
        starts: Indices,
        uploads: Mask,
        zone: Indices,
        *,
        at_s: float,
        journey_s: float,
        seed: int,
        releases: int | None = None,
    ) -> Drifted:
        releases = releases or int(np.clip(_DROPLETS_PER_ESTIMATE / (len(starts) or 1), *_RELEASES))
        chance, count = np.random.default_rng(seed), releases * len(starts)
        droplet: Indices = np.arange(count)
        node: Indices = np.tile(starts, releases)
        time_s: Floats = np.full(count, float(at_s))
        first_upload_s, last_upload = np.full(count, np.inf), np.full(count, -1)
        has_stopped, passes = np.zeros(count, dtype=bool), []
        for turn in range(_MOST_LINKS):
            entry = self._choose(node, time_s, chance)
            moves = entry >= 0
            has_stopped[droplet[~moves]] = True
            droplet, entry, time_s = droplet[moves], entry[moves], time_s[moves]
            exit_, time_s = self._cross(entry, time_s, at_s + journey_s)
            is_out = time_s <= at_s + journey_s
            droplet, entry, exit_ = droplet[is_out], entry[is_out], exit_[is_out]
            time_s = time_s[is_out]
            if not len(droplet):
                break
            node = self._history.link_ends.ravel()[exit_]
            passes.append(np.array([droplet, entry // 2], dtype=np.int32)[:, exit_ != entry])
            heard = droplet[uploads[node]]
            last_upload[heard] = turn
            first_upload_s[heard] = np.minimum(first_upload_s[heard], time_s[uploads[node]] - at_s)

        is_covered = np.zeros((releases, len(self._history.link_ends)), dtype=bool)
        for turn, (passing, link) in enumerate(passes):
            is_heard = last_upload[passing] >= turn
            is_covered[passing[is_heard] // len(starts), link[is_heard]] = True
        is_covered, is_silent = is_covered[:, zone], last_upload < 0
        return Drifted(
            releases=releases,
            covered=is_covered.mean(axis=0),
            error=float(is_covered.mean(axis=1).std(ddof=1) / np.sqrt(releases)),
            delay_s=None if is_silent.all() else float(first_upload_s[~is_silent].mean()),
            lost=int((is_silent & has_stopped).sum()) / (count or 1),
            adrift=int((is_silent & ~has_stopped).sum()) / (count or 1),
        )

    def _running_shares(self, period: int) -> Floats:
        """For each mouth, the chance of leaving its node by it or by an earlier one."""
        link, end = np.divmod(self._mouths, 2)
        leaves = self._history.flow_lps[period, link] * (1 - 2 * end) > 0
        running = np.cumsum(np.append(0, self._history.shares(period)[link] * leaves))
        before = np.repeat(running[self._first[:-1]], np.diff(self._first))
        return np.asarray(running[1:] - before, np.float32)

    def _period_at(self, time_s: Floats) -> Indices:
        return np.searchsorted(self._period_end_s, time_s, side="right")

    def _choose(self, node: Indices, time_s: Floats, chance: np.random.Generator) -> Indices:
        """The mouth by which each droplet leaves its node, or -1 if no water does."""
        period, place, last = self._period_at(time_s), self._first[node], self._first[node + 1] - 1
        total = self._shares_so_far[period, last]
        draw = chance.random(len(node)) * total
        unsettled = np.flatnonzero(total > 0.5)
        while len(unsettled):
            so_far = self._shares_so_far[period[unsettled], place[unsettled]]
            unsettled = unsettled[so_far <= draw[unsettled]]
            place[unsettled] += 1
        return np.where(total > 0.5, self._mouths[place], -1)

    def _cross(self, entry: Indices, time_s: Floats, until_s: float) -> tuple[Indices, Floats]:
        """The mouth by which each comes out, and when. It is infinity if that is too late."""
        exit_, out_s = entry.copy(), np.full(len(entry), np.inf)
        inside, now_s, period = np.arange(len(entry)), time_s, self._period_at(time_s)
        behind_l = np.zeros(len(entry))  # the water between a droplet and its way in
        while len(inside):
            link, end = np.divmod(entry[inside], 2)
            flow_lps = self._history.flow_lps[period, link] * (1 - 2 * end)
            to_go_l = np.where(flow_lps > 0, self._history.volume_l[link] - behind_l, -behind_l)
            never = np.full(len(link), np.inf)
            due_s = now_s + np.divide(to_go_l, flow_lps, out=never, where=flow_lps != 0)
            end_s = np.minimum(self._period_end_s[period], until_s)
            is_out = due_s <= end_s
            exit_[inside[is_out]] ^= flow_lps[is_out] > 0
            out_s[inside[is_out]] = due_s[is_out]
            behind_l += flow_lps * (end_s - now_s)
            stays = ~is_out & (end_s < until_s)
            inside, now_s, behind_l = inside[stays], end_s[stays], behind_l[stays]
            period = period[stays] + 1
        return exit_, np.maximum(out_s, time_s + SHORTEST_TRAVEL_S)
