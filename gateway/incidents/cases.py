"""From one finding over all the evidence to a case for each event.

Sightings are grouped by the likeliest set of events, so two that no one place explains stay two.
Together the cases hold just the suspects that `locate` lists.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from gateway.evidence import Dossier
from gateway.incidents.model import EvidenceEntry
from gateway.inference.causes import Cause
from gateway.inference.reports import Alarm, Leg, Sighting, Silence
from gateway.localise import Finding
from gateway.reading import Filed, Key
from node_runtime.codec.frames import CLOCK_UNSET

MOST_EVIDENCE = 200

_DIGITS = 6
_MOST_CONTRADICTIONS = 10
_FAINT = 1e-6  # the weight of a place that a droplet passed only if it missed a beacon


@dataclass(frozen=True)
class Case:
    keys: list[Key]  # earliest first
    opened_s: int
    finding: dict[str, Any]  # the fields of an `Incident` that localisation gives
    evidence: list[EvidenceEntry]


def make_cases(dossier: Dossier, causes: list[Cause], finding: Finding) -> list[Case]:
    """In the order of their first sightings."""
    places_of = _places_by_sighting(causes)
    groups = _groups(dossier.evidence.sightings, finding, places_of)
    suspects = _share_out(finding.suspects, groups, places_of)
    cases = [
        _case(dossier, causes, finding, group, places)
        for group, places in zip(groups, suspects, strict=True)
    ]
    return sorted([*cases, *_stray_cases(dossier)], key=lambda case: case.keys[0])


def _places_by_sighting(causes: list[Cause]) -> dict[Sighting, dict[str, float]]:
    places_of: dict[Sighting, dict[str, float]] = defaultdict(dict)
    for cause in causes:
        for alarm in cause.alarms:
            places_of[alarm][cause.place] = 1
        for leg in cause.legs:
            way = leg.stretch.way
            places_of[leg][cause.place] = 1 if cause.place in way.places or not way.arcs else _FAINT
    return places_of


def _groups(
    sightings: list[Sighting], finding: Finding, places_of: dict[Sighting, dict[str, float]]
) -> list[list[Sighting]]:
    """One that the likeliest set leaves out, as likelier false, joins the group most like it."""
    groups = [list(event) for event in finding.events]
    grouped = {sighting for group in groups for sighting in group}
    reach = [{place for each in group for place in places_of[each]} for group in groups]
    for sighting in sightings:
        if sighting not in grouped:
            own = {place for place, weight in places_of[sighting].items() if weight > _FAINT}
            shared = [len(own & places) for places in reach]
            if any(shared):
                groups[shared.index(max(shared))].append(sighting)
            else:
                groups.append([sighting])
                reach.append(own)
    return groups


def _share_out(
    suspects: tuple[str, ...],
    groups: list[list[Sighting]],
    places_of: dict[Sighting, dict[str, float]],
) -> list[tuple[str, ...]]:
    """A suspect goes to each group of which it explains the largest share."""
    shares: list[dict[str, float]] = []
    best: dict[str, float] = {}
    for group in groups:
        weights: Counter[str] = Counter()
        for sighting in group:
            weights.update(places_of[sighting])
        shares.append({place: weight / len(group) for place, weight in weights.items()})
        best |= {place: max(share, best.get(place, 0)) for place, share in shares[-1].items()}
    return [tuple(place for place in suspects if each.get(place) == best[place]) for each in shares]


def _case(
    dossier: Dossier,
    causes: list[Cause],
    finding: Finding,
    group: list[Sighting],
    places: tuple[str, ...],
) -> Case:
    own, filed = set(group), [dossier.filed[sighting] for sighting in group]
    names, by_source = {each.name for each in group}, dossier.evidence.sources is not None
    doubts = [each for each in finding.contradictions if not names.isdisjoint(each.reports)]
    last_alarms = {each.node: each for each in dossier.evidence.alarms if each in own}
    opened_s = min(each.stored.received_s for each in filed)
    clearing: dict[Silence | Leg, float] = {}
    for cause in causes:
        if not (own.isdisjoint(cause.alarms) and own.isdisjoint(cause.legs)):
            clearing.update([*cause.silences.items(), *cause.clean_legs.items()])
    since = [dossier.filed[each] for each in clearing if by_source or each.at_least_s >= opened_s]
    return Case(
        keys=sorted(key for each in filed for key in each.keys),
        opened_s=opened_s,
        finding={
            "kind": "contamination" if by_source else "burst",
            "subsided": bool(last_alarms) and dossier.ended.issuperset(last_alarms.values()),
            "sightings": sum(len(f.keys) if isinstance(f.report, Alarm) else 1 for f in filed),
            "suspects": dossier.evidence.network.links_at(places) if by_source else places,
            "sources": places if by_source else None,
            "probability": {place: round(finding.probability[place], _DIGITS) for place in places},
            "contradictions": [asdict(each) for each in doubts[:_MOST_CONTRADICTIONS]],
        },
        evidence=_timeline(filed, since),
    )


def _stray_cases(dossier: Dossier) -> Iterator[Case]:
    """An alarm must be heard even if nothing says where it is."""
    by_device = defaultdict(list)
    for stray in dossier.strays:
        by_device[stray.stored.record.device].append(stray)
    for strays in by_device.values():
        finding = {"kind": "unplaced", "subsided": False, "sightings": len(strays), "suspects": ()}
        yield Case(
            keys=[stray.keys[0] for stray in strays],
            opened_s=strays[0].stored.received_s,
            finding=finding | {"sources": None, "probability": {}, "contradictions": []},
            evidence=_timeline(strays, []),
        )


def _timeline(sightings: list[Filed[Any]], clearing: list[Filed[Any]]) -> list[EvidenceEntry]:
    """If there are too many, the first sightings are kept, and then the last of the rest."""
    entries = [*_entries(sightings), *_entries(clearing)[::-1]][:MOST_EVIDENCE]
    return sorted(entries, key=lambda entry: entry.time_s)


def _entries(reports: list[Filed[Any]]) -> list[EvidenceEntry]:
    entries = []
    for each in reports:
        record, received_s = each.stored.record, each.stored.received_s
        time_s = received_s if record.flags & CLOCK_UNSET else min(each.time_s, received_s)
        again = f", {len(each.keys)} more times" if len(each.keys) > 1 else ""
        text = each.said + again * isinstance(each.report, Alarm)
        entries.append(
            EvidenceEntry(time_s=time_s, device=record.device, text=text, sighting=bool(each.keys))
        )
    return sorted(entries, key=lambda entry: (entry.time_s, entry.device, entry.text))
