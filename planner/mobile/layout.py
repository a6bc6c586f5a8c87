"""A deployment while a search changes it."""

from collections.abc import Callable

import numpy as np

from planner.arrays import Floats, Indices
from planner.mobile.survey import Deployment, Survey
from planner.mobile.uploads import Uploads

NOTHING = 1e-7  # of a pipe: a change in coverage that is only rounding


class Layout:
    """It keeps each pipe's chance of an upload after it (`heard`) and of not being covered."""

    def __init__(self, survey: Survey, deployment: Deployment) -> None:
        self.survey = survey
        self.starts = deployment.starts.copy()
        self.chances = np.ascontiguousarray(survey.chances(self.starts))  # (pipe, droplet)
        self.heard, self.missed = np.zeros(len(survey.pipes)), np.ones(len(survey.pipes))
        self.set_receivers(deployment.receivers)

    @property
    def deployment(self) -> Deployment:
        return Deployment(np.sort(self.starts), tuple(sorted(self.receivers)))

    @property
    def coverage(self) -> float:
        return float(len(self.missed) - self.missed.sum())

    @property
    def delay_s(self) -> float:
        return self.uploads.delay_s(self.starts)

    def set_receivers(self, receivers: tuple[int, ...]) -> None:
        self.receivers = receivers
        self.uploads: Uploads = self.survey.uploads(receivers)
        heard = self.uploads.chance[self.survey.heads]
        self.missed = self.missed_if(heard[:, None])[:, 0]
        self.heard = heard

    def lift_receiver(self, place: int) -> Callable[[], None]:
        """Take one away. Returns what puts it back, if no droplet has moved since."""
        before = (self.receivers, self.uploads, self.heard, self.missed)

        def put_back() -> None:
            self.receivers, self.uploads, self.heard, self.missed = before

        self.set_receivers(self.receivers[:place] + self.receivers[place + 1 :])
        return put_back

    def move_droplets(self, droplets: Indices, starts: Indices) -> None:
        is_moved = self.starts[droplets] != starts
        droplets, starts = droplets[is_moved], starts[is_moved]
        chances = self.survey.chances(starts)
        changed = np.flatnonzero((chances != self.chances[:, droplets]).any(axis=1))
        self.starts[droplets], self.chances[:, droplets] = starts, chances
        self.missed[changed] = self._missed(changed, self.heard[changed])

    def missed_if(self, heard: Floats) -> Floats:
        """For each (pipe, case), the chance of not being covered with those chances of upload."""
        missed = np.repeat(self.missed[:, None], heard.shape[1], axis=1)
        pipes, cases = np.nonzero(abs(heard - self.heard[:, None]) > 1e-13)
        missed[pipes, cases] = self._missed(pipes, heard[pipes, cases])
        return missed

    def missed_without(self, droplet: int) -> Floats:
        return np.asarray(self.missed / (1 - self.chances[:, droplet] * self.heard))

    def worth_of_droplets(self) -> Floats:
        """The coverage that would go with each."""
        pipes = np.flatnonzero(self.heard)
        covers = self.chances[pipes] * self.heard[pipes, None]
        return np.asarray(self.missed[pipes] @ (covers / (1 - covers)))

    def promise(self, slopes: Floats) -> Floats:
        """For each node, what a receiver there would add if coverage rose by these slopes."""
        return self.uploads.rises(self.survey.at_heads(slopes))

    def slopes(self) -> Floats:
        """For each pipe, roughly how its coverage rises with its chance of an upload."""
        unpassed = np.exp(-self.chances @ np.ones(len(self.starts)))
        return np.asarray(np.maximum(0, self.missed - unpassed) / np.maximum(1e-9, 1 - self.heard))

    def _missed(self, pipes: Indices, heard: Floats) -> Floats:
        misses = self.chances[pipes]
        misses *= -heard[:, None]
        misses += 1
        return np.asarray(misses.prod(axis=1))
