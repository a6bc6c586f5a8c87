"""Incidents in the store: their numbers, their states, and who has yet to be told."""

import json
import sqlite3
from dataclasses import asdict, replace
from typing import Any, Literal

from gateway.incidents.cases import Case
from gateway.incidents.model import LIVE_STATES, EvidenceEntry, Incident
from gateway.incidents.search import search_commands
from gateway.inference.reports import Contradiction
from gateway.plans import Plans
from gateway.store import Store
from planner.plan import InputError

Channel = Literal["topic", "webhook"]

LONGEST_NOTE = 2000

_LIVE = f"state IN {LIVE_STATES}"
_COLUMNS = (
    *("id", "version", "state", "opened_s", "updated_s"),
    *("acknowledged_s", "closed_s", "merged_into", "note"),
)
_CHANGED = "version = version + 1, updated_s = ?"
_LARGEST_ID = 2**63 - 1


class NoSuchIncidentError(InputError):
    pass


class IncidentBook:
    def __init__(self, store: Store, plans: Plans) -> None:
        self._store, self._plans = store, plans

    def live(self) -> list[Incident]:
        """Those that are open or acknowledged, newest first."""
        return self._select(f"WHERE {_LIVE} ORDER BY id DESC")

    def past(self, most: int = -1) -> list[Incident]:
        return self._select(f"WHERE NOT {_LIVE} ORDER BY id DESC LIMIT ?", most)

    def get(self, id_: int) -> Incident:
        if not (0 <= id_ <= _LARGEST_ID and (found := self._select("WHERE id = ?", id_))):
            raise NoSuchIncidentError(f"there is no incident {id_}")
        return found[0]

    def counts(self) -> dict[str, int]:
        return dict(self._store.rows("SELECT state, count(*) FROM incidents GROUP BY state"))

    def advance(self, id_: int, state: str, now_s: int, note: str | None = None) -> Incident:
        """Make it `acknowledged` or `closed`. Doing so twice changes only the note."""
        if note is not None and not (len(note) <= LONGEST_NOTE and _is_encodable(note)):
            raise InputError(f"a note must be text of at most {LONGEST_NOTE:,} characters")
        with self._store.transaction() as database:
            old = self.get(id_)
            if old.state == "merged":
                raise InputError(f"incident {id_} has become part of incident {old.merged_into}")
            if old.state == "closed" != state:
                raise InputError(f"incident {id_} is closed")
            note = old.note if note is None else note
            if (state, note) != (old.state, old.note):
                when = {"acknowledged": "acknowledged_s", "closed": "closed_s"}[state]
                database.execute(
                    f"UPDATE incidents SET state = ?, note = ?, {when} = coalesce({when}, ?), "
                    f"{_CHANGED} WHERE id = ?",
                    (state, note, now_s, now_s, id_),
                )
        return self.get(id_)

    def file(self, cases: list[Case], now_s: int) -> bool:
        """Bring the incidents into line with the cases, unless one has just been closed.

        An incident stays with its first sighting. So a case that splits keeps its number for the
        earlier part, and of two that turn out to be one, the earlier is kept.
        """
        with self._store.transaction() as database:
            if not self._store.unclosed_sightings().issuperset(k for c in cases for k in c.keys):
                return False
            owner = {}
            for (id_,) in database.execute(f"SELECT id FROM incidents WHERE {_LIVE}").fetchall():
                query = (
                    "SELECT record, mark FROM sightings WHERE incident = ? ORDER BY 1, 2 LIMIT 1"
                )
                owner[database.execute(query, (id_,)).fetchone()] = id_
            for case in cases:
                _file(database, case, [owner[key] for key in case.keys if key in owner], now_s)
        return True

    def stamp(self) -> int:
        """A number that changes when another connection writes to the store."""
        return self._store.stamp()

    def unsent(self, channel: Channel) -> list[Incident]:
        """Those with news. One that ended before the channel ever heard of it has none."""
        sent = f"sent_to_{channel}"
        return self._select(f"WHERE version > {sent} AND ({_LIVE} OR {sent}) ORDER BY id")

    def mark_sent(self, channel: Channel, incident: Incident) -> None:
        query = f"UPDATE incidents SET sent_to_{channel} = ? WHERE id = ?"
        self._store.rows(query, incident.version, incident.id)

    def _select(self, clauses: str, *values: object) -> list[Incident]:
        query = f"SELECT finding, evidence, {', '.join(_COLUMNS)} FROM incidents {clauses}"
        return [self._incident(*row) for row in self._store.rows(query, *values)]

    def _incident(self, finding: str, evidence: str, *columns: object) -> Incident:
        fields: dict[str, Any] = json.loads(finding) | dict(zip(_COLUMNS, columns, strict=True))
        fields["suspects"] = tuple(fields["suspects"])
        fields["sources"] = None if fields["sources"] is None else tuple(fields["sources"])
        fields["contradictions"] = tuple(
            Contradiction(each["cause"], tuple(each["reports"]))
            for each in fields["contradictions"]
        )
        incident = Incident(
            **fields, evidence=tuple(EvidenceEntry(**e) for e in json.loads(evidence))
        )
        if incident.state in LIVE_STATES and (commands := search_commands(incident, self._plans)):
            return replace(incident, droplets_command=commands[0], beacons_command=commands[1])
        return incident


def _file(database: sqlite3.Connection, case: Case, ids: list[int], now_s: int) -> None:
    opening = "INSERT INTO incidents (opened_s, updated_s) VALUES (?, ?)"
    id_ = min(ids) if ids else database.execute(opening, (case.opened_s, now_s)).lastrowid
    for other in set(ids) - {id_}:
        database.execute(
            f"UPDATE incidents SET state = 'merged', merged_into = ?, closed_s = ?, {_CHANGED} "
            "WHERE id = ?",
            (id_, now_s, now_s, other),
        )
    database.executemany(
        "UPDATE sightings SET incident = ?1 WHERE (record, mark) = (?2, ?3) AND incident IS NOT ?1",
        [(id_, *key) for key in case.keys],
    )
    finding, evidence = json.dumps(case.finding), json.dumps([*map(asdict, case.evidence)])
    database.execute(
        f"UPDATE incidents SET finding = ?, {_CHANGED} WHERE id = ? AND finding != ?",
        (finding, now_s, id_, finding),
    )
    # A later silence that changes no suspect is no news, so it makes no new version.
    query = "UPDATE incidents SET evidence = ?1 WHERE id = ?2 AND evidence != ?1"
    database.execute(query, (evidence, id_))


def _is_encodable(text: str) -> bool:
    return text.encode(errors="replace").decode() == text
