"""Keeping the incidents up to date with the store."""

import time
from collections.abc import Callable

from gateway.evidence import EvidenceReader
from gateway.incidents.book import IncidentBook
from gateway.incidents.cases import make_cases
from gateway.inference.causes import Chances, gather_causes
from gateway.inference.reports import Rates
from gateway.localise import localise
from gateway.plans import Plans
from gateway.store import Store

_POLL_S = 0.03
_LONGEST_REST_S = 0.25
_IDLE_READ_S = 10


class Watch:
    """It learns of news from the store alone, so it also sees what other commands write there."""

    def __init__(
        self, store: Store, plans: Plans, rates: Rates, clock_ms: Callable[[], int]
    ) -> None:
        self._store, self._plans, self._rates, self._clock_ms = store, plans, rates, clock_ms
        self._reader, self._book = EvidenceReader(store, plans), IncidentBook(store, plans)
        self._chances = Chances(rates)
        self._seen: object = None
        self._filed: object = None
        self._read_at = -float("inf")

    def step(self) -> float:
        """Update if there is need, and return the seconds to rest."""
        seen, began = (self._store.stamp(), self._plans.current), time.monotonic()
        if seen == self._seen:
            return _POLL_S
        if self._store.unclosed_sightings() or began > self._read_at + _IDLE_READ_S:
            if not self.update():
                return 0
            self._read_at, self._seen = time.monotonic(), seen
        # Intake gets the processor for a while, however fast the reports come.
        return min(max(_POLL_S, 2 * (time.monotonic() - began)), _LONGEST_REST_S)

    def update(self) -> bool:
        """Returns False if an incident was closed meanwhile, so that it must be called again."""
        if not self._store.unclosed_sightings():
            self._reader.keep_up()
            self._chances, self._filed = Chances(self._rates), None
            return True
        dossier = self._reader.read()
        evidence, causes = dossier.evidence, gather_causes(dossier.evidence, self._chances)
        sighted = [*map(dossier.filed.__getitem__, evidence.sightings), *dossier.strays]
        # Most news is of sensors far from any event, and changes nothing.
        grounds = (
            {report for cause in causes for report in (*cause.silences, *cause.clean_legs)},
            [(each.report, each.keys) for each in sighted],
            dossier.ended,
        )
        if grounds != self._filed:
            cases = make_cases(dossier, causes, localise(evidence, self._rates, causes=causes))
            if not self._book.file(cases, self._clock_ms() // 1000):
                return False
            self._filed = grounds
        return True
