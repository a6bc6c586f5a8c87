"""Receivers that meet every droplet before it leaves a zone."""

from collections.abc import Sequence

import networkx as nx

from planner.network.flows import Flows


def place_receivers(flows: Flows, zone: Sequence[int]) -> tuple[int, ...]:
    """One wherever a droplet can leave the zone or stop, and one on each loop through the zone.

    So a droplet that passes a pipe of the zone meets a receiver, and none can circle past the
    zone's beacons with its log unread.
    """
    pipes = set(flows.flowing(zone))
    heads = {int(flows.head[pipe]) for pipe in pipes}
    ends = heads | {int(flows.tail[pipe]) for pipe in pipes}
    receivers = {
        node
        for node in heads
        if not flows.links_from(node) or not pipes.issuperset(flows.links_from(node))
    }
    links = flows.flowing(range(len(flows.tail)))
    unheard = nx.DiGraph((int(flows.tail[link]), int(flows.head[link])) for link in links)
    while True:
        unheard.remove_nodes_from(receivers)
        loops = [part for part in nx.strongly_connected_components(unheard) if len(part) > 1]
        on_loops = {min(loop & ends) for loop in loops if loop & ends}
        if not on_loops:
            return tuple(sorted(receivers))
        receivers |= on_loops
