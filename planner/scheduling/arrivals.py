"""Events that take time to reach each sensor, and how soon a schedule catches them.

An event is caught in the first awake slot of any sensor that it has reached. It may start in any
slot of the cycle, so that a schedule is not fitted to the start times in the table.
"""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.placement.problem import Scenarios


@dataclass(frozen=True, eq=False)
class Arrivals:
    """All times are in whole slots. Only the rows that can matter are kept, in order of event."""

    slots: int
    weights: Floats  # they add up to 1
    soonest: Indices  # when each event is caught if no sensor sleeps, or is given up
    patience: Indices  # the most that sleep can add to that
    event: Indices
    sensor: Indices
    lag: Indices  # after the soonest

    def mean(self, waits: Floats | Indices) -> float:
        return float((self.weights * (self.soonest + waits)).sum())


def arrivals_of(scenarios: Scenarios, *, slots: int, slot_s: int) -> Arrivals:
    """The impacts are minutes, and every site has a sensor."""

    def in_slots(minutes: Floats) -> Indices:
        return np.ceil(minutes * 60 / slot_s - 1e-9).astype(np.int64)

    rows, impacts = scenarios.by_event, scenarios.impacts
    event, arrival = impacts.event[rows], in_slots(impacts.impact[rows])
    given_up = in_slots(scenarios.undetected)
    soonest = given_up.copy()
    np.minimum.at(soonest, event, arrival)
    # The first sensor wakes within a cycle, so none that is reached later than that matters.
    patience, lag = np.minimum(given_up - soonest, slots - 1), arrival - soonest[event]
    kept = lag < patience[event]
    weights = scenarios.weights / scenarios.weights.sum()
    return Arrivals(
        slots, weights, soonest, patience, event[kept], impacts.site[rows][kept], lag[kept]
    )


def waits_for(arrivals: Arrivals, awake: Mask) -> np.ndarray:
    """What sleep adds, by (event, slot in which it first arrives)."""
    slots, times = arrivals.slots, np.arange(3 * arrivals.slots)
    waits = np.repeat(arrivals.patience[:, None].astype(np.int16), slots, axis=1)
    by_sensor = np.argsort(arrivals.sensor, kind="stable")
    sensors, firsts = np.unique(arrivals.sensor[by_sensor], return_index=True)
    for sensor, rows in zip(sensors, np.split(by_sensor, firsts)[1:], strict=True):
        wakes = np.flatnonzero(np.tile(awake[sensor], 3))
        next_wake = wakes[np.searchsorted(wakes, times[: 2 * slots])]
        events, caught = arrivals.event[rows], next_wake[arrivals.lag[rows, None] + times[:slots]]
        waits[events] = np.minimum(waits[events], caught - times[:slots])
    return waits


def least_waits(arrivals: Arrivals, budgets: Indices) -> Floats:
    """A bound on each event's mean wait, by counting.

    Within d slots of its arrival, a sensor with B awake slots catches it from at most B (d + 1) of
    the slots that it can start in.
    """
    slots, caught = arrivals.slots, np.zeros((len(arrivals.weights), arrivals.slots), np.int64)
    np.add.at(caught, (arrivals.event, arrivals.lag), budgets[arrivals.sensor])
    for _ in range(2):
        np.cumsum(caught, axis=1, out=caught)
    is_waiting = np.arange(slots) < arrivals.patience[:, None]
    return np.asarray((slots - caught.clip(max=slots, out=caught)).sum(1, where=is_waiting) / slots)
