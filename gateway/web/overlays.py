"""Incidents and the devices' health, as shapes on the map."""

from bisect import bisect_right

from gateway.health import FLAG_WORDS, DeviceHealth
from gateway.incidents.model import Incident
from gateway.map.drawing import Drawing, Shape
from gateway.words import percent

CHANCE_KEYS = ("Under 1%", "1%", "5%", "20%", "50% or more")

_CHANCE_STEPS = (0.01, 0.05, 0.2, 0.5)
_LEAST_IN_VIEW = 0.02  # of the likeliest's probability


def suspects(incidents: list[Incident], drawing: Drawing) -> list[Shape]:
    """The likeliest come last, to be drawn on top."""
    shades: list[dict[str, str]] = [{} for _ in CHANCE_KEYS]
    for incident in incidents:
        for place, chance in incident.probability.items():
            links = (place,) if incident.sources is None else drawing.network.links_at([place])
            source = "" if incident.sources is None else f" at node {place}"
            remark = f"{percent(chance)}{source}, in incident {incident.id}"
            shades[bisect_right(_CHANCE_STEPS, chance)] |= dict.fromkeys(links, remark)
    return [drawing.links(links, f"chance-{shade}") for shade, links in enumerate(shades)]


def pins(incidents: list[Incident], drawing: Drawing) -> list[Shape]:
    """Each incident's number, at its likeliest place."""
    return [
        (drawing.at_link if each.sources is None else drawing.at_node)(
            next(iter(each.probability)), "incident", "", str(each.id)
        )
        for each in incidents
        if each.probability
    ]


def view_of(incident: Incident, drawing: Drawing) -> str:
    least = _LEAST_IN_VIEW * max(incident.probability.values())
    places = [place for place, chance in incident.probability.items() if chance >= least]
    network = drawing.network
    if incident.sources is None:
        ends = network.link_ends[[network.link_index[pipe] for pipe in places]].ravel()
        places = [network.node_ids[node] for node in set(ends.tolist())]
    return drawing.around(*places)


def health(devices: list[DeviceHealth], drawing: Drawing) -> list[Shape]:
    titles: dict[str, dict[str, str]] = {"ailing": {}, "down": {}, "alarm": {}}
    for each in devices:
        words = ["in alarm"] * each.in_alarm + [FLAG_WORDS[flag] for flag in each.flags]
        if words and each.node is not None:
            style = "alarm" if each.in_alarm else "ailing" if each.is_watching else "down"
            titles[style][each.node] = (
                f"{each.role} {each.device} at {each.node}: {', '.join(words)}"
            )
    return [shape for style, nodes in titles.items() for shape in drawing.nodes(nodes, style)]
