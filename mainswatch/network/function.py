"""`network` as a Python function."""

from dataclasses import dataclass

from planner.network.model import LinkKind, NodeKind
from planner.network.objects import Net
from planner.network.reading import read_model


@dataclass(frozen=True, kw_only=True)
class NetworkSummary:
    """What a model holds. Its fields are the keys of `mainswatch network --json`."""

    name: str
    nodes: int
    links: int
    junctions: int
    reservoirs: int
    tanks: int
    pipes: int
    pumps: int
    valves: int


def summarise_network(net: Net) -> NetworkSummary:
    """Open a model and count its parts.

    `net` is a file, the name of one of WNTR's networks, a WNTR model or a NetworkX graph.
    Raises `InputError`, with the line and cause, for a model that cannot be read.

    >>> summarise_network("Net3").pipes
    117
    """
    network = read_model(net).network
    node_kinds, link_kinds = network.node_kind.tolist(), network.link_kind.tolist()
    return NetworkSummary(
        name=network.name,
        nodes=len(node_kinds),
        links=len(link_kinds),
        junctions=node_kinds.count(NodeKind.JUNCTION),
        reservoirs=node_kinds.count(NodeKind.RESERVOIR),
        tanks=node_kinds.count(NodeKind.TANK),
        pipes=link_kinds.count(LinkKind.PIPE),
        pumps=link_kinds.count(LinkKind.PUMP),
        valves=link_kinds.count(LinkKind.VALVE),
    )
