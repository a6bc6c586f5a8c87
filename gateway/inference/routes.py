"""How likely a droplet is to have passed each place between two beacons, and when.

The routes between the two are weighed by their share of the flow, by the beacons that the droplet
would have had to miss, and by how well their travel time fits the time that it took.
"""

import math
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from gateway.inference.lattice import Goal, Move, Moves, Pass, weigh_routes
from gateway.inference.reports import Rates
from gateway.inference.ways import Chart, Mouth, Stretch
from planner.plan import SHORTEST_TRAVEL_S

_MOST_MISSES = 5  # beacons in a row
_TIME_CELLS = 25  # routes that reach a node within the same part of the leg's time are merged
_START_CELL_S = 120  # legs that set out this near in time, and take as long, share their routes
_CLOCK_ERROR_S = 20
_OFF_MODEL = 0.01  # the chance that the model's timing says nothing about a leg
_LEAST_CHANCE = 1e-4  # for a place that the sound list allows


class Routes:
    def __init__(self, chart: Chart, rates: Rates) -> None:
        self._chart, self._timing = chart, rates.timing
        self._miss = max(rates.missed_beacons, 1e-9)
        history = chart.history
        self._period_end_s = [*history.start_s[1:].tolist(), math.inf]
        self._volume_l = history.volume_l.tolist()
        self._is_timed = not np.isnan(history.volume_l[history.flow_lps.any(axis=0)]).any()
        self._leaving = cache(self._shares_by_period)
        self._misses_to = cache(self._count_misses)
        self._untimed, self._timed = cache(self._weigh_untimed), cache(self._weigh_timed)

    def chances(self, stretch: Stretch) -> dict[str, float]:
        """For each place, the chance that the droplet passed it.

        If it has the time of an event, that chance is multiplied by how much likelier that time is
        for the place than for a false reading, which can come at any time.
        """
        total, passes = self._untimed(stretch.start, stretch.end)
        weights: dict[str, float] = defaultdict(float)
        for each in passes:
            weights[each.place] += each.weight * _OFF_MODEL
        total *= _OFF_MODEL
        from_s, to_s, event_s = stretch.from_s, stretch.to_s, stretch.event_s
        is_spread = False
        if self._is_timed and from_s is not None and to_s is not None and to_s > from_s:
            cell = 0 if self._chart.history.is_steady else round(from_s / _START_CELL_S)
            size = round(math.log(to_s - from_s), 2)
            fitting, passes = self._timed(stretch.start, stretch.end, cell, size)
            total, is_spread = total + fitting, event_s is not None
            for each in passes:
                fit = 1.0 if event_s is None else self._fit(each, event_s - from_s, to_s - from_s)
                weights[each.place] += each.weight * fit
        most = math.inf if is_spread else 1.0  # on a loop, the weights count every pass
        found = {place: min(most, weight / total) for place, weight in weights.items()}
        return found | {p: max(found.get(p, 0), _LEAST_CHANCE) for p in stretch.way.places}

    def _fit(self, passed: Pass, event_after_s: float, leg_s: float) -> float:
        """The density of the event's time: anywhere in the pass, and surest near the beacons."""
        at = min(1, max(0, event_after_s / leg_s))
        spread = self._timing * min(at, 1 - at) + 0.01 + 1 / leg_s
        left = max(passed.left, passed.entered + spread / 100)
        inside = normal_below((at - passed.entered) / spread) - normal_below((at - left) / spread)
        return inside / (left - passed.entered)

    def _weigh_untimed(self, start: int, end: int) -> tuple[float, list[Pass]]:
        def moves(node: int, _: float) -> Iterator[Move]:
            for mouth in self._chart.mouths[node]:
                if shares := self._leaving(mouth):
                    yield Move(mouth.link, mouth.far_node, shares[-1], 1.0)

        return self._weigh(start, end, moves, math.inf, lambda time_s: 1.0)

    def _weigh_timed(
        self, start: int, end: int, cell: int, size: float
    ) -> tuple[float, list[Pass]]:
        from_s, leg_s = cell * _START_CELL_S, math.exp(size)
        spread_s = max(self._timing, 0.01) * leg_s + _CLOCK_ERROR_S
        moves = partial(self._timed_moves, from_s, from_s + leg_s + 3 * spread_s)

        def fit(time_s: float) -> float:
            return math.exp(-(((time_s - leg_s) / spread_s) ** 2) / 2)

        return self._weigh(start, end, moves, leg_s / _TIME_CELLS, fit)

    def _timed_moves(
        self, from_s: float, until_s: float, node: int, after_s: float
    ) -> Iterator[Move]:
        now_s = from_s + after_s
        first = bisect_right(self._period_end_s, now_s)
        for mouth in self._chart.mouths[node]:
            if not (shares := self._leaving(mouth)) or not shares[first]:
                continue
            link, time_s, behind_l = mouth.link, now_s, 0.0
            for period in range(first, len(self._period_end_s)):
                flow_lps = float(self._chart.history.flow_lps[period, link]) * mouth.sign
                to_go_l = self._volume_l[link] - behind_l if flow_lps > 0 else -behind_l
                due_s = time_s + to_go_l / flow_lps if flow_lps else math.inf
                end_s = min(self._period_end_s[period], until_s)
                if due_s <= end_s:
                    taken_s = max(due_s - now_s, SHORTEST_TRAVEL_S)
                    out = mouth.far_node if flow_lps > 0 else node
                    yield Move(link, out, shares[first], after_s + taken_s)
                if due_s <= end_s or end_s >= until_s:
                    break
                behind_l, time_s = behind_l + flow_lps * (end_s - time_s), end_s

    def _weigh(
        self, start: int, end: int, moves: Moves, cell_s: float, fit: Callable[[float], float]
    ) -> tuple[float, list[Pass]]:
        goal = Goal(end, self._misses_to(end), self._miss, fit)
        return weigh_routes(self._chart, start, goal, moves, cell_s)

    def _shares_by_period(self, mouth: Mouth) -> list[float]:
        """And last, their mean. It is empty if no water ever leaves by this mouth."""
        history = self._chart.history
        if not (history.flow_lps[:, mouth.link] * mouth.sign > 0).any():
            return []
        mouths = self._chart.mouths[int(history.link_ends[mouth.link, int(mouth.sign < 0)])]
        links, signs, _ = np.array(mouths).T
        shares = history.shares_at_node(links, signs)[:, mouths.index(mouth)]
        return [*shares.tolist(), float(shares.mean())]

    def _count_misses(self, end: int) -> dict[int, int]:
        """For each node near enough, the fewest beacons between it and the end."""
        misses, queue = {end: 0}, deque([end])
        while queue:
            node = queue.popleft()
            is_missed = node != end and node in self._chart.beacons
            for link, sign, above in self._chart.mouths[node]:
                count = misses[node] + is_missed
                if count < misses.get(above, _MOST_MISSES + 1) and self._chart.runs(link, -sign):
                    misses[above] = count
                    (queue.append if is_missed else queue.appendleft)(above)
        return misses


def normal_below(deviations: float) -> float:
    return math.erfc(-deviations / math.sqrt(2)) / 2
