"""A result beside its bound, as every planning command reports and stores it."""

from collections.abc import Mapping

import numpy as np

from planner.plan import Step


def gap(value: float, bound: float) -> float:
    """Their difference, as a share of the larger."""
    return abs(value - bound) / (max(value, bound) or 1)


def step_of(options: Mapping[str, object], value: float, bound: float | None, seed: int) -> Step:
    """Options of None are left out. A caller's numbers may be NumPy's, which JSON cannot hold."""
    given = {name: np.asarray(each).item() for name, each in options.items() if each is not None}
    return Step(given, value, bound, int(seed))
