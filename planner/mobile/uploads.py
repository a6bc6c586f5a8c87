"""Whether and when a droplet meets an upload point, and what one more or one fewer would change."""

from functools import cached_property

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.mobile.passage import Passage


class Uploads:
    """Arrays run over the nodes. A droplet that is inserted at an upload point has nothing to hand
    over there, so its first upload is at the next one."""

    def __init__(self, passage: Passage, points: Mask) -> None:
        self._passage, self.points = passage, points
        self._visits = passage.stopping_at(points)
        # The chance for a droplet that has just come to the node.
        self.chance: Floats = np.minimum(self._visits.onward(points.astype(np.float64)), 1)

    @cached_property
    def inserted_chance(self) -> Floats:
        return np.asarray(self._passage.step @ self.chance)

    @cached_property
    def inserted_time_s(self) -> Floats:
        """The mean time to the first upload, where no upload counts as 0. It adds up over droplets,
        and divided by their chances it is their delay."""
        return np.asarray(self._passage.step_s @ self.chance + self._passage.step @ self._time_s)

    @cached_property
    def _time_s(self) -> Floats:
        return self._visits.onward(self._passage.step_s @ self.chance * ~self.points)

    def delay_s(self, starts: Indices) -> float:
        """The mean time to the first upload among the droplets that make one, or 0 if none can."""
        uploads = self.inserted_chance[starts].sum()
        return float(self.inserted_time_s[starts].sum() / uploads) if uploads else 0.0

    def reading_delay_s(self, droplets: Indices, pipes: Indices) -> float | None:
        """The mean time from the release to the next upload, over the passes of these pipes that
        lead to one. The endless passes on a loop with no way out are left out."""
        passage, flows = self._passage, self._passage.flows
        pipes = pipes[~passage.ends[flows.tail[pipes]]]
        tail, head, share = flows.tail[pipes], flows.head[pipes], passage.share[pipes]
        visits = passage.visits.of(droplets.astype(np.float64))
        arrival_s = passage.visits.of(passage.step_s.T @ visits)
        passed_s = arrival_s[tail] + visits[tail] * flows.travel_s[pipes]
        total_s = share @ (passed_s * self.chance[head] + visits[tail] * self._time_s[head])
        readings = share @ (visits[tail] * self.chance[head])
        return float(total_s / readings) if readings else None

    def with_each(self, sites: Indices) -> Floats:
        """For each (node, site), the chance if that site were an upload point too."""
        visits = self._visits.onward(self._passage.unit_columns(sites))
        visits *= (1 - self.chance[sites]) / visits[sites, np.arange(len(sites))]
        return np.asarray(np.minimum(visits + self.chance[:, None], 1))

    def without_each(self, points: Indices) -> Floats:
        """For each (node, point), the chance if that point were gone."""
        first_there = self._visits.onward(self._passage.unit_columns(points))
        back_first = (self._passage.step @ first_there)[points, np.arange(len(points))]
        on_to_another = (self.inserted_chance[points] - back_first) / (1 - back_first)
        return np.asarray(np.clip(self.chance[:, None] - first_there * (1 - on_to_another), 0, 1))

    def rises(self, slopes: Floats) -> Floats:
        """For each site, how much it would raise the sum of slope times chance. On a loop, more."""
        return self._visits.of(slopes) * (1 - self.chance)

    def met_by(self, droplets: Floats) -> Floats:
        """How many of these droplets from each node would meet each point first."""
        return self._visits.of(droplets) * self.points

    def delays_with_each(self, starts: Indices) -> Floats:
        """For each site, the delay if it were an upload point too. On a loop it is an estimate."""
        step, step_s = self._passage.step.T, self._passage.step_s.T
        inserted = np.bincount(starts, minlength=len(self.chance))
        arriving = self._visits.of(step @ inserted)
        leaving = inserted + arriving * ~self.points
        arrival_s = self._visits.of(step_s @ leaving)
        uploads = self.inserted_chance[starts].sum() + arriving * (1 - self.chance)
        time_s = arrival_s * (1 - self.chance) - arriving * self._time_s
        time_s += self.inserted_time_s[starts].sum()
        return np.asarray(time_s / np.maximum(uploads, 1e-300))
