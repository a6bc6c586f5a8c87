"""The schedule as a grid. Sensors that keep the same slots share a row."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mainswatch.report.options import is_scheduled
from planner.plan import Plan, Role

_MOST_ROWS = 40
_MOST_TICKS = 12


@dataclass(frozen=True)
class Grid:
    """Each path is in a box that is one unit high, and one wide for each slot."""

    rows: list[tuple[list[str], str]]  # the sensors' nodes, and their awake slots as a path
    sensors_left_out: int
    ticks: range
    load: str  # how many sensors are awake in each slot, as a path
    fewest_awake: int
    most_awake: int


def schedule_grid(plan: Plan) -> Grid | None:
    if not (plan.timing and is_scheduled(plan)):
        return None
    nodes_by_slots, slots = defaultdict(list), plan.timing.slots
    for sensor in plan.with_role(Role.SENSOR):
        nodes_by_slots[sensor.awake_slots].append(sensor.node)
    by_use = sorted(nodes_by_slots, key=lambda awake: -len(nodes_by_slots[awake]))
    load = np.zeros(slots, dtype=np.int64)
    for awake, nodes in nodes_by_slots.items():
        load[list(awake)] += len(nodes)
    heights = (1 - load / load.max()).tolist()
    return Grid(
        rows=[
            (nodes_by_slots[awake], "".join(f"M{slot},0h1v1h-1z" for slot in awake))
            for awake in sorted(by_use[:_MOST_ROWS])
        ],
        sensors_left_out=sum(len(nodes_by_slots[awake]) for awake in by_use[_MOST_ROWS:]),
        ticks=range(0, slots, -(-slots // _MOST_TICKS)),
        load="M0,1" + "".join(f"V{height:.3f}h1" for height in heights) + "V1z",
        fewest_awake=int(load.min()),
        most_awake=int(load.max()),
    )
