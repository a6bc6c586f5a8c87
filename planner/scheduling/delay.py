"""The detection delay of a schedule that repeats, in slots."""

import numpy as np

from planner.arrays import Floats, Indices, Mask


def mean_delays(watched: Mask) -> Floats:
    """For each row of (target, slot), the mean wait from a random slot to the next watched one.

    The wait wraps around the cycle. Every row must have a watched slot.
    """
    slots = watched.shape[1]
    times = np.arange(2 * slots)
    watched_at = np.where(np.tile(watched, 2), times, 2 * slots)
    next_watched = np.minimum.accumulate(watched_at[:, ::-1], axis=1)[:, ::-1]
    delays: Floats = (next_watched - times)[:, :slots].mean(axis=1)
    return delays


def least_delays(watched_count: Indices, slots: int) -> Floats:
    """The least mean wait with this many watched slots: the wait when they are evenly spaced."""
    count = np.minimum(watched_count, slots)
    gap, longer_gaps = np.divmod(slots, count)
    # The slots in a gap of g wait 0, 1, ..., g - 1. A gap of g + 1 adds a wait of g.
    delays: Floats = (count * gap * (gap - 1) / 2 + longer_gaps * gap) / slots
    return delays
