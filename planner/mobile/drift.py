"""Simulated droplets in changing flows.

A droplet moves with the water, so it waits in a stagnant link and comes back out of one that
reverses. It has passed a pipe when it leaves by the far end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.mobile.crossing import Crossing
from planner.network.history import FlowHistory

_DROPLETS_PER_ESTIMATE = 8000
_RELEASES = (2, 1000)
_CELLS_AT_ONCE = 12_000_000  # a droplet is reckoned to take 100 links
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


@dataclass(frozen=True, eq=False)
class _Fates:
    """Arrays of (time of release, release, droplet), and of (time of release, release, link)."""

    first_upload_s: Floats
    has_stopped: Mask
    is_covered: Mask


class Drift:
    def __init__(self, history: FlowHistory, zone: Indices, journey_s: float) -> None:
        self._history, self._zone, self._journey_s = history, zone, journey_s
        self._crossing = Crossing(history)
        self._node_at = history.link_ends.ravel()  # of each mouth
        self._mouths = np.argsort(self._node_at, kind="stable")
        self._first = np.searchsorted(self._node_at[self._mouths], np.arange(history.nodes + 1))
        self._shares_so_far = np.array([*map(self._running_shares, range(len(history.start_s)))])

    def release(
        self,
        starts: Indices,
        uploads: Mask,
        times_s: Sequence[float],
        seed: int,
        releases: int | None = None,
    ) -> list[Drifted]:
        """At each of these times, release the droplets many times over."""
        droplets = max(1, len(starts))
        releases = releases or int(np.clip(_DROPLETS_PER_ESTIMATE / droplets, *_RELEASES))
        at_once = max(1, _CELLS_AT_ONCE // (releases * (100 * droplets + len(self._node_at))))
        chance = np.random.default_rng(seed)
        drifted: list[Drifted] = []
        for first in range(0, len(times_s), at_once):
            some_s = np.array(times_s[first : first + at_once], dtype=np.float64)
            fates = self._follow(starts, uploads, some_s, releases, chance)
            drifted += map(_summary, fates.first_upload_s, fates.has_stopped, fates.is_covered)
        return drifted

    def _follow(
        self,
        starts: Indices,
        uploads: Mask,
        times_s: Floats,
        releases: int,
        chance: np.random.Generator,
    ) -> _Fates:
        shape = (len(times_s), releases, len(starts))
        released_s = np.repeat(times_s, releases * len(starts))
        droplet: Indices = np.arange(len(released_s))
        node: Indices = np.tile(starts, len(times_s) * releases)
        time_s: Floats = released_s
        first_upload_s, last_upload = np.full(len(node), np.inf), np.full(len(node), -1)
        has_stopped, passes = np.zeros(len(node), dtype=bool), []
        for turn in range(_MOST_LINKS):
            entry = self._choose(node, time_s, chance)
            moves = entry >= 0
            has_stopped[droplet[~moves]] = True
            droplet, entry, time_s = droplet[moves], entry[moves], time_s[moves]
            until_s = released_s[droplet] + self._journey_s
            exit_, time_s = self._crossing.exits(entry, time_s, until_s)
            is_out = time_s <= until_s
            droplet, entry, exit_ = droplet[is_out], entry[is_out], exit_[is_out]
            node, time_s = self._node_at[exit_], time_s[is_out]
            if not len(droplet):
                break
            passes.append(np.array([droplet, entry // 2], dtype=np.int32)[:, exit_ != entry])
            heard = droplet[uploads[node]]
            last_upload[heard] = turn
            first_upload_s[heard] = np.minimum(first_upload_s[heard], time_s[uploads[node]])

        is_covered = np.zeros((len(times_s) * releases, len(self._history.link_ends)), dtype=bool)
        for turn, (passing, link) in enumerate(passes):
            is_heard = last_upload[passing] >= turn
            is_covered[passing[is_heard] // len(starts), link[is_heard]] = True
        return _Fates(
            (first_upload_s - released_s).reshape(shape),
            has_stopped.reshape(shape),
            is_covered[:, self._zone].reshape(len(times_s), releases, -1),
        )

    def _running_shares(self, period: int) -> Floats:
        """For each mouth, the chance of leaving its node by it or by an earlier one."""
        link, end = np.divmod(self._mouths, 2)
        leaves = self._history.flow_lps[period, link] * (1 - 2 * end) > 0
        running = np.cumsum(np.append(0, self._history.shares(period)[link] * leaves))
        before = np.repeat(running[self._first[:-1]], np.diff(self._first))
        return np.asarray(running[1:] - before, np.float32)

    def _choose(self, node: Indices, time_s: Floats, chance: np.random.Generator) -> Indices:
        """The mouth by which each droplet leaves its node, or -1 if no water does."""
        period, place, last = (
            self._crossing.period_at(time_s),
            self._first[node],
            self._first[node + 1] - 1,
        )
        total = self._shares_so_far[period, last]
        draw = chance.random(len(node)) * total
        unsettled = np.flatnonzero(total > 0.5)
        while len(unsettled):
            so_far = self._shares_so_far[period[unsettled], place[unsettled]]
            unsettled = unsettled[so_far <= draw[unsettled]]
            place[unsettled] += 1
        return np.where(total > 0.5, self._mouths[place], -1)


def _summary(first_upload_s: Floats, has_stopped: Mask, is_covered: Mask) -> Drifted:
    is_silent, releases = np.isinf(first_upload_s), len(is_covered)
    return Drifted(
        releases=releases,
        covered=is_covered.mean(axis=0),
        error=float(is_covered.mean(axis=1).std(ddof=1) / np.sqrt(releases)),
        delay_s=None if is_silent.all() else float(first_upload_s[~is_silent].mean()),
        lost=int((is_silent & has_stopped).sum()) / (is_silent.size or 1),
        adrift=int((is_silent & ~has_stopped).sum()) / (is_silent.size or 1),
    )
