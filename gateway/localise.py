"""From evidence to the places where an event can be, likeliest first."""

from dataclasses import dataclass

from gateway.inference.causes import Cause, Chances, gather_causes
from gateway.inference.ranking import rank
from gateway.inference.reports import Contradiction, Evidence, Rates, Sighting
from gateway.inference.sound import sound_list

_LEFT_OUT = 0.01  # of the probability, when the list is drawn from the ranking


@dataclass(frozen=True)
class Finding:
    """Places are pipes for a burst, and source nodes for a contamination."""

    suspects: tuple[str, ...]  # empty only if no sighting points to any place
    probability: dict[str, float]  # of each place that a sighting points to, likeliest first
    no_event: float
    contradictions: tuple[Contradiction, ...]
    is_exact: bool
    events: tuple[tuple[Sighting, ...], ...]  # the sightings of each in the likeliest set


def localise(
    evidence: Evidence,
    rates: Rates | None = None,
    *,
    single: bool = False,
    causes: list[Cause] | None = None,
) -> Finding:
    """With truthful reports, the place of every event that was sighted is listed.

    If reports are said to be wrong at some rate, or rest on a contaminant's travel times, the list
    also has the places that hold 99% of the probability. Where they then contradict each other, it
    has those alone. `causes` are those of the evidence, if they have been gathered already.
    """
    rates = rates or Rates()
    causes = gather_causes(evidence, Chances(rates)) if causes is None else causes
    sound = sound_list(evidence, causes, rates, single=single)
    ranking = rank(evidence, causes, rates, single=single)
    listed = sound.places
    if not rates.are_truthful or evidence.sources is not None:
        listed = _credible(ranking.probability) | (frozenset() if sound.contradictions else listed)
    return Finding(
        suspects=tuple(place for place in ranking.probability if place in listed),
        probability=ranking.probability,
        no_event=ranking.no_event,
        contradictions=sound.contradictions,
        is_exact=sound.is_exact,
        events=ranking.events,
    )


def _credible(probability: dict[str, float]) -> frozenset[str]:
    places, total = [], sum(probability.values())
    rest = total
    for place, chance in probability.items():
        places.append(place)
        if (rest := rest - chance) <= _LEFT_OUT * min(1, total):
            break
    return frozenset(places)
