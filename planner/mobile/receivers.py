"""Receivers that meet every droplet before it leaves a zone."""

from collections.abc import Sequence

import networkx as nx

from planner.network.flows import Flows


def place_receivers(flows: Flows, zone: Sequence[int]) -> tuple[int, ...]:
    """One wherever a droplet can leave the zone or stop, and one on each loop with no such node.

    So a droplet that passes a pipe of the zone meets a receiver with probability 1.
    """
    pipes = set(flows.flowing(zone))
    graph = nx.DiGraph((int(flows.tail[pipe]), int(flows.head[pipe])) for pipe in sorted(pipes))
    heads = {int(flows.head[pipe]) for pipe in pipes}
    receivers = {node for node in heads if not pipes.issuperset(flows.links_from(node))}
    # A dead end is a loop of one node.
    for trap in nx.attracting_components(graph):
        if not trap & receivers:
            receivers.add(min(trap))
    return tuple(sorted(receivers))
