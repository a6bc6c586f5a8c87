"""A schedule in which sensors that share targets take turns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planner.errors import InputError
from planner.events.impacts import Impacts
from planner.scheduling.delay import least_delays, mean_delays


@dataclass(frozen=True)
class Schedule:
    awake_slots: dict[str, tuple[int, ...]]
    delay_slots: float  # the mean over the events that some sensor sees
    bound: float  # proven: no schedule of these sensors has a lower mean delay


def stagger(
    impacts: Impacts, sensors: Sequence[str], *, slots: int, awake: int, seed: int
) -> Schedule:
    """Space each sensor's `awake` slots evenly, then shift sensors in turn while delay falls.

    The result is a local optimum: no shift of one sensor improves it. The bound is by counting:
    an event that n sensors see has at most n * awake watched slots, at best evenly spaced.
    """
    if not 1 <= awake <= slots:
        raise InputError(f"a sensor cannot be awake in {awake} of {slots} slots")
    evenly = np.isin(np.arange(slots), np.arange(awake) * slots // awake)
    patterns = np.array([np.roll(evenly, shift) for shift in range(slots)])
    shifts = np.random.default_rng(seed).integers(slots, size=len(sensors))
    targets = [impacts.events_by_site[sensor] for sensor in sensors]
    watchers = np.zeros((len(impacts.event_ids), slots), dtype=np.int64)
    for events, shift in zip(targets, shifts, strict=True):
        watchers[events] += patterns[shift]

    improved = True
    while improved:
        improved = False
        for sensor, events in enumerate(targets):
            others = watchers[events] - patterns[shifts[sensor]]
            delays = [mean_delays((others > 0) | pattern).sum() for pattern in patterns]
            best = int(np.argmin(delays))
            if delays[best] < delays[shifts[sensor]] - 1e-9:
                shifts[sensor], improved = best, True
                watchers[events] = others + patterns[best]

    seen = watchers[watchers.any(axis=1)]
    if not len(seen):
        raise InputError("these sensors see no event, so there is nothing to schedule")
    return Schedule(
        awake_slots={
            sensor: tuple(np.flatnonzero(patterns[shift]).tolist())
            for sensor, shift in zip(sensors, shifts, strict=True)
        },
        delay_slots=float(mean_delays(seen > 0).mean()),
        bound=float(least_delays(seen.sum(axis=1), slots).mean()),
    )
