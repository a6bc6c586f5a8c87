"""A line and its bound on two axes, laid out for `page.html`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mainswatch.words import figure

LEFT, RIGHT, TOP, BOTTOM = 62, 466, 12, 242  # of the plot, in a picture of 480 by 290

_MOST_STEPS = 6


@dataclass(frozen=True)
class Chart:
    x_title: str
    y_title: str
    line_title: str
    caption: str
    x_ticks: list[tuple[float, str]]  # a place in the picture, and its label
    y_ticks: list[tuple[float, str]]
    line: str
    bound: str
    own: tuple[float, float]
    box: tuple[int, int, int, int] = (LEFT, RIGHT, TOP, BOTTOM)


def chart(
    points: Sequence[tuple[float, float, float]],
    own: tuple[float, float],
    *,
    x_title: str,
    y_title: str,
    line_title: str,
    caption: str,
) -> Chart:
    """Each point is (x, value, bound), and `own` is the plan's. Both axes start at 0."""
    across, x_ticks = _axis(max(own[0], *(x for x, _, _ in points)), LEFT, RIGHT)
    up, y_ticks = _axis(max(own[1], *(max(point[1:]) for point in points)), BOTTOM, TOP)
    line, bound = (
        " ".join(f"{across(point[0])},{up(point[which])}" for point in sorted(points))
        for which in (1, 2)
    )
    marked = (across(own[0]), up(own[1]))
    return Chart(x_title, y_title, line_title, caption, x_ticks, y_ticks, line, bound, marked)


def _axis(
    largest: float, start: int, end: int
) -> tuple[Callable[[float], float], list[tuple[float, str]]]:
    largest = largest * (1 - 1e-9) or 1
    power = 10 ** math.floor(math.log10(largest / _MOST_STEPS))
    step = next(n * power for n in (1, 2, 5, 10) if n * power * _MOST_STEPS >= largest)
    steps = math.ceil(largest / step)

    def place(value: float) -> float:
        return float(round(start + (end - start) * value / (steps * step), 1))

    return place, [(place(n * step), figure(n * step)) for n in range(steps + 1)]
