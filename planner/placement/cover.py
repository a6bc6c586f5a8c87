"""The fewest sensors that see every event."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planner.covering import fewest_to_cover
from planner.events.impacts import Impacts


@dataclass(frozen=True)
class Cover:
    sites: tuple[str, ...]
    bound: int  # proven: no fewer sensors see the same events
    unseen: tuple[str, ...]  # the events that no site sees


def cover_events(impacts: Impacts) -> Cover:
    """Choose sites so that each event that can be seen is seen by at least one."""
    sees = sparse.csr_array(
        (np.ones(len(impacts.event)), (impacts.event, impacts.site)),
        shape=(len(impacts.event_ids), len(impacts.site_ids)),
    )
    chosen, bound = fewest_to_cover(sees[impacts.is_seen])
    return Cover(
        sites=tuple(impacts.site_ids[site] for site in np.flatnonzero(chosen)),
        bound=bound,
        unseen=tuple(impacts.event_ids[event] for event in np.flatnonzero(~impacts.is_seen)),
    )
