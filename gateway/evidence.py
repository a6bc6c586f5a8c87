"""The evidence that still counts: all but that of closed incidents. It is read as it grows."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from gateway.inference.reports import Alarm, Evidence, Leg, Silence, latest_of_each_sensor
from gateway.plans import Plans
from gateway.reading import Filed, Key, Reading, has_recovered
from gateway.store import Store, StoredRecord
from gateway.store.digest import QUIET, quiet_until_s
from node_runtime.codec.frames import DETECTION, HEARTBEAT, SYNOPSIS
from planner.plan import PlanFolder

_OLDEST_LEG_S = 30 * 86_400  # before the first sighting. No journey or contaminant takes longer.
_LOOKUPS_HELD = 4096


@dataclass(frozen=True, eq=False)
class Dossier:
    evidence: Evidence
    filed: dict[Alarm | Silence | Leg, Filed[Any]]
    ended: frozenset[Alarm]  # those whose sensor has since read normal
    strays: list[Filed[None]]  # sightings that no plan explains


@dataclass
class _Read:
    """What has been read so far. It holds for one kind of event."""

    reading: Reading
    silences: dict[int, Filed[Silence]] = field(default_factory=dict)  # by device
    alarms: dict[int, Filed[Alarm] | None] = field(default_factory=dict)  # by record
    legs: dict[int, list[Filed[Leg]]] = field(default_factory=dict)  # by device
    silences_until: int = 0  # the id of a record
    legs_until: int = 0


class EvidenceReader:
    """A report stays the same object from one call to the next, so work on it can be kept."""

    def __init__(self, store: Store, plans: Plans) -> None:
        self._store, self._plans = store, plans
        self._sighted: dict[int, StoredRecord] = {}
        self._start_over(plans.current.contamination is not None)

    def read(self) -> Dossier:
        with self._store.transaction(writes=False):
            keys, revoked = self._catch_up(), self._store.revoked()
            # A stolen board could clear the very pipe, so only its sightings still count.
            silences = {n: each for n, each in self._read.silences.items() if n not in revoked}
            alarms, legs = self._alarms(), self._legs()
            ended = self._ends_s(alarms, silences)
            quiet = self._while_it_lasted(silences, ended)

        def counts(leg: Filed[Leg]) -> bool:
            if leg.report.event:
                return leg.keys[0] in keys
            return not (leg.stored.record.device in revoked or self._is_too_late(leg.report, ended))

        legs, reading = [*filter(counts, legs)], self._read.reading
        evidence = Evidence(
            self._plans.current.network,
            tuple(each.report for each in alarms),
            latest_of_each_sensor([each.report for each in quiet]),
            tuple(each.report for each in legs),
            reading.sources if reading.by_source else None,
        )
        filed: list[Filed[Any]] = [*alarms, *quiet, *legs]
        unread = keys.difference(*(each.keys for each in filed if each.keys))
        strays = [self._stray(key) for key in sorted(unread)]
        return Dossier(evidence, {each.report: each for each in filed}, frozenset(ended), strays)

    def keep_up(self) -> None:
        """While nothing is sighted: read the silences, to have few left to read at an alarm."""
        self._read.legs = {}
        with self._store.transaction(writes=False):
            self._catch_up()

    def _start_over(self, by_source: bool) -> None:
        self._read = _Read(Reading(self._plans, by_source=by_source))
        self._lasted_s = lru_cache(_LOOKUPS_HELD)(self._find_end)
        self._silence_by = lru_cache(_LOOKUPS_HELD)(self._find_silence)

    def _catch_up(self) -> set[Key]:
        """Returns the sightings that still count."""
        keys = self._store.unclosed_sightings()
        self._sighted = {
            id_: self._sighted.get(id_) or self._store.record(id_)
            for id_ in sorted({id_ for id_, _ in keys})
        }
        # The plan of the last alarm says whether the event is a burst or a contamination.
        records = [stored.record for stored in self._sighted.values()]
        revisions = [record.revision for record in records if record.kind == DETECTION]
        plan = (self._plans.at(revisions[-1]) if revisions else None) or self._plans.current
        by_source, reading = plan.contamination is not None, self._read.reading
        # A new plan can bring a revision that was missing.
        if by_source != reading.by_source or any(map(self._plans.at, reading.missing)):
            self._start_over(by_source)
        read, last = self._read, self._store.count()
        news = self._store.latest(QUIET, read.silences_until)
        # By revision, so that each is loaded once.
        for stored in sorted(news, key=lambda stored: stored.record.revision):
            if silence := read.reading.silence(stored):
                read.silences[stored.record.device] = silence
        for stored in self._store.records(SYNOPSIS, read.legs_until) if read.legs else ():
            read.legs.pop(stored.record.device, None)
        read.silences_until = read.legs_until = last
        return keys

    def _alarms(self) -> list[Filed[Alarm]]:
        """Of a sensor that keeps raising them, the first and the last say all that the rest do."""
        read = self._read
        read.alarms = {
            id_: read.alarms[id_] if id_ in read.alarms else read.reading.alarm(stored)
            for id_, stored in self._sighted.items()
            if stored.record.kind == DETECTION
        }
        by_sensor = defaultdict(list)
        for each in filter(None, read.alarms.values()):
            by_sensor[each.stored.record.device, each.stored.record.revision].append(each)
        alarms = []
        for first, *later in by_sensor.values():
            alarms.append(first)
            if later:
                alarms.append(replace(later[-1], keys=tuple(each.keys[0] for each in later)))
        return sorted(alarms, key=lambda each: each.stored.id)

    def _legs(self) -> list[Filed[Leg]]:
        read, sighted = self._read, self._sighted.values()
        since_s = min((stored.received_s for stored in sighted), default=-math.inf) - _OLDEST_LEG_S
        droplets = {*self._store.newest_since(SYNOPSIS, since_s)}
        droplets |= {stored.record.device for stored in sighted if stored.record.kind == SYNOPSIS}
        read.legs = {
            device: read.legs[device]
            if device in read.legs
            else [*read.reading.legs(self._store.of_device(device, SYNOPSIS))]
            for device in sorted(droplets)
        }
        return [leg for legs in read.legs.values() for leg in legs]

    def _ends_s(
        self, alarms: list[Filed[Alarm]], silences: dict[int, Filed[Silence]]
    ) -> dict[Alarm, int]:
        """For each sensor that reads normal again, its last alarm and how long that lasted."""
        last_alarms = {each.stored.record.device: each for each in alarms}
        return {
            alarm.report: self._lasted_s(alarm.stored.id)
            for device, alarm in last_alarms.items()
            if device in silences and has_recovered(alarm.stored, silences[device].stored)
        }

    def _find_end(self, alarm_id: int) -> int:
        """The last time at which an event that has ended is known to have still been there."""
        alarm, reading = self._store.record(alarm_id), self._read.reading
        return max(
            reading.earliest(stored, stored.record.time_s)
            for stored in (alarm, *self._store.of_device(alarm.record.device, HEARTBEAT, alarm_id))
            if quiet_until_s(stored.record) <= quiet_until_s(alarm.record)
            and stored.record.life == alarm.record.life
        )

    def _find_silence(self, device: int, by_s: int) -> Filed[Silence] | None:
        stored = self._store.last_heartbeat(device, by_s)
        return self._read.reading.silence(stored) if stored else None

    def _while_it_lasted(
        self, silences: dict[int, Filed[Silence]], ended: dict[Alarm, int]
    ) -> list[Filed[Silence]]:
        """Once a burst is shut off, every sensor near it is silent. That clears no pipe."""
        end_s: dict[str, int] = {}
        for alarm in sorted(ended, key=ended.__getitem__, reverse=True):
            end_s |= dict.fromkeys(alarm.lags_s, ended[alarm])
        kept = []
        for device in sorted(silences):
            silence: Filed[Silence] | None = silences[device]
            if shared := end_s and end_s.keys() & silences[device].report.lags_s.keys():
                silence = self._silence_by(device, min(end_s[cause] for cause in shared))
            if silence:
                kept.append(silence)
        return kept

    def _is_too_late(self, leg: Leg, ended: dict[Alarm, int]) -> bool:
        """Nor does a droplet clear a pipe that may have been mended before it passed."""
        sources = self._read.reading.sources
        return any(
            sources.get(cause, cause) in leg.stretch.way.places
            for alarm, end_s in ended.items()
            if leg.known_s > end_s
            for cause in alarm.lags_s
        )

    def _stray(self, key: Key) -> Filed[None]:
        stored = self._sighted[key[0]]
        said = f"an event that revision {stored.record.revision} of the plan cannot place"
        return Filed(None, stored, said, stored.record.time_s, (key,))


def gather_evidence(store: Store, folder: PlanFolder) -> Evidence:
    return EvidenceReader(store, Plans(folder)).read().evidence
