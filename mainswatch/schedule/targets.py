"""The pipes and nodes to be watched, who sees them, and how much each matters."""

from dataclasses import dataclass

import numpy as np

from mainswatch.entries import Entry, Numbers, read_entries
from planner.arrays import Floats, Indices, Mask
from planner.errors import InputError, suggest
from planner.events.bursts import burst_impacts, node_impacts
from planner.events.impacts import Impacts
from planner.network.model import Network

KINDS = {"pipes": ("pipe",), "nodes": ("node",), "both": ("pipe", "node")}
BY_LENGTH = "length"

_KIND_NAMES = {"pipe": "pipe", "link": "pipe"} | dict.fromkeys(
    ("node", "junction", "tank", "reservoir"), "node"
)


@dataclass(frozen=True, eq=False)
class Targets:
    names: list[tuple[str, str]]  # (kind, id), since a pipe and a node may share an id
    impacts: Impacts
    weights: Floats
    bursts: Impacts  # for the plan, whatever the targets are

    def unseen(self, kind: str, is_used: Mask) -> tuple[str, ...]:
        """The targets of a kind that none of the sensors in use sees."""
        is_unseen = self.weights > 0
        is_unseen[self.impacts.event[is_used[self.impacts.site]]] = False
        names = (self.names[target] for target in np.flatnonzero(is_unseen))
        return tuple(name for its_kind, name in names if its_kind == kind)


def find_targets(
    network: Network,
    sites: Indices,
    targets: str,
    weights: Numbers | None,
    *,
    range_hops: int | None,
    range_m: float | None,
) -> Targets:
    bursts = burst_impacts(network, sites, range_hops=range_hops, range_m=range_m)
    parts = {
        kind: bursts
        if kind == "pipe"
        else node_impacts(network, sites, range_hops=range_hops, range_m=range_m)
        for kind in KINDS[targets]
    }
    names = [(kind, name) for kind, part in parts.items() for name in part.event_ids]
    first, *others = parts.values()
    impacts = first.followed_by(others[0]) if others else first
    if weights != BY_LENGTH:
        return Targets(names, impacts, _weights(names, targets, weights), bursts)
    if targets != "pipes":
        raise InputError("--weights length needs --targets pipes, since a node has no length")
    return Targets(names, impacts, network.known_lengths_m()[network.pipes], bursts)


def _weights(names: list[tuple[str, str]], targets: str, source: Numbers | None) -> Floats:
    weights, index = np.ones(len(names)), {name: place for place, name in enumerate(names)}
    given: dict[int, Entry] = {}
    for entry in read_entries(source, "weight", "--weights") if source is not None else ():
        target = index[_name(entry, index, KINDS[targets])]
        entry.check_is_first(given.setdefault(target, entry))
        if not 0 <= entry.number < np.inf:
            raise entry.error(f"the weight of {entry.id!r} must be 0 or more, not {entry.number:g}")
        weights[target] = entry.number
    return weights


def _name(
    entry: Entry, index: dict[tuple[str, str], int], kinds: tuple[str, ...]
) -> tuple[str, str]:
    if entry.kind:
        kind = _KIND_NAMES.get(entry.kind.casefold().removesuffix("s"))
        if kind is None:
            raise entry.error(f"the kind must be pipe or node, not {entry.kind!r}")
        if kind not in kinds:
            raise entry.error(f"{entry.id!r} is a {kind}. Use --targets both, or take it out.")
        kinds = (kind,)
    found = [(kind, entry.id) for kind in kinds if (kind, entry.id) in index]
    if len(found) > 1:
        raise entry.error(f"{entry.id!r} is both a pipe and a node. Say which in a column 'kind'.")
    if not found:
        hint = suggest(entry.id, (name for kind, name in index if kind in kinds))
        raise entry.error(f"there is no {' or '.join(kinds)} {entry.id!r}.{hint}")
    return found[0]
