"""Weighing all the routes between two nodes, without listing them.

Routes that reach a node by as many links, and at nearly the same time, are merged into one state.
A pass forward weighs the ways to each state, and a pass back the ways on from it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gateway.inference.ways import Chart

_MOST_STATES = 200  # kept after each link
_NEGLIGIBLE = 1e-4  # of the weight of the routes that have arrived


class Move(NamedTuple):
    link: int
    node: int  # where the droplet comes out
    share: float
    time_s: float  # since it set out


Moves = Callable[[int, float], Iterator[Move]]  # from a node, at such a time


class Goal(NamedTuple):
    node: int
    misses: dict[int, int]  # for each node near enough, the fewest beacons between it and the goal
    miss: float  # the chance of passing a beacon unheard
    fit: Callable[[float], float]  # the weight of a time of arrival


class Pass(NamedTuple):
    """A place on some routes. Its times are shares of theirs."""

    place: str
    weight: float
    entered: float
    left: float


_State = tuple[int, int]  # a node, and a cell of time


class _Step(NamedTuple):
    state: _State
    weight: float  # of the routes to that state
    time_s: float  # their mean
    move: Move
    to: _State
    arriving: float  # its weight as the last step of a route
    going_on: float  # and as any other


def weigh_routes(
    chart: Chart, start: int, goal: Goal, moves: Moves, cell_s: float
) -> tuple[float, list[Pass]]:
    """The weight of all the routes, and each pass on them."""
    states, total = {(start, 0): (1.0, 0.0)}, 0.0
    layers: list[list[_Step]] = []
    while states and len(layers) < 2 * len(goal.misses) + 20:
        steps = [
            _Step(
                state,
                weight,
                time_s,
                move,
                (move.node, int(move.time_s / cell_s)),
                move.share * goal.fit(move.time_s) if move.node == goal.node else 0.0,
                move.share * goal.miss if move.node in chart.beacons else move.share,
            )
            for state, (weight, time_s) in states.items()
            for move in moves(state[0], time_s)
            if move.node in goal.misses
        ]
        layers.append(steps)
        total += sum(step.weight * step.arriving for step in steps)
        states = _next_states(steps, goal, total)
    return total, _passes(chart, layers)


def _next_states(steps: list[_Step], goal: Goal, total: float) -> dict[_State, tuple[float, float]]:
    """The weight and the mean time of each that could still matter."""
    weights: dict[_State, float] = defaultdict(float)
    times_s: dict[_State, float] = defaultdict(float)
    for step in steps:
        weights[step.to] += step.weight * step.going_on
        times_s[step.to] += step.weight * step.going_on * step.move.time_s
    hopes = {to: weight * goal.miss ** goal.misses[to[0]] for to, weight in weights.items()}
    kept = [to for to, hope in hopes.items() if hope > max(total * _NEGLIGIBLE, 1e-60)]
    kept = sorted(kept, key=hopes.__getitem__)[-_MOST_STATES:]
    return {to: (weights[to], times_s[to] / weights[to]) for to in kept}


def _passes(chart: Chart, layers: list[list[_Step]]) -> list[Pass]:
    passes = []
    onward: dict[_State, list[float]] = {}  # weight, and weight times the time of arrival
    for steps in reversed(layers):
        earlier: dict[_State, list[float]] = defaultdict(lambda: [0.0, 0.0])
        for state, weight, time_s, move, to, arriving, going_on in steps:
            later, later_s = onward.get(to, (0.0, 0.0))
            if (ahead := arriving + going_on * later) < 1e-200:
                continue
            whole_s = (arriving * move.time_s + going_on * later_s) / ahead
            earlier[state][0] += ahead
            earlier[state][1] += ahead * whole_s
            if (place := chart.place(move.link, state[0])) is not None:
                passes.append(Pass(place, weight * ahead, time_s / whole_s, move.time_s / whole_s))
        onward = earlier
    return passes
