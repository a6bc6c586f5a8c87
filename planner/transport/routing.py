"""EPANET's plug-flow routing, replayed once and kept as a linear map.

A *cell* is one place at one step. Where EPANET gives each parcel of water a concentration, we
give it the cell that released it. A cell's concentration is then a weighted sum of earlier cells'.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from planner.arrays import Floats
from planner.compiled import inlined, kernel
from planner.network.model import Network, NodeKind
from planner.transport.hydraulics import Hydraulics
from planner.transport.ordering import Graph, Small, graph_of, sort_nodes

STAGNANT_LPS = 0.005 * 3.785411784 / 60  # EPANET's 0.005 gpm
_JUNCTION, _TANK = int(NodeKind.JUNCTION), int(NodeKind.TANK)
_NONE = -1
# One record, so that a parcel costs one cache miss. Its origin is the cell that released it, or
# none for water that was there from the start.
_PARCEL = np.dtype([("volume_l", np.float64), ("origin", np.int32), ("behind", np.int32)])


class Routing(NamedTuple):
    """A cell's number is step * places + place, so water only ever goes to higher numbers.

    Places follow the period's flow order. A tank has two, its contents and then its outlet,
    because a source there taints only what flows out.
    """

    starts: Small  # a cell feeds fed[starts[cell] : starts[cell + 1]]
    fed: Small
    shares: NDArray[np.float32]
    node_at: Small  # (period, place), or -1 for a tank's outlet
    outlet: Small  # (period, node): the place that feeds its links
    outflow_lps: NDArray[np.float32]  # (period, node), demand included


class _Water(NamedTuple):
    """Each link holds a list of parcels, from the next to leave to the last that came."""

    first: Small
    last: Small
    parcels: NDArray[Any]  # the spare ones form a list too
    spare: Small  # the first spare parcel, and the first that was never used
    tank_l: Floats
    capacity_l: Floats
    latest_cell: Small  # for each node


class _Map(NamedTuple):
    """The map as it is found, by the cell that is fed."""

    starts: Small
    origins: Small
    shares: NDArray[np.float32]


def build_routing(
    network: Network, hydraulics: Hydraulics, progress: Callable[[float], None]
) -> Routing:
    nodes, links, steps = len(network.node_ids), len(network.link_ids), len(hydraulics.step_end_s)
    graph, is_tank = graph_of(network), network.node_kind == NodeKind.TANK
    places, periods = nodes + int(is_tank.sum()), len(hydraulics.flow_lps)
    # Only the pages that are used cost memory.
    water, most_shares = _clean_water(hydraulics, links * (steps + 1)), steps * (2 * links + places)
    found = _Map(
        np.zeros(steps * places + 1, np.int32),
        np.empty(most_shares, np.int32),
        np.empty(most_shares, np.float32),
    )
    node_at = np.full((periods, places), _NONE, np.int32)
    outlet, outflow = np.zeros((periods, nodes), np.int32), np.zeros((periods, nodes), np.float32)
    order, waiting, ready = np.empty((3, nodes), np.int32)
    before, step_s = np.zeros(links, np.int8), hydraulics.step_s
    for period in range(hydraulics.step_period[-1] + 1):
        flow, demand = hydraulics.flow_lps[period], hydraulics.demand_lps[period]
        directions = (np.sign(flow) * (np.abs(flow) >= STAGNANT_LPS)).astype(np.int8)
        sort_nodes(graph, directions, order, waiting, ready)
        outlet[period, order] = np.cumsum(1 + is_tank[order]) - 1
        node_at[period, outlet[period] - is_tank] = np.arange(nodes)
        # EPANET turns a link's parcels only if the flow reverses from one period to the next.
        _turn_round(water, np.flatnonzero(directions * before < 0))
        first, end = np.searchsorted(hydraulics.step_period, [period, period + 1])
        state = (graph, network.node_kind, order, directions, flow, demand, outflow[period])
        for step in range(first, end):
            _route(water, found, step * places, float(step_s[step]), *state)
        before = directions
        progress(end / steps)
    del water
    count, shape = found.starts[-1], (steps * places,) * 2
    by_fed = sparse.csr_array((found.shares[:count], found.origins[:count], found.starts), shape)
    by_origin = by_fed.tocsc()
    return Routing(by_origin.indptr, by_origin.indices, by_origin.data, node_at, outlet, outflow)


def _clean_water(hydraulics: Hydraulics, parcels: int) -> _Water:
    links = len(hydraulics.link_volume_l)
    own = np.where(hydraulics.link_volume_l > 0, np.arange(links), _NONE).astype(np.int32)
    water = _Water(
        first=own,
        last=own.copy(),
        parcels=np.empty(parcels, _PARCEL),
        spare=np.array([_NONE, links], np.int32),
        tank_l=hydraulics.tank_volume_l.copy(),
        capacity_l=hydraulics.tank_capacity_l,
        latest_cell=np.full(len(hydraulics.tank_volume_l), _NONE, np.int32),
    )
    water.parcels[:links] = (0, _NONE, _NONE)
    water.parcels["volume_l"][:links] = hydraulics.link_volume_l
    return water


@kernel
def _route(
    water: _Water,
    found: _Map,
    cell: int,
    seconds: float,
    graph: Graph,
    kinds: NDArray[np.int64],
    order: Small,
    directions: NDArray[np.int8],
    flow_lps: NDArray[np.float32],
    demand_lps: NDArray[np.float32],
    outflow_lps: NDArray[np.float32],
) -> None:
    """One step, whose first cell is `cell`. A stagnant link trickles from its start to its end."""
    for node in order:
        first = count = found.starts[cell]
        kind, inflow_l = kinds[node], max(0.0, -demand_lps[node]) * seconds
        outflow_l = max(0.0, demand_lps[node]) * seconds
        outlet = cell + (kind == _TANK)
        for at in range(graph.starts[node], graph.starts[node + 1]):
            link = graph.links[at]
            volume_l = abs(flow_lps[link]) * seconds
            if (directions[link] >= 0) == (graph.signs[at] > 0):
                outflow_l += volume_l
                _release(water, link, volume_l, outlet)
            else:
                drawn_l, count = _draw(water, link, volume_l, found, count)
                inflow_l += drawn_l
        outflow_lps[node] = outflow_l / seconds

        kept_l = water.tank_l[node] if kind == _TANK else 0.0
        if kept_l + inflow_l == 0:  # with nothing to mix, the node stays as it was
            kept_l = 1.0
        if kept_l and water.latest_cell[node] != _NONE:
            found.origins[count], found.shares[count] = water.latest_cell[node], kept_l
            count += 1
        if kind != _JUNCTION and kind != _TANK:  # a reservoir swallows what reaches it
            count = first
        for share in range(first, count):
            found.shares[share] /= kept_l + inflow_l
        found.starts[cell + 1], water.latest_cell[node] = count, cell
        if kind == _TANK:
            volume_l = max(0.0, water.tank_l[node] + inflow_l - outflow_l)
            water.tank_l[node] = min(volume_l, water.capacity_l[node])
            found.origins[count], found.shares[count], found.starts[outlet + 1] = cell, 1, count + 1
        cell = outlet + 1


@inlined
def _draw(water: _Water, link: int, wanted_l: float, found: _Map, count: int) -> tuple[float, int]:
    """Take water from a link's downstream end, and note where each part came from."""
    left_l = wanted_l
    while left_l > 0 and water.first[link] != _NONE:
        number = water.first[link]
        parcel = water.parcels[number]
        part_l = min(left_l, parcel.volume_l)
        found.origins[count], found.shares[count] = parcel.origin, part_l
        count += parcel.origin != _NONE
        left_l -= part_l
        parcel.volume_l -= part_l
        if parcel.volume_l <= 0:
            water.first[link] = parcel.behind
            parcel.behind, water.spare[0] = water.spare[0], number
    return wanted_l - left_l, count


@inlined
def _release(water: _Water, link: int, volume_l: float, origin: int) -> None:
    if volume_l == 0:
        return
    number = water.spare[0]
    if number == _NONE:
        number = water.spare[1]
        water.spare[1] += 1
    else:
        water.spare[0] = water.parcels[number].behind
    parcel = water.parcels[number]
    parcel.volume_l, parcel.origin, parcel.behind = volume_l, origin, _NONE
    if water.first[link] == _NONE:
        water.first[link] = number
    else:
        water.parcels[water.last[link]].behind = number
    water.last[link] = number


@kernel
def _turn_round(water: _Water, links: NDArray[np.int64]) -> None:
    for link in links:
        number, ahead = water.first[link], np.int32(_NONE)
        water.last[link] = number
        while number != _NONE:
            following = water.parcels[number].behind
            water.parcels[number].behind = ahead
            ahead, number = number, following
        water.first[link] = ahead
