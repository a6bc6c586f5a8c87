"""When droplets come out of their links, and by which end, as the flows change.

A *mouth* is one end of a link, numbered 2 * link + end.
"""

import math

import numpy as np

from planner.arrays import Floats, Indices
from planner.network.history import SHORTEST_TRAVEL_S, FlowHistory


class Crossing:
    """A droplet keeps its place in the water. So it comes out when the *net volume* that has run
    through its link has grown by the link's own, or has shrunk to what it was at the entry."""

    def __init__(self, history: FlowHistory) -> None:
        self._history = history
        self._end_s = np.append(history.start_s[1:], np.inf)
        periods, links = history.flow_lps.shape
        self._net_l = np.zeros((periods, links))  # at the start of each period
        np.cumsum(history.flow_lps[:-1] * np.diff(history.start_s)[:, None], 0, out=self._net_l[1:])
        # A slow droplet skips each block of periods in which the net volume stays between those.
        self._block = math.isqrt(periods // 2) + 1
        spans = [self._net_l[at : at + self._block + 1] for at in range(0, periods, self._block)]
        self._least_l = np.array([span.min(axis=0) for span in spans])
        self._most_l = np.array([span.max(axis=0) for span in spans])

    def period_at(self, time_s: Floats) -> Indices:
        return np.searchsorted(self._end_s, time_s, side="right")

    def exits(self, entry: Indices, time_s: Floats, until_s: Floats) -> tuple[Indices, Floats]:
        """The mouth by which each comes out, and when. It is infinity if that is too late."""
        history, periods = self._history, len(self._end_s)
        (link, end), period = np.divmod(entry, 2), self.period_at(time_s)
        since_s = time_s - history.start_s[period]
        entered_l = self._net_l[period, link] + history.flow_lps[period, link] * since_s
        low_l = entered_l - end * history.volume_l[link]  # it comes out of the link's start there
        high_l = entered_l + (1 - end) * history.volume_l[link]
        exit_, out_s, inside = entry.copy(), np.full(len(entry), np.inf), np.arange(len(entry))
        while len(inside):
            flow_lps = history.flow_lps[period, link]
            to_go_l = np.where(flow_lps > 0, high_l, low_l) - self._net_l[period, link]
            never = np.full(len(link), np.inf)
            due_s = np.divide(to_go_l, flow_lps, out=never, where=flow_lps != 0)
            due_s += history.start_s[period]
            is_out = due_s <= np.minimum(self._end_s[period], until_s)
            exit_[inside[is_out]] = 2 * link[is_out] + (flow_lps[is_out] > 0)
            out_s[inside[is_out]] = due_s[is_out]
            stays = ~is_out & (self._end_s[period] < until_s)
            inside, link, period = inside[stays], link[stays], period[stays] + 1
            low_l, high_l, until_s = low_l[stays], high_l[stays], until_s[stays]
            block = period // self._block
            skips = (self._least_l[block, link] > low_l) & (self._most_l[block, link] < high_l)
            period[skips] = np.minimum(periods, (block[skips] + 1) * self._block) - 1
        return exit_, np.maximum(out_s, time_s + SHORTEST_TRAVEL_S)
