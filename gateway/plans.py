"""The plan folder as a running gateway sees it: it can change at any time."""

import logging
from functools import lru_cache

from planner.plan import InputError, Plan, PlanFolder

_REVISIONS_HELD = 4

_log = logging.getLogger(__name__)


class Plans:
    def __init__(self, folder: PlanFolder) -> None:
        self.folder = folder
        self._stamp = folder.stamp()
        self.current = folder.load()
        self._earlier = lru_cache(_REVISIONS_HELD)(self._load)

    def at(self, revision: int) -> Plan | None:
        """The plan that a record was made under, if the folder holds it."""
        current = self.current
        return current if revision == current.revision else self._earlier(revision)

    def refresh(self) -> None:
        """Take up a new plan. One that cannot be read raises `InputError`. The old one stays."""
        if (stamp := self.folder.stamp()) != self._stamp:
            self.current, self._stamp = self.folder.load(), stamp
            self._earlier.cache_clear()
            _log.info("plan: revision %d is in force", self.current.revision)

    def _load(self, revision: int) -> Plan | None:
        """A record from a plan that this gateway has not been given must not silence the rest."""
        try:
            return self.folder.load(revision)
        except InputError as error:
            _log.warning("the records of plan revision %d are left out. %s", revision, error)
            return None
