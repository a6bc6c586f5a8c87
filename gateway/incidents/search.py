"""The release of droplets that would narrow an incident, as commands to paste into a shell."""

import shlex
import time

from gateway.incidents.model import Incident
from gateway.plans import Plans
from planner.plan import LinkKind

_COVERAGE = 0.95
_MOST_PER_PIPE = 60  # droplets. A pipe with almost no flow would take thousands.
_LEFT_OUT = 0.01  # of the probability
_LONGEST_LIST = 2000  # characters


def search_commands(incident: Incident, plans: Plans) -> tuple[str, str] | None:
    """A `droplets` command and the `beacons` command to follow it, if there is doubt to settle."""
    network, places = plans.current.network, _likely(incident.probability)
    links = places if incident.sources is None else network.links_at(places)
    zone = [link for link in links if network.link_kind[network.link_index[link]] == LinkKind.PIPE]
    if len(places) < 2 or not zone:
        return None
    folder = str(plans.folder.path.absolute())
    model = folder if plans.folder.kept_model(network).is_file() else f"{network.name}.inp"
    listed, first = ",".join(zone), ""
    if len(listed) > _LONGEST_LIST or any("," in pipe for pipe in zone):
        listed = f"./incident-{incident.id}-zone.txt"
        first = f"printf '%s\\n' {shlex.join(zone)} > {listed} && "
    next_hour = (time.localtime().tm_hour + 1) % 24  # most models start at midnight
    droplets = [
        *("mainswatch", "droplets", model, "--plan", folder, "--zone", listed),
        *("--coverage", _COVERAGE, "--most-per-pipe", _MOST_PER_PIPE, "--hour", next_hour),
    ]
    beacons = ["mainswatch", "beacons", model, "--plan", folder, "--max-suspects", "1"]
    return first + shlex.join(map(str, droplets)), shlex.join(beacons)


def _likely(probability: dict[str, float]) -> tuple[str, ...]:
    places, total = list(probability), sum(probability.values())
    rest = 0.0
    while total and (rest := rest + probability[places[-1]]) <= _LEFT_OUT * total:
        places.pop()
    return tuple(places)
