"""From evidence to the pipes where one burst can be."""

from dataclasses import dataclass

from gateway.evidence import Alarm, Evidence, Leg


@dataclass(frozen=True)
class Finding:
    suspects: frozenset[str]  # empty only if no report of a burst points to any pipe
    contradictory: bool = False  # no single burst explains the reports


def localise(evidence: Evidence) -> Finding:
    """The pipes whose bursting alone explains every report.

    With one burst and truthful reports, its pipe is always listed: it lies in the range of each
    sensor that saw it and in each leg that showed it. A silence or a clean leg clears pipes only
    if it came after the burst was known, and a leg only those that the droplet cannot have avoided.

    If no pipe is left, there is more than one burst or a report is wrong. Then every pipe that a
    sighting points to is listed.
    """
    sightings: list[Alarm | Leg] = [*evidence.alarms, *(leg for leg in evidence.legs if leg.event)]
    if not sightings:
        return Finding(frozenset())
    known_s = min(sighting.known_s for sighting in sightings)
    cleared = [silence.pipes for silence in evidence.silences if silence.at_least_s >= known_s]
    cleared += [leg.certain for leg in evidence.legs if not leg.event and leg.at_least_s >= known_s]
    pointed_to = [sighting.pipes for sighting in sightings]
    suspects = frozenset.intersection(*pointed_to).difference(*cleared)
    if suspects:
        return Finding(suspects)
    return Finding(frozenset().union(*pointed_to), contradictory=True)
